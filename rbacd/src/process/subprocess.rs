//! Starting keepers and PAM helpers, which are this same program run with a hidden flag.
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

use super::Process;

/// A running subprocess. Dropping this leaves it running, and reaps it when it exits.
pub struct Subprocess {
    pub process: Process,
    child: Option<Child>,
}

impl Subprocess {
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

impl Drop for Subprocess {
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

/// In a subprocess: moves stdin to a descriptor that exec closes, and opens /dev/null in its place.
pub fn take_stdin() -> io::Result<OwnedFd> {
    let taken = stdin().try_clone_to_owned()?;
    dup2_stdin(File::open("/dev/null")?)?;
    Ok(taken)
}

/// In a subprocess: the same for stdout.
pub fn take_stdout() -> io::Result<OwnedFd> {
    let taken = stdout().try_clone_to_owned()?;
    dup2_stdout(File::options().write(true).open("/dev/null")?)?;
    Ok(taken)
}

/// In a subprocess: joins pid 1's mount namespace, since in the daemon's own most files are
/// read-only. It also takes `name` for `ps`.
pub fn leave_sandbox(name: &CStr) -> io::Result<()> {
    // Having been started as /proc/self/exe, we would be listed as `exe`.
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

/// Prepares a subprocess to run PAM modules.
pub fn become_pam_helper() -> io::Result<()> {
    // `systemctl kill -s HUP rbacd` signals the whole unit, and means only the daemon.
    SigSet::from(Signal::SIGHUP).thread_block()?;
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    // Second factors keep counters in /etc and in home folders.
    leave_sandbox(c"rbacd-pam")
}

/// Sends a subprocess one frame, and reads its answer.
pub async fn exchange<T: DeserializeOwned>(
    socket: &mut UnixStream,
    question: &impl Serialize,
) -> io::Result<T> {
    // A subprocess that has exited may still have written why, so read even if this fails.
    let _ = socket.write_all(&frame(question)?).await;
    let length = socket.read_u32_le().await?;
    let mut body = vec![0; (length as usize).min(SMALL)];
    socket.read_exact(&mut body).await?;
    Ok(serde_json::from_slice(&body)?)
}
