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
    /// Each group's name, with its comma-separated members.
    pub groups: HashMap<String, String>,
    pub gids: HashSet<u32>,
}

impl Local {
    pub fn read() -> Self {
        let [passwd, group] = FILES.map(|path| fs::read(path).unwrap_or_default());
        let mut local = Self::default();
        for (name, uid, _) in entries(&passwd) {
            local.names.entry(uid).or_default().push(name);
        }
        for (name, gid, members) in entries(&group) {
            local.groups.entry(name).or_insert(members);
            local.gids.insert(gid);
        }
        local
    }

    /// Whether /etc/group itself lists `user` in `group`.
    pub fn lists_member(&self, group: &str, user: &str) -> bool {
        let members = self.groups.get(group);
        members.is_some_and(|members| members.split(',').any(|member| member.trim() == user))
    }
}

/// Each line's name, id and fourth field, which in /etc/group lists the members.
fn entries(file: &[u8]) -> impl Iterator<Item = (String, u32, String)> {
    file.split(|byte| *byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|byte| *byte == b':').map(str::from_utf8);
        let name = fields.next()?.ok()?;
        let id = fields.nth(1)?.ok()?.parse().ok()?;
        let fourth = fields.next().and_then(Result::ok).unwrap_or_default();
        Some((name.to_owned(), id, fourth.to_owned()))
    })
}
