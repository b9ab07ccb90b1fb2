//! A hash index from names to positions in a list that is kept elsewhere.
//!
//! It stores 12 bytes for each item and no names. That keeps the index of a million users small
//! enough for the CPU's caches, and lets it grow without reading the names again.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

const NONE: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(super) struct Index {
    /// For each hash of a name, the last position that has it.
    last: FxHashMap<u32, u32>,
    /// For each position, the one before it with the same hash.
    before: Vec<u32>,
}

fn hash(name: &str) -> u32 {
    FxBuildHasher.hash_one(name) as u32
}

impl Index {
    pub fn with_capacity(items: usize) -> Self {
        Self {
            last: FxHashMap::with_capacity_and_hasher(items, FxBuildHasher),
            before: Vec::with_capacity(items),
        }
    }

    pub fn len(&self) -> usize {
        self.before.len()
    }

    /// Records the name of the list's next item. The limit on a policy's size keeps positions below
    /// 2^32.
    pub fn push(&mut self, name: &str) {
        let before = self.last.insert(hash(name), self.before.len() as u32);
        self.before.push(before.unwrap_or(NONE));
    }

    /// The positions whose name has the same hash as `name`, last first. The caller must compare
    /// the names.
    pub fn candidates(&self, name: &str) -> impl Iterator<Item = usize> + use<'_> {
        let before = |at: &u32| self.before.get(*at as usize).filter(|at| **at != NONE);
        let last = self.last.get(&hash(name)).copied();
        std::iter::successors(last, move |at| before(at).copied()).map(|at| at as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Policy, SourceFile, Sources};

    #[test]
    fn users_whose_names_share_a_hash_stay_apart() {
        let mut seen = FxHashMap::default();
        let mut names = (0_u64..).map(|n| format!("u{:x}", n.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        let clash = |name: String| Some([seen.insert(hash(&name), name.clone())?, name]);
        let [one, other] = names.find_map(clash).unwrap();

        let mut text: String = (0..20).map(|n| format!("[user.filler{n}]\n")).collect();
        text += &format!("[role.a]\n[role.b]\n[user.{one}]\nroles = ['a']\n[user.{other}]\n");
        let mut sources = Sources::from_text("first", &text);
        sources.files.push(SourceFile {
            path: "second".into(),
            text: format!("[user.{one}]\nroles = ['b']\n"),
        });
        let policy = Policy::compile(&sources).unwrap();
        assert_eq!(policy.user(&one).unwrap().roles.len(), 2);
        assert_eq!(policy.user(&other).unwrap().roles.len(), 0);
        assert_eq!(policy.user_entries_like(&one).collect::<Vec<_>>(), [&one]);
    }
}
