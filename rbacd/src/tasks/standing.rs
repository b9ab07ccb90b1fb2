//! Ending, or waiting for, the processes of a login that hold its standing groups.
//!
//! After a logout, the same search waits for the user's last process in the login.
//!
//! They have no keeper, so they are found by a sweep of /proc. All searches that are waiting share
//! one sweep: a thousand logouts, or one revocation in a thousand sessions, must not cost a thousand.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::sleep;

use crate::audit::{self, Event};
use crate::daemon::Daemon;
use crate::process::{Process, hanging, procfs, sweep};
use crate::state::effects::StandingGroups;
use crate::state::records::Sweep;
use crate::sync::spawn_thread;

/// Time for sshd to send the user the notice that says why, before sshd itself is ended.
const NOTICE_TIME: Duration = Duration::from_millis(20);
/// Time for a login that has closed its session to finish exiting, and for other searches to join
/// the sweep.
const SETTLING: Duration = Duration::from_millis(20);
/// So that a process which keeps forking and exiting cannot keep us sweeping.
const BETWEEN_LOOKS: Duration = Duration::from_millis(50);

/// How long a sweep waits for one process in /proc. It goes on without it, and a later sweep tries again.
const READ_TIMEOUT: Duration = Duration::from_millis(250);

impl StandingGroups {
    /// Whether a process in the login's audit session holds one of the groups through it.
    ///
    /// The login program counts too: it holds them first, and has yet to fork the user's shell.
    fn is_held_by(&self, pid: i32, credentials: &procfs::Credentials) -> io::Result<bool> {
        if self.sequence.is_none() {
            return Ok(credentials.uids.contains(&self.uid) && !self.is_leader(pid));
        }
        if !self.gids.iter().any(|gid| credentials.gids.contains(gid)) {
            return Ok(false);
        }
        // pam_close_session took the groups from the login program. If it has them now, that is for
        // a later login.
        if self.logged_out && self.is_leader(pid) {
            return Ok(false);
        }
        let is_users = credentials.uids.contains(&self.uid);
        let Some(guests) = &self.guests else {
            let stat = hanging::with_timeout(READ_TIMEOUT, move || procfs::stat(pid))?;
            let is_starting = || self.is_leader(pid) || self.is_leader(stat.parent);
            return Ok(stat.started >= self.leader.started
                && (is_users || (!self.logged_out && is_starting())));
        };
        // The process counts whatever its uid, since a user namespace can change that. The
        // exception is another user's su session inside this login, whose groups are that user's
        // own.
        let is_guests = |uid: &u32| *uid != 0 && credentials.uids.contains(uid);
        Ok(is_users || !guests.iter().any(is_guests))
    }

    fn is_leader(&self, pid: i32) -> bool {
        pid == self.leader.pid
            && hanging::with_timeout(READ_TIMEOUT, move || procfs::stat(pid))
                .is_ok_and(|stat| stat.started == self.leader.started)
    }
}

/// For [`sweep`]: which of `searches` a process holds.
fn holders_of(searches: &[StandingGroups]) -> impl Fn(i32) -> io::Result<Option<Vec<usize>>> {
    let mut by_audit = HashMap::<_, Vec<_>>::new();
    for (index, search) in searches.iter().enumerate() {
        by_audit
            .entry(search.audit)
            .or_default()
            .push((index, search));
    }
    move |pid| {
        let Some(candidates) = by_audit.get(&procfs::audit_id(pid)?) else {
            return Ok(None);
        };
        let credentials = hanging::with_timeout(READ_TIMEOUT, move || procfs::credentials(pid))?;
        let mut held = Vec::new();
        for (index, search) in candidates {
            held.extend(search.is_held_by(pid, &credentials)?.then_some(*index));
        }
        Ok(Some(held).filter(|held| !held.is_empty()))
    }
}

/// For each of `searches`, the pids that hold its groups now. This blocks.
pub fn holders(searches: &[StandingGroups]) -> Vec<Vec<i32>> {
    let mut found = vec![std::collections::BTreeSet::new(); searches.len()];
    if !searches.is_empty() {
        sweep::sweep(holders_of(searches), |process, held| {
            for index in held {
                found.get_mut(index).map(|pids| pids.insert(process.pid));
            }
        });
    }
    found.into_iter().map(Vec::from_iter).collect()
}

pub async fn run(
    daemon: &'static Daemon,
    mut searches: UnboundedReceiver<StandingGroups>,
    again: UnboundedSender<StandingGroups>,
) {
    let (to_await, awaited) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(await_holders(daemon, awaited, again));
    let mut batch = Vec::new();
    while searches.recv_many(&mut batch, usize::MAX).await > 0 {
        // One revocation can start many searches. Let them all arrive, so that they share a sweep.
        tokio::task::yield_now().await;
        batch.extend(std::iter::from_fn(|| searches.try_recv().ok()));
        let (ending, waiting): (Vec<_>, _) = batch
            .drain(..)
            .partition(|search| search.sweep == Sweep::End);
        waiting
            .into_iter()
            .for_each(|search| drop(to_await.send(search)));
        if !ending.is_empty() {
            tokio::spawn(end_holders(daemon, ending));
        }
    }
}

async fn end_holders(daemon: &'static Daemon, searches: Vec<StandingGroups>) {
    let grace = daemon.state().engine.policy().settings().grace();
    let ended = spawn_thread(move || {
        sweep::end(holders_of(&searches), grace, |_| {
            std::thread::sleep(NOTICE_TIME)
        });
        searches
    });
    for search in ended.await.unwrap_or_default() {
        daemon.state().login_swept(&search, Timestamp::now());
    }
}

async fn await_holders(
    daemon: &'static Daemon,
    mut searches: UnboundedReceiver<StandingGroups>,
    again: UnboundedSender<StandingGroups>,
) {
    while let Some(first) = searches.recv().await {
        sleep(SETTLING).await;
        let batch: Vec<_> = [first]
            .into_iter()
            .chain(std::iter::from_fn(|| searches.try_recv().ok()))
            .collect();
        let Ok((counted, certain)) = spawn_thread(|| count(batch)).await else {
            continue;
        };
        for (search, holder) in counted {
            if holder.is_none() && certain {
                daemon.state().login_swept(&search, Timestamp::now());
                continue;
            }
            let again = again.clone();
            tokio::spawn(async move {
                if let Some(holder) = holder {
                    holder.exited().await;
                }
                sleep(BETWEEN_LOOKS).await;
                drop(again.send(search));
            });
        }
    }
}

/// Gives each search with one process that holds its groups, and whether it is certain that those
/// without one have none.
fn count(searches: Vec<StandingGroups>) -> (Vec<(StandingGroups, Option<Process>)>, bool) {
    let mut found = vec![(None, std::collections::BTreeSet::new()); searches.len()];
    let certain = sweep::sweep(holders_of(&searches), |process, held| {
        for index in held {
            if let Some((first, pids)) = found.get_mut(index) {
                pids.insert(process.pid);
                first.get_or_insert_with(|| process.clone());
            }
        }
    });
    let counted = searches
        .into_iter()
        .zip(found)
        .map(|(mut search, (first, pids))| {
            if let Some((actor, role, rule)) = search.spared.take().filter(|_| !pids.is_empty()) {
                let event = Event::WouldEnd {
                    job: None,
                    pids: Vec::from_iter(pids),
                    command: None,
                };
                audit::log(event.about(&actor).role(role.as_str()).rule(rule));
            }
            (search, first)
        });
    (counted.collect(), certain)
}
