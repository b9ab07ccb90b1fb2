//! The keeper: a small root process that starts one job and stays until all of it is gone.
//!
//! It talks to the caller directly, so a role shell carries on, and still dies with a killed
//! rbacctl, while the daemon or the bus restarts. It exits with success only once it is certain
//! that no process of the job is left; after any other exit the daemon sweeps for itself.

mod deadline;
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
use nix::sys::signalfd::SignalFd;
use rbac_common::bus::link::{FromKeeper, LARGE, Link, SMALL, ToKeeper};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Uid, fchown, fstat};
use rustix::process::{getpid, ioctl_tiocsctty, set_child_subreaper, setsid};

use crate::offshoot;
use crate::process::cgroup::Hierarchy;
use crate::process::{AuditId, Birth, facts, terminal};
use crate::system::spawn::{SingleThreaded, restore_default_signals};
use deadline::Timers;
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

    let (single_threaded, hierarchy, birth) = match prepare() {
        Ok(prepared) => prepared,
        Err(error) => return daemon.send(&Err::<Claimed, _>(error.to_string())),
    };
    let signals = watch::signals()?;
    let timers = Timers::open()?;
    // Until the fork, losing the daemon or the caller just means that there is no job.
    let Some((claimed, folder)) = claim(&daemon, &hierarchy, birth, signals.as_fd()) else {
        return Ok(());
    };
    let cgroup = claimed.cgroup.clone();
    let launch = daemon
        .send(&Ok::<_, String>(&claimed))
        .and_then(|()| daemon.receive(LARGE));
    drop(daemon);
    let kept = launch.map_or(Ok(()), |launch| {
        keep(
            launch,
            claimed,
            folder,
            caller,
            &single_threaded,
            signals,
            timers,
        )
    });
    cgroup.remove();
    kept
}

/// All that can be done before it is known whose job this will be.
fn prepare() -> io::Result<(SingleThreaded, Hierarchy, Birth)> {
    let single_threaded = SingleThreaded::check()?;
    offshoot::leave_sandbox(c"rbacd-keeper")?;
    setsid()?;
    // Every orphan of the job becomes our child, wherever it moves.
    set_child_subreaper(Some(getpid()))?;
    let pid = getpid().as_raw_pid();
    let started = facts::stat(pid)?.started;
    Ok((single_threaded, Hierarchy::find()?, Birth { pid, started }))
}

fn keep(
    launch: Launch,
    claimed: Claimed,
    folder: OwnedFd,
    caller: Link,
    single_threaded: &SingleThreaded,
    signals: SignalFd,
    timers: Timers,
) -> io::Result<()> {
    let (reports, reporter) = UnixStream::pair()?;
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
    timers.enforce(claimed.clone(), &launch)?;
    drop((streams, reporter, folder));
    let reports = Link::from(OwnedFd::from(reports));
    Watch::new(claimed, &launch, command, caller, reports, terminal).run(&signals)
}

/// Waits for a job, starts its audit session, and creates and opens its cgroup.
fn claim(
    daemon: &Link,
    hierarchy: &Hierarchy,
    keeper: Birth,
    signals: BorrowedFd<'_>,
) -> Option<(Claimed, OwnedFd)> {
    let unclaimed = Unclaimed::open();
    await_message(daemon, signals, None).ok()?;
    let claim: Claim = daemon.receive(SMALL).ok()?;
    let claimed = unclaimed
        .and_then(|unclaimed| unclaimed.start(claim.login_uid))
        .map_err(|error| format!("cannot start an audit session: {error}"))
        .and_then(|audit| {
            let (cgroup, folder) = hierarchy
                .create(&claim.callers_cgroup, keeper)
                .map_err(|error| format!("cannot create a cgroup: {error}"))?;
            Ok((Claimed { audit, cgroup }, folder))
        });
    let report = |why: String| daemon.send(&Err::<Claimed, _>(why));
    claimed.map_err(report).ok()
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
