//! Steps that shrink the problem and never cost a role. On real access lists they often solve it.

use std::collections::HashMap;

use fixedbitset::FixedBitSet;

use super::matrix::{Matrix, Pair, distinct, members, set_of, transpose};

/// Groups the equal lists, in order of first appearance. Empty ones are left out.
pub fn equal_groups(lists: &[Vec<u32>]) -> Vec<Vec<u32>> {
    let mut seen: HashMap<&[u32], usize> = HashMap::new();
    let mut groups: Vec<Vec<u32>> = Vec::new();
    for (at, list) in lists.iter().enumerate().filter(|(_, l)| !l.is_empty()) {
        let group = *seen.entry(list).or_insert_with(|| {
            groups.push(Vec::new());
            groups.len() - 1
        });
        groups[group].push(at as u32);
    }
    groups
}

/// Rewrites lists of permissions as lists of the columns that stand for them.
pub fn by_column(lists: &[Vec<u32>], columns: &[Vec<u32>], permissions: usize) -> Vec<Vec<u32>> {
    let column_of = transpose(columns, permissions);
    let rewrite =
        |list: &Vec<u32>| distinct(list.iter().flat_map(|&p| &column_of[p as usize]).copied());
    lists.iter().map(rewrite).collect()
}

/// Clears the needed pairs that every maximal block around another needed pair covers anyway.
///
/// If everyone who holds `q` also holds `p`, every maximal block with `q` has `p`, and the same
/// goes for rows. The matrix must have no equal rows or columns, or each would be dropped in favour
/// of the other.
pub fn drop_implied(matrix: &Matrix, needed: &mut [FixedBitSet]) {
    for (column, holders) in matrix.columns.iter().enumerate() {
        let holders = members(holders);
        let mut implied = set_of(&matrix.columns_of(&holders), matrix.columns.len());
        implied.remove(column);
        for row in holders {
            if needed[row as usize].contains(column) {
                needed[row as usize].difference_with(&implied);
            }
        }
    }
    for (row, held) in matrix.rows.iter().enumerate() {
        let own = needed[row].clone();
        for wider in matrix.rows_with(&members(held)) {
            if wider as usize != row {
                needed[wider as usize].difference_with(&own);
            }
        }
    }
}

/// Finds the roles that some optimal cover must have: if all needed pairs that can share a role
/// with one pair fit in a single block, that block is taken.
///
/// Returns each block's columns with that pair. No two of these pairs can share a role, nor can
/// one of them and a pair that is still needed.
pub fn take_forced(
    matrix: &Matrix,
    needed: &mut [FixedBitSet],
    halted: &dyn Fn() -> bool,
) -> Vec<(Pair, Vec<u32>)> {
    let mut forced = Vec::new();
    loop {
        let before = forced.len();
        for row in 0..matrix.rows.len() as u32 {
            if halted() {
                return forced;
            }
            for column in members(&needed[row as usize]) {
                let pair = Pair { row, column };
                if needed[row as usize].contains(column as usize)
                    && let Some(columns) = only_block(matrix, needed, pair)
                {
                    let block = matrix.closure(&columns);
                    let covered = set_of(&block.columns, matrix.columns.len());
                    for &holder in &block.rows {
                        needed[holder as usize].difference_with(&covered);
                    }
                    forced.push((pair, block.columns));
                }
            }
        }
        if forced.len() == before {
            return forced;
        }
    }
}

/// The columns of the needed pairs that can share a role with `pair`, if all fit in one block.
fn only_block(matrix: &Matrix, needed: &[FixedBitSet], pair: Pair) -> Option<Vec<u32>> {
    let own = matrix.row(pair.row);
    let mut allowed = own.clone();
    let mut wanted = needed[pair.row as usize].clone();
    for row in matrix.column(pair.column).ones() {
        if !needed[row].is_disjoint(own) {
            wanted.union_with(&needed[row]);
            wanted.intersect_with(own);
            allowed.intersect_with(&matrix.rows[row]);
            if !wanted.is_subset(&allowed) {
                return None;
            }
        }
    }
    Some(members(&wanted))
}
