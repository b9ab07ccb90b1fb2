//! The keeper: a small root process that starts one job and stays until all of it is gone.
//!
//! It talks to the caller directly, so a role shell carries on, and still dies with a killed
//! rbacctl, while the daemon or the bus restarts. It exits with success only once it is certain
//! that no process of the job is left; after any other exit the daemon sweeps for itself.

pub mod handle;
pub mod orders;
mod privilege;
mod seal;
mod watch;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use nix::sys::signal::SigSet;
use rbac_common::bus::link::{FromKeeper, LARGE, Link, SMALL, ToKeeper};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Uid, fchown, fstat};
use rustix::process::{getpid, ioctl_tiocsctty, set_child_subreaper, setsid};

use crate::offshoot;
use crate::process::cgroup::Cgroup;
use crate::process::{AuditId, Birth, facts, terminal};
use crate::system::spawn::{SingleThreaded, restore_default_signals};
use orders::{Claim, Claimed, Launch};
use privilege::Streams;
use watch::Watch;

/// How long the caller has to hand over its descriptors.
const START_PATIENCE: Timespec = Timespec {
    tv_sec: 10,
    tv_nsec: 0,
};

/// `rbacd --keeper`: stdin leads to the daemon, and stdout to the caller.
pub fn main() -> io::Result<()> {
    SigSet::all().thread_block()?;
    // For the job, which inherits this. Blocked, none of them can end us.
    restore_default_signals();
    let daemon = Link::from(offshoot::take_stdin()?);
    let caller = Link::from(offshoot::take_stdout()?);
    // A caller who sends half a frame, or reads nothing, must not hold us up.
    rustix::io::ioctl_fionbio(&caller, true)?;

    let prepared = prepare();
    let (single_threaded, cgroup, folder) = match prepared {
        Ok(prepared) => prepared,
        Err(error) => return daemon.send(&Err::<Claimed, _>(error.to_string())),
    };
    let kept = keep(daemon, caller, &single_threaded, &cgroup, folder);
    cgroup.remove();
    kept
}

/// All that can be done before it is known whose job this will be.
fn prepare() -> io::Result<(SingleThreaded, Cgroup, OwnedFd)> {
    let single_threaded = SingleThreaded::check()?;
    offshoot::leave_sandbox(c"rbacd-keeper")?;
    setsid()?;
    // Every orphan of the job becomes our child, wherever it moves.
    set_child_subreaper(Some(getpid()))?;
    let pid = getpid().as_raw_pid();
    let started = facts::stat(pid)?.started;
    let (cgroup, folder) = Cgroup::create(Birth { pid, started })
        .map_err(|error| io::Error::other(format!("cannot create a cgroup: {error}")))?;
    Ok((single_threaded, cgroup, folder))
}

fn keep(
    daemon: Link,
    caller: Link,
    single_threaded: &SingleThreaded,
    cgroup: &Cgroup,
    folder: OwnedFd,
) -> io::Result<()> {
    let signals = watch::signals()?;
    let (reports, reporter) = UnixStream::pair()?;
    // Until the fork, losing the daemon or the caller just means that there is no job.
    let Some((claimed, launch)) = take_orders(daemon, cgroup, signals.as_fd()) else {
        return Ok(());
    };
    let (streams, terminal) = match take_streams(&caller, &launch, signals.as_fd()) {
        Ok(taken) => taken,
        Err(error) => {
            let message = format!("the command was not started: {error}");
            let _ = caller.send(&FromKeeper::Failed {
                status: 125,
                message,
            });
            return Ok(());
        }
    };
    let reporter = Link::from(OwnedFd::from(reporter));
    let command = single_threaded.fork_into(folder.as_fd(), || {
        let Err(failure) = privilege::exec(&launch, &streams, terminal.as_ref(), &reporter);
        let _ = reporter.send(&failure);
        125
    })?;
    drop((streams, reporter, folder));
    let reports = Link::from(OwnedFd::from(reports));
    Watch::new(claimed, &launch, command, caller, reports, terminal).run(&signals)
}

fn take_orders(
    daemon: Link,
    cgroup: &Cgroup,
    signals: BorrowedFd<'_>,
) -> Option<(Claimed, Launch)> {
    let unclaimed = Unclaimed::open();
    await_message(&daemon, signals, None).ok()?;
    let claim: Claim = daemon.receive(SMALL).ok()?;
    let claimed = unclaimed.and_then(|unclaimed| unclaimed.start(claim.login_uid));
    let claimed = claimed.map(|audit| Claimed {
        audit,
        cgroup: cgroup.clone(),
    });
    let claimed = claimed.map_err(|error| format!("cannot start an audit session: {error}"));
    daemon.send(&claimed).ok()?;
    Some((claimed.ok()?, daemon.receive(LARGE).ok()?))
}

/// An audit session that is yet to start.
struct Unclaimed {
    inherited: Option<AuditId>,
    login_uid: File,
}

impl Unclaimed {
    fn open() -> io::Result<Self> {
        Ok(Self {
            inherited: facts::audit_id(getpid().as_raw_pid())?,
            login_uid: File::options().write(true).open("/proc/self/loginuid")?,
        })
    }

    fn start(mut self, login_uid: u32) -> io::Result<AuditId> {
        self.login_uid.write_all(login_uid.to_string().as_bytes())?;
        let fresh = facts::audit_id(getpid().as_raw_pid())?;
        let fresh = fresh.filter(|id| Some(*id) != self.inherited);
        fresh.ok_or_else(|| io::Error::other("the kernel gave no new id"))
    }
}

fn take_streams(
    caller: &Link,
    launch: &Launch,
    signals: BorrowedFd<'_>,
) -> io::Result<(Streams, Option<OwnedFd>)> {
    await_message(caller, signals, Some(&START_PATIENCE))?;
    let (message, mut fds) = caller.receive_with(SMALL)?;
    let terminal = if fds.len() > 3 { fds.pop() } else { None };
    let (ToKeeper::Start { foreground }, Ok(standard)) = (message, fds.try_into()) else {
        return Err(io::Error::other("it came without its three streams"));
    };
    if let Some(terminal) = &terminal {
        take_terminal(terminal, launch)?;
    }
    Ok((
        Streams {
            standard,
            foreground,
        },
        terminal,
    ))
}

/// Takes a pty that is the caller's and no other session's, and hands it to the target user.
fn take_terminal(terminal: &OwnedFd, launch: &Launch) -> io::Result<()> {
    let stat = fstat(terminal)?;
    if !terminal::is_pty(&stat) || stat.st_uid != launch.caller.uid {
        return Err(io::Error::other(
            "its terminal is not a pty of the caller's",
        ));
    }
    ioctl_tiocsctty(terminal)?;
    Ok(fchown(
        terminal,
        Some(Uid::from_raw(launch.runs_as.uid)),
        None,
    )?)
}

/// Fails if we are told to end first.
fn await_message(
    link: &Link,
    signals: BorrowedFd<'_>,
    patience: Option<&Timespec>,
) -> io::Result<()> {
    let mut watched = [
        PollFd::from_borrowed_fd(signals, PollFlags::IN),
        PollFd::new(link, PollFlags::IN),
    ];
    rustix::io::retry_on_intr(|| poll(&mut watched, patience))?;
    match watched.map(|fd| !fd.revents().is_empty()) {
        [true, _] => Err(io::Error::other("its role has ended")),
        [false, true] => Ok(()),
        [false, false] => Err(io::ErrorKind::TimedOut.into()),
    }
}
