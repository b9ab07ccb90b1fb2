//! How many connections may be open at once.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::sync::lock;

/// The most connections that one uid may have open, root included.
const CONNECTIONS_PER_UID: usize = 64;
/// The limit for all users together, since one person can have many subordinate uids. Root's
/// connections do not count.
const NON_ROOT_CONNECTIONS: usize = 512;

/// How many connections each uid has open.
static OPEN: Mutex<BTreeMap<u32, usize>> = Mutex::new(BTreeMap::new());

/// One open connection. It counts against the limits until this is dropped.
pub struct Slot(u32);

impl Slot {
    pub fn take(uid: u32) -> Option<Self> {
        let mut open = lock(&OPEN);
        let of_users = open.iter().filter(|(uid, _)| **uid != 0).map(|(_, n)| n);
        let is_full = uid != 0 && of_users.sum::<usize>() >= NON_ROOT_CONNECTIONS;
        if is_full
            || open
                .get(&uid)
                .is_some_and(|own| *own >= CONNECTIONS_PER_UID)
        {
            return None;
        }
        *open.entry(uid).or_default() += 1;
        Some(Self(uid))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut open = lock(&OPEN);
        if let Some(count @ 2..) = open.remove(&self.0) {
            open.insert(self.0, count - 1);
        }
    }
}
