//! The calls that no crate of ours wraps. All of the daemon's unsafe code is here.

#![allow(unsafe_code)]

pub mod fork;
pub mod inherit;
pub mod keyring;
pub mod noexec;
pub mod pam;
pub mod seccomp;
pub mod spawn;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub type Watched = AsyncFd<Arc<OwnedFd>>;

/// Has the runtime watch for `fd` becoming readable.
pub fn watch(fd: impl Into<Arc<OwnedFd>>) -> io::Result<Watched> {
    watch_for(fd.into(), Interest::READABLE)
}

pub fn watch_for(fd: Arc<OwnedFd>, interest: Interest) -> io::Result<Watched> {
    // SAFETY: the result shares ownership of the descriptor, which so stays open and the same.
    Ok(unsafe { AsyncFd::register_with_interest(fd, interest) }?)
}

/// Whether the other end of a Unix socket has yet to read something that we sent.
pub fn is_unread(socket: BorrowedFd<'_>) -> bool {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request, `SIOCOUTQ` on a socket, writes one int.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes > 0
}

/// `TIOCNOTTY`. When a session leader does this, the kernel sends SIGHUP and SIGCONT to the
/// terminal's foreground process group. Unlike kill(2), it cannot hit a reused process group id.
pub fn give_up_controlling_terminal(terminal: BorrowedFd<'_>) {
    // SAFETY: this request takes no argument. It fails only if the terminal is already gone.
    unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCNOTTY) };
}

/// Hands memory that the allocator holds unused back to the kernel, as after loading a policy.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this takes the allocator's own locks and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}
