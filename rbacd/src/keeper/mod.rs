//! The keeper: a small root process that starts one job and stays until all of it is gone.
//!
//! It talks to the caller directly. So while the daemon or the bus restarts, a role shell carries
//! on, and still ends if its rbacctl is killed. The keeper exits 0 only once it is certain that no
//! process of the job is left. After any other exit, the daemon searches /proc for them itself.

mod deadline;
pub mod handle;
mod privilege;
pub mod protocol;
pub mod seal;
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

use crate::process::cgroup::Hierarchy;
use crate::process::subprocess;
use crate::process::{AuditId, ProcessKey, procfs, terminal};
use crate::system::spawn::{SingleThreaded, restore_default_signals};
use deadline::Timers;
use privilege::Streams;
use protocol::{JobMarkers, Launch, SetUp};
use watch::Watch;

/// How long the caller has to hand over its descriptors.
const START_TIMEOUT: Timespec = Timespec {
    tv_sec: 10,
    tv_nsec: 0,
};

/// `rbacd --keeper`: stdin leads to the daemon, and stdout to the caller.
pub fn main() -> io::Result<()> {
    SigSet::all().thread_block()?;
    // The job would inherit ignored signals. They stay blocked in the keeper, so none can end it.
    restore_default_signals();
    let daemon = Link::from(subprocess::take_stdin()?);
    let caller = Link::from(subprocess::take_stdout()?);
    // A caller who sends half a frame, or reads nothing, must not hold us up.
    rustix::io::ioctl_fionbio(&caller, true)?;

    let (single_threaded, hierarchy, key) = match prepare() {
        Ok(prepared) => prepared,
        Err(error) => return daemon.send(&Err::<JobMarkers, _>(error.to_string())),
    };
    let signals = watch::signals()?;
    let timers = Timers::open()?;
    // Until the fork, losing the daemon or the caller just means that there is no job.
    let Some((markers, folder)) = set_up(&daemon, &hierarchy, key, signals.as_fd()) else {
        return Ok(());
    };
    let cgroup = markers.cgroup.clone();
    let launch = daemon
        .send(&Ok::<_, String>(&markers))
        .and_then(|()| daemon.receive(LARGE));
    drop(daemon);
    let kept = launch.map_or(Ok(()), |launch| {
        keep(
            launch,
            markers,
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
fn prepare() -> io::Result<(SingleThreaded, Hierarchy, ProcessKey)> {
    let single_threaded = SingleThreaded::check()?;
    subprocess::leave_sandbox(c"rbacd-keeper")?;
    setsid()?;
    // With PR_SET_CHILD_SUBREAPER, every orphan of the job becomes our child, whatever its cgroup.
    set_child_subreaper(Some(getpid()))?;
    let pid = getpid().as_raw_pid();
    let started = procfs::stat(pid)?.started;
    Ok((
        single_threaded,
        Hierarchy::find()?,
        ProcessKey { pid, started },
    ))
}

fn keep(
    launch: Launch,
    markers: JobMarkers,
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
    timers.enforce(markers.clone(), &launch)?;
    drop((streams, reporter, folder));
    let reports = Link::from(OwnedFd::from(reports));
    Watch::new(markers, &launch, command, caller, reports, terminal).run(&signals)
}

/// Waits for a job, starts its audit session, and creates and opens its cgroup.
fn set_up(
    daemon: &Link,
    hierarchy: &Hierarchy,
    keeper: ProcessKey,
    signals: BorrowedFd<'_>,
) -> Option<(JobMarkers, OwnedFd)> {
    let next_audit_session = NextAuditSession::open();
    await_message(daemon, signals, None).ok()?;
    let set_up: SetUp = daemon.receive(SMALL).ok()?;
    let markers = next_audit_session
        .and_then(|next_audit_session| next_audit_session.start(set_up.login_uid))
        .map_err(|error| format!("cannot start an audit session: {error}"))
        .and_then(|audit| {
            let (cgroup, folder) = hierarchy
                .create(&set_up.callers_cgroup, keeper)
                .map_err(|error| format!("cannot create a cgroup: {error}"))?;
            Ok((JobMarkers { audit, cgroup }, folder))
        });
    let report = |why: String| daemon.send(&Err::<JobMarkers, _>(why));
    markers.map_err(report).ok()
}

/// The means to start an audit session: writing to /proc/self/loginuid gives this process a new id.
struct NextAuditSession {
    inherited: Option<AuditId>,
    login_uid: File,
}

impl NextAuditSession {
    fn open() -> io::Result<Self> {
        Ok(Self {
            inherited: procfs::audit_id(getpid().as_raw_pid())?,
            login_uid: File::options().write(true).open("/proc/self/loginuid")?,
        })
    }

    fn start(mut self, login_uid: u32) -> io::Result<AuditId> {
        self.login_uid.write_all(login_uid.to_string().as_bytes())?;
        let fresh = procfs::audit_id(getpid().as_raw_pid())?;
        let fresh = fresh.filter(|id| Some(*id) != self.inherited);
        fresh.ok_or_else(|| io::Error::other("the kernel gave no new id"))
    }
}

fn take_streams(
    caller: &Link,
    launch: &Launch,
    signals: BorrowedFd<'_>,
) -> io::Result<(Streams, Option<OwnedFd>)> {
    await_message(caller, signals, Some(&START_TIMEOUT))?;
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

/// Makes the caller's new pty our controlling terminal, and gives it to the user whom the job runs
/// as. TIOCSCTTY fails if it is already another session's terminal.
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

/// Waits until `link` is readable. Fails on a timeout, or if the daemon tells us to end first.
fn await_message(
    link: &Link,
    signals: BorrowedFd<'_>,
    timeout: Option<&Timespec>,
) -> io::Result<()> {
    let mut watched = [
        PollFd::from_borrowed_fd(signals, PollFlags::IN),
        PollFd::new(link, PollFlags::IN),
    ];
    rustix::io::retry_on_intr(|| poll(&mut watched, timeout))?;
    match watched.map(|fd| !fd.revents().is_empty()) {
        [true, _] => Err(io::Error::other("its role has ended")),
        [false, true] => Ok(()),
        [false, false] => Err(io::ErrorKind::TimedOut.into()),
    }
}
