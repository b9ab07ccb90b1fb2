//! The processes of a login that hold its standing groups: ending them, or waiting for them.
//!
//! They have no keeper, so they are found in /proc. All claims that are waiting share one sweep:
//! a thousand logouts, or one revocation in a thousand sessions, must not cost a thousand.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::SessionId;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::sleep;

use crate::audit::{self, Actor};
use crate::daemon::{Daemon, off_loop, on_own_thread};
use crate::process::{AuditId, Birth, Process, facts, hanging, sweep};
use crate::state::records::Sweep;

/// Lets sshd pass on the notice that says why, before it is ended itself.
const NOTICE_TIME: Duration = Duration::from_millis(20);
/// Lets a login that has closed its session finish exiting, and other claims gather.
const SETTLING: Duration = Duration::from_millis(20);
/// So that a process which keeps forking and exiting cannot keep us sweeping.
const BETWEEN_LOOKS: Duration = Duration::from_millis(50);

/// The groups that one activation gave to one login.
#[derive(Clone)]
pub struct Claim {
    pub session: SessionId,
    pub order: u64,
    pub sweep: Sweep,
    pub gids: Vec<u32>,
    pub uid: u32,
    pub leader: Birth,
    pub logged_out: bool,
    pub audit: Option<AuditId>,
    /// For a login that owns its audit session: the users of the su and sudo sessions inside it.
    pub guests: Option<Vec<u32>>,
    /// Under `on_revoke = "log"`: whom, which role and which rule to report the holders under.
    pub spared: Option<(Actor, String, String)>,
}

impl Claim {
    /// Whether a process in the login's audit session holds one of the groups through it.
    ///
    /// The login program counts too: it holds them first, and has yet to fork the user's shell.
    fn is_held_by(&self, pid: i32, credentials: &facts::Credentials) -> io::Result<bool> {
        if !self.gids.iter().any(|gid| credentials.gids.contains(gid)) {
            return Ok(false);
        }
        // Closing the session took them from it; what it holds now is for a later login.
        if self.logged_out && self.is_leader(pid) {
            return Ok(false);
        }
        let is_users = credentials.uids.contains(&self.uid);
        let Some(guests) = &self.guests else {
            let stat = hanging::with_timeout(move || facts::stat(pid))?;
            let is_starting = || self.is_leader(pid) || self.is_leader(stat.parent);
            return Ok(stat.started >= self.leader.started
                && (is_users || (!self.logged_out && is_starting())));
        };
        // Under any uid, as in a user namespace, but that of someone else's su session.
        let is_guests = |uid: &u32| *uid != 0 && credentials.uids.contains(uid);
        Ok(is_users || !guests.iter().any(is_guests))
    }

    fn is_leader(&self, pid: i32) -> bool {
        pid == self.leader.pid
            && hanging::with_timeout(move || facts::stat(pid))
                .is_ok_and(|stat| stat.started == self.leader.started)
    }
}

/// For [`sweep`]: which of `claims` a process holds.
fn holders_of(claims: &[Claim]) -> impl Fn(i32) -> io::Result<Option<Vec<usize>>> {
    let mut by_audit = HashMap::<_, Vec<_>>::new();
    for (index, claim) in claims.iter().enumerate() {
        by_audit
            .entry(claim.audit)
            .or_default()
            .push((index, claim));
    }
    move |pid| {
        let Some(candidates) = by_audit.get(&facts::audit_id(pid)?) else {
            return Ok(None);
        };
        let credentials = hanging::with_timeout(move || facts::credentials(pid))?;
        let mut held = Vec::new();
        for (index, claim) in candidates {
            held.extend(claim.is_held_by(pid, &credentials)?.then_some(*index));
        }
        Ok(Some(held).filter(|held| !held.is_empty()))
    }
}

/// The pids that hold each claim now. Blocks.
pub fn holders(claims: &[Claim]) -> Vec<Vec<i32>> {
    let mut found = vec![std::collections::BTreeSet::new(); claims.len()];
    if !claims.is_empty() {
        sweep::sweep(holders_of(claims), |process, held| {
            for index in held {
                found.get_mut(index).map(|pids| pids.insert(process.pid));
            }
        });
    }
    found.into_iter().map(Vec::from_iter).collect()
}

pub async fn run(
    daemon: &'static Daemon,
    mut claims: UnboundedReceiver<Claim>,
    again: UnboundedSender<Claim>,
) {
    let (to_await, awaited) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(await_holders(daemon, awaited, again));
    let mut batch = Vec::new();
    while claims.recv_many(&mut batch, usize::MAX).await > 0 {
        // Everything that one event claimed is on its way here.
        tokio::task::yield_now().await;
        batch.extend(std::iter::from_fn(|| claims.try_recv().ok()));
        let (ending, waiting): (Vec<_>, _) =
            batch.drain(..).partition(|claim| claim.sweep == Sweep::End);
        waiting
            .into_iter()
            .for_each(|claim| drop(to_await.send(claim)));
        if !ending.is_empty() {
            tokio::spawn(end_holders(daemon, ending));
        }
    }
}

async fn end_holders(daemon: &'static Daemon, claims: Vec<Claim>) {
    let grace = daemon.state().engine.policy().settings().grace();
    let ended = on_own_thread(move || {
        sweep::end(holders_of(&claims), grace, |_| {
            std::thread::sleep(NOTICE_TIME)
        });
        claims
    });
    for claim in ended.await.unwrap_or_default() {
        daemon
            .state()
            .login_swept(claim.session, claim.order, Timestamp::now());
    }
}

async fn await_holders(
    daemon: &'static Daemon,
    mut claims: UnboundedReceiver<Claim>,
    again: UnboundedSender<Claim>,
) {
    while let Some(first) = claims.recv().await {
        sleep(SETTLING).await;
        let batch: Vec<_> = [first]
            .into_iter()
            .chain(std::iter::from_fn(|| claims.try_recv().ok()))
            .collect();
        let Ok((counted, certain)) = off_loop(|| count(batch)).await else {
            continue;
        };
        for (claim, holder) in counted {
            if holder.is_none() && certain {
                daemon
                    .state()
                    .login_swept(claim.session, claim.order, Timestamp::now());
                continue;
            }
            let again = again.clone();
            tokio::spawn(async move {
                if let Some(holder) = holder {
                    holder.exited().await;
                }
                sleep(BETWEEN_LOOKS).await;
                drop(again.send(claim));
            });
        }
    }
}

/// Gives each claim with its first holder, and whether it is certain that the others have none.
fn count(claims: Vec<Claim>) -> (Vec<(Claim, Option<Process>)>, bool) {
    let mut found = vec![(None, std::collections::BTreeSet::new()); claims.len()];
    let certain = sweep::sweep(holders_of(&claims), |process, held| {
        for index in held {
            if let Some((first, pids)) = found.get_mut(index) {
                pids.insert(process.pid);
                first.get_or_insert_with(|| process.clone());
            }
        }
    });
    let counted = claims
        .into_iter()
        .zip(found)
        .map(|(mut claim, (first, pids))| {
            if let Some((actor, role, rule)) = claim.spared.take().filter(|_| !pids.is_empty()) {
                let pids: Vec<String> = pids.iter().map(i32::to_string).collect();
                audit::line("would-end", &actor, Some(&role), Some(&rule))
                    .with("pids", pids.join(","))
                    .warning();
            }
            (claim, first)
        });
    (counted.collect(), certain)
}
