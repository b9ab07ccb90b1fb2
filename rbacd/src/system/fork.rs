//! The child processes and threads in which the seal's listener carries out a call.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::process::Pid;
use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Forks a process that has threads. The child closes every descriptor but `keep`, runs `body` and
/// exits.
///
/// `body` may allocate, since the C library's fork leaves its allocator usable. If it takes any
/// other lock, it may wait for ever.
pub fn fork_from_thread(keep: &[BorrowedFd<'_>], body: impl FnOnce()) -> io::Result<Pid> {
    let mut keep: Vec<u32> = keep
        .iter()
        .map(|fd| fd.as_raw_fd().cast_unsigned())
        .collect();
    keep.sort_unstable();
    // SAFETY: the child runs only `body`, under the rule above, and never returns from here.
    let forked = nix::errno::Errno::result(unsafe { libc::fork() })?;
    if let Some(child) = Pid::from_raw(forked) {
        return Ok(child);
    }
    let mut first = 0;
    for kept in keep.into_iter().chain([u32::MAX]) {
        if first < kept {
            // SAFETY: the owners of these descriptors are in the parent's code, which this process
            // never returns to, and `body` uses only those in `keep`.
            unsafe { libc::syscall(libc::SYS_close_range, first, kept - 1, 0_u32) };
        }
        first = kept.saturating_add(1);
    }
    let status = i32::from(catch_unwind(AssertUnwindSafe(body)).is_err());
    // SAFETY: `_exit` takes any status, and keeps the child out of the parent's code.
    unsafe { libc::_exit(status) }
}

/// Gives this thread a root, a working directory and a umask of its own.
pub fn unshare_directories() -> rustix::io::Result<()> {
    // SAFETY: only `CLONE_FILES` could make descriptors differ between threads.
    unsafe { unshare_unsafe(UnshareFlags::FS) }
}
