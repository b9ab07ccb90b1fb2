//! Work that the state hands on because it takes time. Each piece reports back when it is done.

pub mod standing;
pub mod supervisor;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::SessionId;
use rustix::io::Errno;
use rustix::time::TimerfdTimerFlags;
use tokio::sync::Notify;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::daemon::{Daemon, lock};
use crate::keeper::orders;
use crate::process::terminal::Notice;
use crate::process::{Birth, Process};
use crate::service::Signal;
use crate::system::Watched;
use crate::{audit, clock};

/// How long processes are left running so that their user can first be told why they end.
const NOTICE_TIMEOUT: Duration = Duration::from_secs(1);

pub enum Chore {
    /// Log the session out if its leader exits without closing it.
    WatchLeader {
        session: SessionId,
        leader: Process,
        closed: Arc<Notify>,
    },
    Sweep(standing::Claim),
    /// Tell those who wait, here and on the bus.
    Changed(SessionId),
    Emit(Signal),
    Tell(Notice),
    /// Have this job's supervisor end it.
    EndJob(Arc<Notify>),
    /// Have these keepers read their deadlines again.
    DeadlinesMoved(Vec<Birth>),
    AlarmMoved,
}

pub async fn run(daemon: &'static Daemon, mut chores: UnboundedReceiver<Chore>) {
    let (sweeps, claims) = unbounded_channel();
    tokio::spawn(standing::run(daemon, claims, sweeps.clone()));
    let mut batch = Vec::new();
    while chores.recv_many(&mut batch, usize::MAX).await > 0 {
        let mut notices = HashMap::<u32, Vec<Notice>>::new();
        let (mut jobs, mut claims) = (Vec::new(), Vec::new());
        for chore in batch.drain(..) {
            match chore {
                Chore::WatchLeader {
                    session,
                    leader,
                    closed,
                } => {
                    tokio::spawn(watch_leader(daemon, session, leader, closed));
                }
                Chore::Sweep(claim) => claims.push(claim),
                Chore::EndJob(stop) => jobs.push(stop),
                Chore::Tell(notice) => notices.entry(notice.uid).or_default().push(notice),
                Chore::Changed(session) => {
                    lock(&daemon.peers).emit(Signal::SessionChanged(session.0))
                }
                Chore::Emit(signal) => lock(&daemon.peers).emit(signal),
                Chore::DeadlinesMoved(keepers) => {
                    tokio::task::spawn_blocking(|| keepers.into_iter().for_each(wake_keeper));
                }
                Chore::AlarmMoved => daemon.alarm_moved.notify_one(),
            }
        }
        // Each user's notices have a thread, since a user can make the search for their terminals hang.
        let deliver = |notices: Vec<Notice>| {
            tokio::task::spawn_blocking(move || notices.iter().for_each(Notice::deliver))
        };
        let deliveries: Vec<_> = notices.into_values().map(deliver).collect();
        let sweeps = sweeps.clone();
        tokio::spawn(async move {
            let delivered = async {
                for delivery in deliveries {
                    let _ = delivery.await;
                }
            };
            let _ = tokio::time::timeout(NOTICE_TIMEOUT, delivered).await;
            jobs.iter().for_each(|stop| stop.notify_one());
            // The receiver never stops.
            claims.into_iter().for_each(|c| drop(sweeps.send(c)));
        });
        daemon.changed.notify_waiters();
    }
}

/// A keeper that misses this reads its deadline again when the old one comes.
fn wake_keeper(keeper: Birth) {
    if let Ok(Some(keeper)) = Process::reopen(keeper) {
        keeper.signal(orders::DEADLINE_MOVED);
    }
}

pub async fn watch_leader(
    daemon: &'static Daemon,
    session: SessionId,
    leader: Process,
    closed: Arc<Notify>,
) {
    tokio::select! {
        () = leader.exited() => daemon.state().log_out(session, "leader-exited", Timestamp::now()),
        () = closed.notified() => {}
    }
}

/// `timer` is a timerfd on the wall clock, which fires on time after a suspend too.
pub async fn ring_alarms(daemon: &'static Daemon, timer: Watched) {
    loop {
        // In a task of its own, so that a panic costs one alarm and not all later ones.
        let _ = tokio::spawn(async { daemon.catch_up() }).await;
        let next = daemon.state().next_alarm().map(clock::since_epoch);
        // This flag also wakes us when somebody steps the clock.
        match clock::arm(timer.get_ref(), next, TimerfdTimerFlags::CANCEL_ON_SET) {
            Ok(()) => {}
            // That has happened just now.
            Err(Errno::CANCELED) => continue,
            Err(error) => audit::fault(format!("cannot set the timer for deadlines: {error}")),
        }
        tokio::select! {
            Ok(mut ready) = timer.readable() => ready.clear_ready(),
            () = daemon.alarm_moved.notified() => {}
        }
    }
}

/// Tells systemd that the deciding thread still runs. Otherwise `WatchdogSec=` restarts us.
pub async fn feed_watchdog(daemon: &'static Daemon) {
    let Some(limit) = sd_notify::watchdog_enabled() else {
        return;
    };
    loop {
        // If another thread holds the state's lock for good, we stop here.
        drop(daemon.state());
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Watchdog]);
        tokio::time::sleep(limit / 2).await;
    }
}
