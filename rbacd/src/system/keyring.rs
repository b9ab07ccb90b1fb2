//! The kernel's keyrings: see keyrings(7).

use std::io;

use libc::{
    KEY_SPEC_SESSION_KEYRING, KEY_SPEC_USER_KEYRING, KEYCTL_JOIN_SESSION_KEYRING, KEYCTL_LINK,
};

/// Gives this process a new session keyring that links to its user's, as pam_keyinit does.
pub fn start_session() -> io::Result<()> {
    let no_name = std::ptr::null::<libc::c_char>();
    // SAFETY: this operation takes one pointer, to a name, which may be null.
    if unsafe { libc::syscall(libc::SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, no_name) } < 0 {
        let error = io::Error::last_os_error();
        // Without keyctl(2), as in many containers, there is no keyring to share either.
        return match error.raw_os_error() {
            Some(libc::ENOSYS | libc::EPERM) => Ok(()),
            _ => Err(error),
        };
    }
    let (user, session) = (KEY_SPEC_USER_KEYRING, KEY_SPEC_SESSION_KEYRING);
    // SAFETY: this operation takes two ids and no pointer. If it fails, as when the user's key
    // quota is used up, the process only lacks a link that it can make itself.
    unsafe { libc::syscall(libc::SYS_keyctl, KEYCTL_LINK, user, session) };
    Ok(())
}
