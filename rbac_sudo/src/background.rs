//! `-b`: the child asks for the password and runs the command, and the parent exits once it may.

use std::io::{self, PipeWriter, Read, Write};

use nix::unistd::{ForkResult, Pid, setpgid};
use rbac_common::bus::Error;

use crate::messages::FAILURE;

pub enum Forked {
    /// The parent's exit code: 0 if the child has released it.
    Parent(u8),
    Child(WaitingParent),
}

pub struct WaitingParent(PipeWriter);

/// In the parent, this returns only once the child has released it or has exited.
pub fn fork() -> Result<Forked, Error> {
    let cannot_fork = |error: io::Error| Error::fault(format!("unable to fork: {error}"));
    let (mut reader, writer) = io::pipe().map_err(cannot_fork)?;
    #[allow(unsafe_code)]
    // SAFETY: this program starts no thread, so no lock is held in the copy.
    let forked = unsafe { nix::unistd::fork() };
    match forked.map_err(|errno| cannot_fork(errno.into()))? {
        ForkResult::Child => Ok(Forked::Child(WaitingParent(writer))),
        ForkResult::Parent { .. } => {
            drop(writer);
            Ok(Forked::Parent(
                reader.read_exact(&mut [0]).map_or(FAILURE, |()| 0),
            ))
        }
    }
}

impl WaitingParent {
    /// Leaves the terminal's foreground process group, and lets the parent exit.
    pub fn release(mut self) {
        // A new child may always start a group. If the parent is gone, nobody needs the byte.
        let _ = setpgid(Pid::from_raw(0), Pid::from_raw(0));
        let _ = self.0.write_all(&[0]);
    }
}
