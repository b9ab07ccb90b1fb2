//! Counts how many chosen things touch each pair, and lists the pairs touched by none or by one.
//!
//! Both searches live on those lists: the cover's things are roles, the bound's are other pairs.

pub struct Tally {
    cells: Vec<Cell>,
    untouched: Vec<u32>,
    sole: Vec<Vec<u32>>,
}

#[derive(Clone, Copy)]
struct Cell {
    count: u32,
    /// The exclusive or of all who touch the pair, which names the one when there is one.
    owners: u32,
    /// The pair's place in whichever list it is on.
    place: u32,
}

impl Tally {
    pub fn new(pairs: usize) -> Self {
        let cell = |place| Cell {
            count: 0,
            owners: 0,
            place,
        };
        Self {
            cells: (0..pairs as u32).map(cell).collect(),
            untouched: (0..pairs as u32).collect(),
            sole: Vec::new(),
        }
    }

    /// Makes room for one more owner, and returns its number.
    pub fn new_owner(&mut self) -> usize {
        self.sole.push(Vec::new());
        self.sole.len() - 1
    }

    pub fn untouched(&self) -> &[u32] {
        &self.untouched
    }

    pub fn is_untouched(&self, pair: u32) -> bool {
        self.cells[pair as usize].count == 0
    }

    /// The pairs that `owner` alone touches.
    pub fn sole(&self, owner: usize) -> &[u32] {
        &self.sole[owner]
    }

    pub fn touch(&mut self, pair: u32, owner: usize) {
        self.change(pair, owner, 1);
    }

    pub fn release(&mut self, pair: u32, owner: usize) {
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
            0 => Some(&mut self.untouched),
            1 => Some(&mut self.sole[cell.owners as usize]),
            _ => None,
        }
    }
}
