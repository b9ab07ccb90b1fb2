//! The kernel's keyrings: see keyrings(7) and keyctl(2).

use std::io;

use libc::{KEY_SPEC_SESSION_KEYRING, KEYCTL_JOIN_SESSION_KEYRING, KEYCTL_LINK, KEYCTL_SETPERM};

/// Every permission for processes that have the keyring, and none for any other.
const POSSESSORS_ONLY: i32 = 0x3f00_0000;

/// `operation` must be one that takes integers, or a pointer for which 0 is null.
fn keyctl(operation: u32, first: i32, second: i32) -> io::Result<()> {
    let (first, second) = (libc::c_long::from(first), libc::c_long::from(second));
    // SAFETY: the functions below pass no pointer but null.
    match unsafe { libc::syscall(libc::SYS_keyctl, operation, first, second) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Gives this process a new, empty session keyring, which its real uid owns.
pub fn start_session() -> io::Result<()> {
    keyctl(KEYCTL_JOIN_SESSION_KEYRING, 0, 0).or_else(|error| match error.raw_os_error() {
        // Without keyctl(2), as in many containers, there is no keyring to share either.
        Some(libc::ENOSYS | libc::EPERM) => Ok(()),
        _ => Err(error),
    })
}

/// Links a keyring into the session keyring, if this process's own credentials allow that.
pub fn link(keyring: i32) -> io::Result<()> {
    keyctl(KEYCTL_LINK, keyring, KEY_SPEC_SESSION_KEYRING)
}

/// Stops any further process from linking to a keyring.
pub fn restrict(keyring: i32) -> io::Result<()> {
    keyctl(KEYCTL_SETPERM, keyring, POSSESSORS_ONLY)
}
