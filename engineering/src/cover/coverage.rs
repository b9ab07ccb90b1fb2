//! Counts how many owners cover each pair, and lists the pairs that have no owner or just one.
//!
//! In the search for a cover, an owner is a role. In the search for a lower bound, it is a chosen
//! pair, which covers the pairs that could share a role with it.

pub struct Coverage {
    cells: Vec<Cell>,
    uncovered: Vec<u32>,
    sole: Vec<Vec<u32>>,
}

#[derive(Clone, Copy)]
struct Cell {
    count: u32,
    /// The XOR of all owners' numbers. When `count` is 1, it is the only owner's number.
    owners: u32,
    /// The pair's index in `uncovered` or in its owner's `sole` list.
    place: u32,
}

impl Coverage {
    pub fn new(pairs: usize) -> Self {
        let cell = |place| Cell {
            count: 0,
            owners: 0,
            place,
        };
        Self {
            cells: (0..pairs as u32).map(cell).collect(),
            uncovered: (0..pairs as u32).collect(),
            sole: Vec::new(),
        }
    }

    /// Makes room for one more owner, and returns its number.
    pub fn new_owner(&mut self) -> usize {
        self.sole.push(Vec::new());
        self.sole.len() - 1
    }

    pub fn uncovered(&self) -> &[u32] {
        &self.uncovered
    }

    pub fn is_uncovered(&self, pair: u32) -> bool {
        self.cells[pair as usize].count == 0
    }

    /// The pairs that no other owner covers.
    pub fn sole(&self, owner: usize) -> &[u32] {
        &self.sole[owner]
    }

    pub fn cover(&mut self, pair: u32, owner: usize) {
        self.change(pair, owner, 1);
    }

    pub fn uncover(&mut self, pair: u32, owner: usize) {
        self.change(pair, owner, -1);
    }

    #[inline]
    fn change(&mut self, pair: u32, owner: usize, by: i32) {
        let mut cell = self.cells[pair as usize];
        if let Some(list) = self.list(cell) {
            list.swap_remove(cell.place as usize);
            if let Some(&moved) = list.get(cell.place as usize) {
                self.cells[moved as usize].place = cell.place;
            }
        }
        cell.count = cell.count.wrapping_add_signed(by);
        cell.owners ^= owner as u32;
        if let Some(list) = self.list(cell) {
            cell.place = list.len() as u32;
            list.push(pair);
        }
        self.cells[pair as usize] = cell;
    }

    fn list(&mut self, cell: Cell) -> Option<&mut Vec<u32>> {
        match cell.count {
            0 => Some(&mut self.uncovered),
            1 => Some(&mut self.sole[cell.owners as usize]),
            _ => None,
        }
    }
}
