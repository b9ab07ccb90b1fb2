//! Other processes, as the kernel attests them.
//!
//! A pid is only a hint. Facts count once they were read while a pidfd was open on the process
//! and the process was still there afterwards, and signals go through that pidfd. So a reused pid
//! is neither believed nor signalled.

pub mod cgroup;
pub mod facts;
pub mod hanging;
pub mod sweep;
pub mod terminal;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde::{Deserialize, Serialize};

use crate::system::{Watched, watch};

/// The kernel's audit session id: inherited by every descendant, and never given out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AuditId(pub u32);

/// Names one process across a restart of the daemon, which a pidfd cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Birth {
    pub pid: i32,
    /// Clock ticks since boot.
    pub started: u64,
}

/// What the kernel said about one live process.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub birth: Birth,
    pub parent: i32,
    pub audit: Option<AuditId>,
    pub login_uid: Option<u32>,
    pub terminal: Option<u64>,
}

/// The process that opens a session.
#[derive(Clone, Copy, Debug)]
pub struct Leader {
    pub seen: Seen,
    /// Whether its audit session differs from its parent's, as it does once pam_loginuid has run.
    pub has_own_audit: bool,
}

impl Leader {
    /// `None` if that process has exited.
    pub fn read(birth: Birth) -> io::Result<Option<(Process, Self)>> {
        let Some(process) = Process::open(birth.pid)? else {
            return Ok(None);
        };
        let leader = |seen: Seen| Self {
            seen,
            has_own_audit: facts::audit_id(seen.parent).is_ok_and(|id| id != seen.audit),
        };
        let seen = process.see()?.filter(|seen| seen.birth == birth);
        Ok(seen.map(|seen| (process, leader(seen))))
    }
}

impl Seen {
    /// The process and its ancestors, nearest first, for as long as they share its audit session.
    /// An ancestor in another one is outside a login that the process is inside.
    pub fn lineage(&self) -> Vec<Birth> {
        /// Each is a read of /proc, which a caller can make us do.
        const MAX_ANCESTORS: usize = 64;
        let stat = facts::stat(self.birth.pid).ok();
        let first = stat.filter(|stat| stat.started == self.birth.started);
        let first = first.map(|stat| (self.birth.pid, stat));
        let chain = std::iter::successors(first, |(_, child)| {
            let pid = child.parent;
            facts::audit_id(pid).ok().filter(|id| *id == self.audit)?;
            // A parent younger than its child is a stranger who has taken the parent's pid.
            let stat = facts::stat(pid).ok()?;
            (stat.started <= child.started).then_some((pid, stat))
        });
        let birth = |(pid, stat): (i32, facts::Stat)| Birth {
            pid,
            started: stat.started,
        };
        chain.take(MAX_ANCESTORS).map(birth).collect()
    }
}

/// A process that its pid's next owner cannot be mistaken for.
#[derive(Clone, Debug)]
pub struct Process {
    pub pid: i32,
    pidfd: Arc<OwnedFd>,
}

impl Process {
    /// `None` if no process has this pid.
    pub fn open(pid: i32) -> io::Result<Option<Self>> {
        let Some(target) = Pid::from_raw(pid.max(0)) else {
            return Ok(None);
        };
        match pidfd_open(target, PidfdFlags::empty()) {
            Ok(pidfd) => Ok(Some(Self {
                pid,
                pidfd: pidfd.into(),
            })),
            // The last two are what a thread's id gives.
            Err(Errno::SRCH | Errno::INVAL | Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }

    /// `None` if the process has exited.
    pub fn from_pidfd(pidfd: OwnedFd) -> io::Result<Option<Self>> {
        let pid = facts::pid_of(pidfd.as_fd())?;
        Ok(pid.and_then(|pid| Self::attested(pid, pidfd)))
    }

    /// From the pid and the pidfd that the kernel gave for one process. `None` if it is outside
    /// our pid namespace.
    pub fn attested(pid: i32, pidfd: OwnedFd) -> Option<Self> {
        (pid > 0).then(|| Self {
            pid,
            pidfd: pidfd.into(),
        })
    }

    /// `None` if that process has exited.
    pub fn reopen(birth: Birth) -> io::Result<Option<Self>> {
        let Some(process) = Self::open(birth.pid)? else {
            return Ok(None);
        };
        let stat = process.read(facts::stat)?;
        Ok(stat.filter(|s| s.started == birth.started).map(|_| process))
    }

    /// Reads a fact by pid, and gives it only if it is certainly about this live process.
    pub fn read<T>(&self, fact: impl FnOnce(i32) -> io::Result<T>) -> io::Result<Option<T>> {
        let fact = fact(self.pid);
        if self.exits_within(Duration::ZERO) {
            return Ok(None);
        }
        fact.map(Some)
    }

    /// `None` if it has exited.
    pub fn see(&self) -> io::Result<Option<Seen>> {
        self.read(|pid| {
            let stat = facts::stat(pid)?;
            Ok(Seen {
                birth: Birth {
                    pid,
                    started: stat.started,
                },
                parent: stat.parent,
                audit: facts::audit_id(pid)?,
                login_uid: facts::login_uid(pid)?,
                terminal: stat.terminal,
            })
        })
    }

    /// Whether every thread has exited, after waiting up to `patience` for that.
    pub fn exits_within(&self, patience: Duration) -> bool {
        let patience = Timespec::try_from(patience).ok();
        let mut watched = [PollFd::new(&self.pidfd, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut watched, patience.as_ref())) == Ok(1)
    }

    fn watch(&self) -> io::Result<Watched> {
        // A descriptor can be watched only once, and a clone of ours may be waiting already.
        watch(self.pidfd.clone()).or_else(|_| watch(self.pidfd.try_clone()?))
    }

    /// Waits until the process has exited.
    pub async fn exited(&self) {
        if let Ok(watched) = self.watch()
            && watched.readable().await.is_ok()
        {
            return;
        }
        // The kernel would not take one more watch.
        while !self.exits_within(Duration::ZERO) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// A process that is already gone needs no signal, and root may signal any other.
    pub fn signal(&self, signal: Signal) {
        let _ = pidfd_send_signal(&self.pidfd, signal);
    }

    /// Interactive shells ignore SIGTERM but obey SIGHUP, and a stopped process heeds neither.
    pub fn ask_to_exit(&self) {
        for signal in [Signal::TERM, Signal::HUP, Signal::CONT] {
            self.signal(signal);
        }
    }
}

impl AsFd for Process {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}

/// Whether `error` says that the process is gone, rather than that we failed to look.
pub fn is_gone(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOENT | Errno::SRCH)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn two_tasks_can_wait_for_one_process_without_polling() {
        let process = Process::open(std::process::id().cast_signed())
            .unwrap()
            .unwrap();
        let watches = [process.watch(), process.clone().watch()];
        assert!(watches.iter().all(Result::is_ok));
    }
}
