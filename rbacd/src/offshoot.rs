//! Keepers and authenticators: copies of this program that the daemon starts for one task.
//!
//! They come from exec, not fork, so that starting one costs the same under any size of policy
//! and none of the daemon's threads or locks come along.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SigSet, Signal};
use rbac_common::bus::link::{SMALL, frame};
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use rustix::stdio::{dup2_stdin, dup2_stdout, stdin, stdout};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::process::Process;

/// A running offshoot. Dropping it leaves the process running, and reaps it when it exits.
pub struct Offshoot {
    pub process: Process,
    child: Option<Child>,
}

impl Offshoot {
    /// Starts the daemon's own program file, even if an upgrade has since replaced it.
    pub fn start(args: &[&str], stdin: OwnedFd, stdout: Stdio) -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("rbacd").args(args).env_clear();
        let mut child = command.stdin(stdin).stdout(stdout).spawn()?;
        match Process::open(child.id().cast_signed()) {
            Ok(Some(process)) => Ok(Self {
                process,
                child: Some(child),
            }),
            failed => {
                child.kill().and_then(|()| child.wait())?;
                Err(failed
                    .err()
                    .unwrap_or_else(|| io::ErrorKind::NotFound.into()))
            }
        }
    }

    /// Waits for the exit code; there is none if a signal ended it.
    pub async fn exit_code(&mut self) -> Option<i32> {
        self.process.exited().await;
        self.child.take()?.wait().ok()?.code()
    }
}

impl Drop for Offshoot {
    fn drop(&mut self) {
        if let (Some(mut child), Ok(runtime)) =
            (self.child.take(), tokio::runtime::Handle::try_current())
        {
            let process = self.process.clone();
            runtime.spawn(async move {
                process.exited().await;
                child.wait()
            });
        }
    }
}

/// In an offshoot: moves stdin to a descriptor that exec closes.
pub fn take_stdin() -> io::Result<OwnedFd> {
    let taken = stdin().try_clone_to_owned()?;
    dup2_stdin(File::open("/dev/null")?)?;
    Ok(taken)
}

/// In an offshoot: the same for stdout.
pub fn take_stdout() -> io::Result<OwnedFd> {
    let taken = stdout().try_clone_to_owned()?;
    dup2_stdout(File::options().write(true).open("/dev/null")?)?;
    Ok(taken)
}

/// In an offshoot: leaves the unit's read-only view of the file system for the host's own.
pub fn leave_sandbox(name: &CStr) -> io::Result<()> {
    // `ps` would call us `exe`.
    rustix::thread::set_name(name)?;
    let enter = || {
        let host = File::open("/proc/1/ns/mnt")?;
        move_into_link_name_space(host.as_fd(), Some(LinkNameSpaceType::Mount))?;
        Ok(())
    };
    enter().map_err(|error: io::Error| {
        io::Error::other(format!("cannot join the host's mount namespace: {error}"))
    })
}

/// In an offshoot that is about to run PAM modules.
pub fn become_pam_helper() -> io::Result<()> {
    // `systemctl kill -s HUP rbacd` signals the whole unit, and means only the daemon.
    SigSet::from(Signal::SIGHUP).thread_block()?;
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    // Second factors keep counters in /etc and in home folders.
    leave_sandbox(c"rbacd-pam")
}

/// Sends an offshoot one frame, and reads its answer.
pub async fn exchange<T: DeserializeOwned>(
    socket: &mut UnixStream,
    question: &impl Serialize,
) -> io::Result<T> {
    // One that has given up may still have left us the reason.
    let _ = socket.write_all(&frame(question)?).await;
    let length = socket.read_u32_le().await?;
    let mut body = vec![0; (length as usize).min(SMALL)];
    socket.read_exact(&mut body).await?;
    Ok(serde_json::from_slice(&body)?)
}
