//! /etc/passwd and /etc/group themselves, for what NSS cannot say: which names share a uid, and
//! whether an entry came from a source that can be down.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;

const FILES: [&str; 2] = ["/etc/passwd", "/etc/group"];

/// Each file's inode, size and ctime, which differ after any change to it.
pub type Stamp = [Option<(u64, u64, i64, i64)>; 2];

pub fn stamp() -> Stamp {
    FILES.map(|path| {
        let file = fs::metadata(path).ok()?;
        Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
    })
}

#[derive(Default)]
pub struct Local {
    /// Every name that each uid has.
    pub names: HashMap<u32, Vec<String>>,
    pub groups: HashSet<String>,
    pub gids: HashSet<u32>,
}

impl Local {
    pub fn read() -> Self {
        let [passwd, group] = FILES.map(|path| fs::read(path).unwrap_or_default());
        let mut local = Self::default();
        for (name, uid) in entries(&passwd) {
            local.names.entry(uid).or_default().push(name);
        }
        (local.groups, local.gids) = entries(&group).unzip();
        local
    }
}

/// Both files have the name first and the id third.
fn entries(file: &[u8]) -> impl Iterator<Item = (String, u32)> {
    file.split(|byte| *byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|byte| *byte == b':').map(str::from_utf8);
        let name = fields.next()?.ok()?;
        Some((name.to_owned(), fields.nth(1)?.ok()?.parse().ok()?))
    })
}
