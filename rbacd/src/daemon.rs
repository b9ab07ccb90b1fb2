//! Everything that the daemon's tasks share.

use std::sync::{Mutex, MutexGuard, PoisonError};

use rbac_directory::Directory;
use tokio::sync::Notify;

use crate::authenticator::Throttle;
use crate::denial::Denial;
use crate::keeper::handle::Spare;
use crate::limits::Allowances;
use crate::pam::account::Checkers;
use crate::people::Turns;
use crate::policy::InForce;
use crate::service::Peers;
use crate::state::State;

/// Lives as long as the process, so that tasks can borrow it.
pub struct Daemon {
    pub state: Mutex<State>,
    /// Woken when an activation, a job or a request ends or moves on.
    pub changed: Notify,
    /// Woken when the earliest alarm is another.
    pub alarm_moved: Notify,
    /// Woken when another policy comes into force.
    pub reloaded: Notify,
    /// Held across a whole change of policy, so that changes come one at a time.
    pub in_force: tokio::sync::Mutex<InForce>,
    pub directory: Directory,
    pub turns: Turns,
    pub peers: Mutex<Peers>,
    pub allowances: Mutex<Allowances>,
    pub throttle: Mutex<Throttle>,
    pub spare: Spare,
    pub account_checkers: Checkers,
}

/// A panic ends one task. The others carry on with the data as it left it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work`, which may block, on another thread.
pub async fn off_loop<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Denial> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(Denial::fault)
}

/// Like [`off_loop`], for work that a user can drag out: the pool's threads are limited in number.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Denial> {
    let (result, awaited) = tokio::sync::oneshot::channel();
    let work = std::sync::Arc::new(Mutex::new(Some(move || drop(result.send(work())))));
    loop {
        let shared = work.clone();
        let run = move || lock(&shared).take().map(|work| work());
        if std::thread::Builder::new().spawn(run).is_ok() {
            return awaited.await.map_err(Denial::fault);
        }
        // The host is out of tasks, for now.
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
}

impl Daemon {
    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Acts on a step of the clock, and on the deadlines that have passed.
    pub fn catch_up(&self) {
        let (booted, now) = (crate::clock::booted(), jiff::Timestamp::now());
        let mut state = self.state();
        state.follow_clock(booted, now);
        state.ring_if_due(now);
    }

    /// Waits until `outcome` gives something.
    pub async fn until<T>(&self, mut outcome: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(outcome) = outcome(&mut self.state()) {
                return outcome;
            }
            changed.await;
        }
    }
}
