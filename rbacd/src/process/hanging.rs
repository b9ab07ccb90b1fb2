//! Limiting the damage of a read in /proc that never returns.
//!
//! Reading /proc/PID/stat or status takes locks of that process and a reference to its memory. Its
//! owner can make either block, for instance by stalling an `execve` on their own FUSE mount. So
//! the deciding thread reads those files only for a keeper that it has just started, and one
//! process can hold up only one other thread for longer than [`TIMEOUT`].

use std::collections::BTreeSet;
use std::io;
use std::sync::{Condvar, Mutex, PoisonError, mpsc};
use std::time::Duration;

/// How long a read may take before we give up on it.
pub const TIMEOUT: Duration = Duration::from_secs(2);

/// The pids that some thread is reading about.
static BEING_READ: Mutex<BTreeSet<i32>> = Mutex::new(BTreeSet::new());
static FINISHED: Condvar = Condvar::new();

/// The right to read about one process, until this is dropped.
pub struct Turn(i32);

pub fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "reading it in /proc hangs")
}

/// Waits until no other thread is reading about `pid`, and fails if that takes too long.
pub fn take_turn(pid: i32) -> io::Result<Turn> {
    let pids = BEING_READ.lock().unwrap_or_else(PoisonError::into_inner);
    let waited = FINISHED.wait_timeout_while(pids, TIMEOUT, |pids| pids.contains(&pid));
    let (mut pids, _) = waited.unwrap_or_else(PoisonError::into_inner);
    match pids.insert(pid) {
        true => Ok(Turn(pid)),
        false => Err(timed_out()),
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut pids = BEING_READ.lock().unwrap_or_else(PoisonError::into_inner);
        pids.remove(&self.0);
        FINISHED.notify_all();
    }
}

/// Reads on a new thread, for a caller that has other processes to get on with.
pub fn with_timeout<T: Send + 'static>(
    read: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (sender, result) = mpsc::channel();
    std::thread::Builder::new().spawn(move || drop(sender.send(read())))?;
    result.recv_timeout(TIMEOUT).map_err(|_| timed_out())?
}

/// Reads on a thread of Tokio's pool. This is how the deciding thread learns about a process.
pub async fn read<T: Send + 'static>(
    read: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let result = tokio::time::timeout(TIMEOUT, tokio::task::spawn_blocking(read)).await;
    result.map_err(|_| timed_out())??
}
