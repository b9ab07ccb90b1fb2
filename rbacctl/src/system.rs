//! The entry point, and all of rbacctl's unsafe code.
//!
//! Rust's own entry point reads /proc/self/maps, so that it can name a stack overflow, and that is
//! a tenth of the time of `rbacctl check`. This one does the rest of its work.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::mem::MaybeUninit;

use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};
use rustix::fs::{Mode, OFlags, open};

/// The C library calls this. glibc has already given the standard library the arguments.
// SAFETY: the crate is `no_main`, so this is the only `main`.
#[cfg_attr(all(target_env = "gnu", not(test)), unsafe(no_mangle))]
#[cfg_attr(any(not(target_env = "gnu"), test), allow(dead_code))]
extern "C" fn main() -> c_int {
    // A closed standard stream would be the next file that we open, and be sent to a command.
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
    let status = std::panic::catch_unwind(crate::exit_code).unwrap_or(101);
    // Unlike returning, this flushes stdout.
    std::process::exit(status.into())
}

pub fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action this only fills in `action`, for which all zeros are valid too.
    let action = unsafe {
        libc::sigaction(signal as c_int, std::ptr::null(), action.as_mut_ptr());
        action.assume_init()
    };
    action.sa_sigaction == libc::SIG_IGN
}
