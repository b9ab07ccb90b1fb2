//! Limiting the damage of a read in /proc that never returns.
//!
//! Reading /proc/PID/stat or status takes locks of that process and a reference to its memory. Its
//! owner can make either block, for instance by stalling an `execve` on their own FUSE mount. So
//! the deciding thread reads those files only for a keeper that it has just started, and one
//! process can hold up only one other thread for longer than [`TIMEOUT`].

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

/// How long a read may take before we give up on it.
pub const TIMEOUT: Duration = Duration::from_secs(2);

/// The pids that some thread is reading about, and since when.
static BEING_READ: Mutex<BTreeMap<i32, Instant>> = Mutex::new(BTreeMap::new());
static FINISHED: Condvar = Condvar::new();

/// The right to read about one process, until this is dropped.
pub struct Turn(i32);

pub fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "reading it in /proc hangs")
}

/// Waits until no other thread is reading about `pid`. Fails once that thread has taken too long,
/// which for a process that is known to hang is at once.
pub fn take_turn(pid: i32) -> io::Result<Turn> {
    let mut pids = BEING_READ.lock().unwrap_or_else(PoisonError::into_inner);
    while let Some(since) = pids.get(&pid) {
        let left = TIMEOUT.checked_sub(since.elapsed()).ok_or_else(timed_out)?;
        (pids, _) = (FINISHED.wait_timeout(pids, left)).unwrap_or_else(PoisonError::into_inner);
    }
    pids.insert(pid, Instant::now());
    Ok(Turn(pid))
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
    timeout: Duration,
    read: impl FnOnce() -> io::Result<T> + Copy + Send + 'static,
) -> io::Result<T> {
    let (sender, result) = mpsc::channel();
    match std::thread::Builder::new().spawn(move || drop(sender.send(read()))) {
        Ok(_) => result.recv_timeout(timeout).map_err(|_| timed_out())?,
        // A fork bomb must not be able to hide by using up the pids.
        Err(_) => read(),
    }
}

/// Reads on a thread of Tokio's pool. This is how the deciding thread learns about a process.
pub async fn read<T: Send + 'static>(
    read: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    // Tokio panics if its pool is empty and the host cannot start a thread.
    let started = catch_unwind(AssertUnwindSafe(|| tokio::task::spawn_blocking(read)));
    let started = started.map_err(|_| io::Error::other("cannot start a thread"))?;
    let result = tokio::time::timeout(TIMEOUT, started).await;
    result.map_err(|_| timed_out())??
}
