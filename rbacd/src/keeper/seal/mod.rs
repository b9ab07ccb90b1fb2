//! The seal keeps a job from leaving a role's groups behind in a setgid program, a mount or a user
//! namespace. docs/security.md says what it refuses.
//!
//! A seccomp [`filter`] allows what is plainly harmless, and holds up the few other calls. At the
//! first of those the keeper starts a [`listener`], which makes a [`decision`] on each. The keeper
//! itself never touches the job's files, so a hung file system cannot stop it from ending the job.

mod caller;
mod calls;
mod credentials;
mod decision;
mod files;
mod filter;
mod handle;
mod listener;
mod mounts;
mod paths;
mod refusal;
mod sandboxes;

use std::io;
use std::os::fd::OwnedFd;

use super::protocol::SealOrder;
use crate::system::seccomp;

pub use handle::Seal;
pub use listener::main as listener_main;

/// Seals this process and all that it starts. The descriptor is for [`Seal::start`].
///
/// There is none if an outer filter, such as a container manager's, has the one listener that the
/// kernel allows. Then the filter refuses every call that it would have asked about.
pub fn install(order: &SealOrder) -> io::Result<Option<OwnedFd>> {
    match seccomp::install_with_listener(&filter::program(&order.groups, true)) {
        Ok(notifications) => Ok(Some(notifications.0)),
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
            seccomp::install(&filter::program(&order.groups, false)).map(|()| None)
        }
        Err(error) => Err(error),
    }
}
