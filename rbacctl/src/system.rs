//! The system calls of rbacctl that need unsafe code, apart from those in `job/system.rs`.

#![allow(unsafe_code)]

use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};
use rustix::fs::{Mode, OFlags, open};

/// Runs `program` as Rust's own entry point would, and exits with its result.
///
/// Rust's entry point also reads /proc/self/maps, so that it can report a stack overflow. That
/// takes a tenth of the time of `rbacctl check`, and is left out here. glibc passes the arguments
/// to the standard library before `main`, so `std::env::args` still works.
#[cfg_attr(any(not(target_env = "gnu"), test), allow(dead_code))]
pub fn start(program: fn() -> u8) -> ! {
    // If descriptor 0, 1 or 2 is closed, open /dev/null on it. Otherwise the next file that we open
    // would get that number, and be passed to a command as its standard stream.
    for stream in libc::STDIN_FILENO..=libc::STDERR_FILENO {
        // SAFETY: this only asks for the flags of a descriptor, which need not be open.
        if unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0 {
            match open(c"/dev/null", OFlags::RDWR, Mode::empty()) {
                Ok(null) => std::mem::forget(null),
                Err(_) => std::process::abort(),
            }
        }
    }
    // SAFETY: ignoring a signal installs no handler. It cannot fail for this one.
    let _ = unsafe { signal(Signal::SIGPIPE, SigHandler::SigIgn) };
    let status = std::panic::catch_unwind(program).unwrap_or(101);
    // Unlike returning, this flushes stdout.
    std::process::exit(status.into())
}
