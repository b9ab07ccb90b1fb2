//! The grants as a bit matrix, held by row and by column because the search asks both ways.
//!
//! Rows stand for users and columns for permissions. A role is a block: rows × columns, all set.

use fixedbitset::FixedBitSet;

/// A cell of the matrix: a user and a permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pair {
    pub row: u32,
    pub column: u32,
}

/// Rows that all hold every one of the columns.
#[derive(Clone, Debug, Default)]
pub struct Block {
    pub rows: Vec<u32>,
    pub columns: Vec<u32>,
}

pub struct Matrix {
    pub rows: Vec<FixedBitSet>,
    pub columns: Vec<FixedBitSet>,
}

impl Matrix {
    /// From the columns that each row holds.
    pub fn new(rows: &[Vec<u32>], width: usize) -> Self {
        let mut columns = vec![FixedBitSet::with_capacity(rows.len()); width];
        for (row, held) in rows.iter().enumerate() {
            for &column in held {
                columns[column as usize].insert(row);
            }
        }
        let rows = rows.iter().map(|held| set_of(held, width)).collect();
        Self { rows, columns }
    }

    pub fn row(&self, row: u32) -> &FixedBitSet {
        &self.rows[row as usize]
    }

    pub fn column(&self, column: u32) -> &FixedBitSet {
        &self.columns[column as usize]
    }

    /// Returns a predicate for the pairs that can share a role with `pair`.
    pub fn compatible_with(&self, pair: Pair) -> impl Fn(Pair) -> bool {
        let (columns, rows) = (self.row(pair.row), self.column(pair.column));
        |other| rows.contains(other.row as usize) && columns.contains(other.column as usize)
    }

    /// The rows that hold all of `columns`, of which there is at least one.
    pub fn rows_with(&self, columns: &[u32]) -> Vec<u32> {
        common(&self.columns, columns)
    }

    /// The columns held by all of `rows`, of which there is at least one.
    pub fn columns_of(&self, rows: &[u32]) -> Vec<u32> {
        common(&self.rows, rows)
    }

    /// The block with every row that holds `columns`, and every column that those rows share.
    pub fn closure(&self, columns: &[u32]) -> Block {
        let rows = self.rows_with(columns);
        let columns = self.columns_of(&rows);
        Block { rows, columns }
    }
}

fn common(lines: &[FixedBitSet], chosen: &[u32]) -> Vec<u32> {
    let Some((&first, rest)) = chosen.split_first() else {
        return Vec::new();
    };
    let mut shared = lines[first as usize].clone();
    for &line in rest {
        shared.intersect_with(&lines[line as usize]);
    }
    members(&shared)
}

pub fn set_of(members: &[u32], capacity: usize) -> FixedBitSet {
    let mut set = FixedBitSet::with_capacity(capacity);
    members.iter().for_each(|&at| set.insert(at as usize));
    set
}

pub fn members(set: &FixedBitSet) -> Vec<u32> {
    set.ones().map(|at| at as u32).collect()
}

/// Sorts the numbers and removes duplicates.
pub fn distinct(lines: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut lines: Vec<u32> = lines.collect();
    lines.sort_unstable();
    lines.dedup();
    lines
}

/// For each of `width` columns, the rows that list it, in order.
pub fn transpose(rows: &[Vec<u32>], width: usize) -> Vec<Vec<u32>> {
    let mut columns = vec![Vec::new(); width];
    for (row, held) in rows.iter().enumerate() {
        for &column in held {
            columns[column as usize].push(row as u32);
        }
    }
    columns
}
