//! Closing, on another thread, the connections that still have unread bytes.
//!
//! Those bytes may carry descriptors, and closing one blocks for as long as its sender likes
//! (`SO_LINGER`). The kernel closes them in the thread that reads the bytes, so this thread reads
//! each socket until it is empty.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use rustix::io::{read, retry_on_intr};
use tokio::sync::Notify;

use crate::sync::{lock, spawn_thread};

/// With this many connections waiting, the daemon stops accepting new ones.
const MAX_WAITING: usize = 256;

/// Each socket with its sender's uid. The kernel ignores `SO_LINGER` for a process that is exiting,
/// so what is left here cannot delay a restart.
static WAITING: Mutex<VecDeque<(Arc<OwnedFd>, u32)>> = Mutex::new(VecDeque::new());
static FILLED: Notify = Notify::const_new();
static EMPTIED: Notify = Notify::const_new();

/// Queues a socket. It must have `O_NONBLOCK`, and have been shut down so that no more bytes can
/// arrive.
pub fn dispose_of(socket: Arc<OwnedFd>, uid: u32) {
    lock(&WAITING).push_back((socket, uid));
    FILLED.notify_one();
}

/// If too many connections are waiting, the uid of the one at the front.
pub fn held_up_by() -> Option<u32> {
    let waiting = lock(&WAITING);
    let first = waiting.front().filter(|_| waiting.len() >= MAX_WAITING);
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
        // After a panic, the next connection brings another try.
        let _ = spawn_thread(empty_all).await;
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
