//! Starting where the last daemon stopped, and ending whatever should have ended meanwhile.

use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::Engine;
use rbac_common::policy::{Diagnostics, Sources};
use rbac_directory::this_host;
use rustix::process::{Signal, getpid};
use tokio::sync::mpsc::unbounded_channel;

use crate::administration::read_sources;
use crate::audit::{self, Actor};
use crate::chores::supervisor::{Keeper, Marks, supervise};
use crate::daemon::Daemon;
use crate::keeper::orders;
use crate::people::keep_fresh;
use crate::policy::InForce;
use crate::process::cgroup::Hierarchy;
use crate::process::{Birth, Process, facts, hanging};
use crate::state::State;
use crate::state::records::Session;
use crate::store::{self, LAST_GOOD_POLICY, RUNTIME, Store};
use crate::{chores, clock};

/// For jobs that are ended with no policy at hand.
const GRACE: Duration = Duration::from_secs(2);

pub async fn start() -> io::Result<&'static Daemon> {
    let store = Store::open(Path::new(RUNTIME))?;
    let sessions = saved_sessions(&store)?;
    end_unrecorded_jobs(&sessions);
    let (last_good, on_disk) = policies();
    // Sessions go back under the policy that they knew, so that a change is a reload like any other.
    let known = last_good
        .or_else(|| on_disk.clone().ok())
        .unwrap_or_default();

    let (chores, handed_on) = unbounded_channel();
    let engine = Engine::new(known.policy.clone(), this_host());
    let daemon: &'static Daemon = Box::leak(Box::new(Daemon {
        state: Mutex::new(State::new(engine, store, clock::booted(), chores)),
        in_force: known.into(),
        changed: Default::default(),
        reloaded: Default::default(),
        directory: Default::default(),
        turns: Default::default(),
        peers: Default::default(),
        allowances: Default::default(),
        throttle: Default::default(),
        spare: Default::default(),
        account_checkers: Default::default(),
        alarm_moved: Default::default(),
    }));
    let timer = crate::system::watch(clock::timer(rustix::time::TimerfdClockId::Realtime)?)?;
    let count = sessions.len();
    take_back(daemon, sessions).await;
    audit::line("start", &Actor::root(), None, None)
        .with("version", env!("CARGO_PKG_VERSION"))
        .with("sessions", count)
        .notice();

    let mut in_force = daemon.in_force.lock().await;
    if daemon
        .take_up(&mut in_force, on_disk, &Actor::root())
        .await
        .is_err()
    {
        daemon.state().enforce(None, None, Timestamp::now());
        daemon.refresh();
    }
    tokio::spawn(chores::run(daemon, handed_on));
    tokio::spawn(chores::ring_alarms(daemon, timer));
    tokio::spawn(keep_fresh(daemon));
    daemon.spare.refill();
    Ok(daemon)
}

/// The last good policy, and the one in /etc.
fn policies() -> (Option<InForce>, Result<InForce, Diagnostics>) {
    let unusable = |error: &dyn std::fmt::Display| {
        audit::fault(format!("cannot use {LAST_GOOD_POLICY}: {error}"))
    };
    let saved = store::load::<Sources>(Path::new(LAST_GOOD_POLICY));
    let saved = saved.inspect_err(|error| unusable(error)).ok().flatten();
    let sources = read_sources();
    let saved = saved.filter(|saved| sources.as_ref().ok() != Some(saved));
    let last_good = saved.and_then(|saved| {
        InForce::compile(saved)
            .inspect_err(|error| unusable(error))
            .ok()
    });
    (last_good, sources.and_then(InForce::compile))
}

/// Oldest first, which is the order that places among `max_members` were taken in.
fn saved_sessions(store: &Store) -> io::Result<Vec<Session>> {
    let sessions = store.sessions::<Session>()?.into_iter();
    let mut sessions: Vec<_> = sessions
        .filter_map(|session| session.map_err(audit::fault).ok())
        .collect();
    sessions.sort_by_key(|session| session.id);
    Ok(sessions)
}

/// Restores the sessions, and watches their leaders and keepers again.
async fn take_back(daemon: &'static Daemon, sessions: Vec<Session>) {
    let mut leaders = Vec::new();
    for session in sessions {
        let (id, leader, closed) = (session.id, session.leader, session.closed.clone());
        for job in &session.jobs {
            let (marks, key, stop) = (Marks::of(job), job.keeper, job.stop.clone());
            tokio::spawn(async move {
                let keeper = reopen(key).await.map_or(Keeper::Gone, Keeper::Adopted);
                supervise(daemon, id, marks, keeper, stop).await;
            });
        }
        let is_live = !session.logged_out;
        daemon.state().restore(session);
        leaders.push(tokio::spawn(async move {
            match if is_live { reopen(leader).await } else { None } {
                Some(leader) => drop(tokio::spawn(chores::watch_leader(
                    daemon, id, leader, closed,
                ))),
                None => daemon
                    .state()
                    .log_out(id, "leader-exited", Timestamp::now()),
            }
        }));
    }
    // Dead logins should be gone before the first call, but one that hangs must not hold us up.
    let all = async {
        for leader in leaders {
            let _ = leader.await;
        }
    };
    let _ = tokio::time::timeout(hanging::TIMEOUT, all).await;
}

/// Keeps trying, rather than take a process that it cannot look at for a dead one.
async fn reopen(key: Birth) -> Option<Process> {
    // A thread each for thousands of sessions would be wasteful.
    static AT_ONCE: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(8);
    loop {
        let turn = AT_ONCE.acquire().await;
        if let Ok(process) = hanging::read(move || Process::reopen(key)).await {
            return process;
        }
        drop(turn);
        tokio::time::sleep(hanging::TIMEOUT).await;
    }
}

/// A job whose session could not be read holds credentials that no activation accounts for.
fn end_unrecorded_jobs(sessions: &[Session]) {
    let recorded: std::collections::HashSet<Birth> = sessions
        .iter()
        .flat_map(|s| &s.jobs)
        .map(|job| job.keeper)
        .collect();
    let mut strays = Hierarchy::find()
        .and_then(|hierarchy| hierarchy.jobs())
        .unwrap_or_default();
    strays.retain(|(_, keeper)| !recorded.contains(keeper));
    dismiss(strays.iter().map(|(_, keeper)| *keeper));
    for (cgroup, _) in strays {
        cgroup.kill();
        cgroup.remove();
    }
}

/// Has keepers end their jobs, and waits a bounded time for that.
fn dismiss(keepers: impl Iterator<Item = Birth>) {
    let keepers: Vec<Process> = keepers
        .filter_map(|birth| hanging::with_timeout(move || Process::reopen(birth)).ok()?)
        .collect();
    for signal in [orders::END, orders::KILL] {
        for keeper in &keepers {
            keeper.signal(signal);
            keeper.signal(Signal::CONT);
        }
        let began = std::time::Instant::now();
        for keeper in &keepers {
            keeper.exits_within(GRACE.saturating_sub(began.elapsed()));
        }
    }
}

/// `rbacd --end-all`: before the daemon is removed, leaves no job that nothing could revoke.
pub fn end_all() -> io::Result<()> {
    let store = Store::open(Path::new(RUNTIME))?;
    let sessions = saved_sessions(&store)?;
    // The package manager may itself be running in a role shell.
    let own = facts::audit_id(getpid().as_raw_pid())?;
    let jobs = || {
        sessions
            .iter()
            .flat_map(|session| &session.jobs)
            .filter(|job| Some(job.audit) != own)
    };
    dismiss(jobs().map(|job| job.keeper));
    jobs().for_each(|job| Marks::of(job).end(Duration::ZERO));
    for session in &sessions {
        for hold in session.active() {
            audit::line("drop", &session.actor(), Some(&hold.role), Some("end-all")).notice();
        }
        store.remove(session.id.0)?;
    }
    audit::flush();
    Ok(())
}
