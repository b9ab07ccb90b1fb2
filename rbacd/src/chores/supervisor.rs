//! Seeing a job to its end. Its keeper does the work; this makes sure, should the keeper fail.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::SessionId;
use rustix::process::Signal;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::daemon::{Daemon, on_own_thread};
use crate::keeper::orders;
use crate::offshoot::Offshoot;
use crate::process::cgroup::Cgroup;
use crate::process::{AuditId, Birth, Process, facts, sweep};
use crate::state::records::Job;

/// How long a keeper gets to finish after the grace period.
const LAST_CHANCE: Duration = Duration::from_secs(2);

/// How a job's processes are found.
#[derive(Clone)]
pub struct Marks {
    audit: AuditId,
    keeper: Birth,
    cgroup: Cgroup,
}

impl Marks {
    pub fn of(job: &Job) -> Self {
        Self {
            audit: job.audit,
            keeper: job.keeper,
            cgroup: job.cgroup.clone(),
        }
    }

    /// Ends whatever is left of the job without its keeper's help. Blocks until nothing is.
    pub fn end(&self, grace: Duration) {
        let in_job = |pid| {
            let is_keeper = || {
                Ok::<_, std::io::Error>(
                    pid == self.keeper.pid && facts::stat(pid)?.started == self.keeper.started,
                )
            };
            Ok((facts::audit_id(pid)? == Some(self.audit) && !is_keeper()?).then_some(()))
        };
        sweep::end(in_job, grace, |_| {});
        self.cgroup.remove();
    }
}

pub enum Keeper {
    /// Ours, so that its exit status tells whether it left nothing behind.
    Child(Offshoot),
    /// An earlier daemon's.
    Adopted(Process),
    Gone,
}

impl Keeper {
    fn signal(&self, signal: Signal) {
        match self {
            Self::Child(offshoot) => offshoot.process.signal(signal),
            Self::Adopted(process) => process.signal(signal),
            Self::Gone => {}
        }
    }

    /// Waits for it to exit, and says whether it vouched that the job is gone.
    async fn vouches(&mut self) -> bool {
        match self {
            Self::Child(offshoot) => return offshoot.exit_code().await == Some(0),
            Self::Adopted(process) => process.exited().await,
            Self::Gone => {}
        }
        false
    }
}

pub async fn supervise(
    daemon: &'static Daemon,
    session: SessionId,
    marks: Marks,
    mut keeper: Keeper,
    stop: Arc<Notify>,
) {
    let grace = || daemon.state().engine.policy().settings().grace();
    let (vouched, grace_left) = tokio::select! {
        vouched = keeper.vouches() => (vouched, grace()),
        () = stop.notified() => (end(&mut keeper, &marks, grace()).await, Duration::ZERO),
    };
    let audit = marks.audit;
    // If even the sweep fails, the job's places stay taken.
    if vouched || on_own_thread(move || marks.end(grace_left)).await.is_ok() {
        daemon.state().job_gone(session, audit, Timestamp::now());
    }
}

async fn end(keeper: &mut Keeper, marks: &Marks, grace: Duration) -> bool {
    keeper.signal(orders::END);
    keeper.signal(Signal::CONT);
    if let Ok(vouched) = timeout(grace, keeper.vouches()).await {
        return vouched;
    }
    keeper.signal(orders::KILL);
    marks.cgroup.kill();
    timeout(LAST_CHANCE, keeper.vouches())
        .await
        .unwrap_or_else(|_| {
            keeper.signal(Signal::KILL);
            false
        })
}
