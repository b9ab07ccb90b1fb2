//! Work that the state hands on because it takes time. Each piece reports back when it is done.

pub mod standing;
pub mod supervisor;

use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::engine::SessionId;
use tokio::sync::Notify;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::daemon::{Daemon, lock};
use crate::process::Process;
use crate::service::Signal;
use crate::system::Watched;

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
}

pub async fn run(daemon: &'static Daemon, mut chores: UnboundedReceiver<Chore>) {
    let (sweeps, claims) = unbounded_channel();
    tokio::spawn(standing::run(daemon, claims, sweeps.clone()));
    while let Some(chore) = chores.recv().await {
        match chore {
            Chore::WatchLeader {
                session,
                leader,
                closed,
            } => {
                tokio::spawn(watch_leader(daemon, session, leader, closed));
            }
            // The receiver never stops.
            Chore::Sweep(claim) => drop(sweeps.send(claim)),
            Chore::Changed(session) => lock(&daemon.peers).emit(Signal::SessionChanged(session.0)),
            Chore::Emit(signal) => lock(&daemon.peers).emit(signal),
        }
        daemon.changed.notify_waiters();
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

pub async fn ring_alarms(daemon: &'static Daemon, bell: Watched) {
    while let Ok(mut ready) = bell.readable().await {
        ready.clear_ready();
        // Only the time of day matters, not how often the timer has fired.
        let _ = rustix::io::read(&bell, &mut [0; 8]);
        // In a task of its own, so that a panic costs one ring and not all later ones.
        let _ = tokio::spawn(async { daemon.state().ring(Timestamp::now()) }).await;
    }
}
