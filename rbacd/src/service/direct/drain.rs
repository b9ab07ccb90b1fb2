//! Emptying lines that are closed with bytes unread, on another thread.
//!
//! Those bytes may carry descriptors, and closing one blocks for as long as its sender likes
//! (`SO_LINGER`). Reading them closes them in the reading thread, whoever else has the socket.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use rustix::io::{read, retry_on_intr};
use tokio::sync::Notify;

use crate::daemon::{lock, on_own_thread};

/// With this many waiting, no more lines are accepted.
const MOST_WAITING: usize = 256;

/// Each socket with its sender's uid. What is here when the daemon exits does not linger then.
static WAITING: Mutex<VecDeque<(Arc<OwnedFd>, u32)>> = Mutex::new(VecDeque::new());
static FILLED: Notify = Notify::const_new();
static EMPTIED: Notify = Notify::const_new();

/// Takes a socket that does not block, and that lets nothing more in.
pub fn dispose_of(socket: Arc<OwnedFd>, uid: u32) {
    lock(&WAITING).push_back((socket, uid));
    FILLED.notify_one();
}

/// If too many are waiting, the uid whose line is first.
pub fn held_up_by() -> Option<u32> {
    let waiting = lock(&WAITING);
    let first = waiting.front().filter(|_| waiting.len() >= MOST_WAITING);
    first.map(|(_, uid)| *uid)
}

pub async fn emptied() {
    while !lock(&WAITING).is_empty() {
        EMPTIED.notified().await;
    }
}

pub async fn run() {
    loop {
        FILLED.notified().await;
        // After a panic, the next line brings another try.
        let _ = on_own_thread(empty_all).await;
        EMPTIED.notify_one();
    }
}

fn empty_all() {
    let first = || lock(&WAITING).front().cloned();
    let mut buffer = vec![0; 64 << 10];
    while let Some((socket, _)) = first() {
        while let Ok(1..) = retry_on_intr(|| read(&socket, buffer.as_mut_slice())) {}
        lock(&WAITING).pop_front();
    }
}
