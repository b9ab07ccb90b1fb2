//! Indexes from audit session ids and leader processes to sessions.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use rbac_common::engine::SessionId;

use super::records::Session;
use crate::process::{AuditId, ProcessKey};

/// The session that a process belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionRef {
    pub session: SessionId,
    /// The job that it is part of.
    pub job: Option<AuditId>,
}

#[derive(Default)]
pub struct Index {
    /// Logins and jobs that have an audit session to themselves.
    owners: HashMap<AuditId, SessionRef>,
    /// Sessions inside an audit session that is not theirs, as those of su and sudo are.
    guests: HashMap<Option<AuditId>, BTreeSet<SessionId>>,
    pub leaders: HashMap<ProcessKey, BTreeSet<SessionId>>,
}

fn remove<K: Eq + Hash>(map: &mut HashMap<K, BTreeSet<SessionId>>, key: &K, id: SessionId) {
    if map
        .get_mut(key)
        .is_some_and(|ids| ids.remove(&id) && ids.is_empty())
    {
        map.remove(key);
    }
}

impl Index {
    pub fn add_login(&mut self, session: &Session) {
        self.leaders
            .entry(session.leader)
            .or_default()
            .insert(session.id);
        match session.audit.filter(|_| session.owns_audit) {
            Some(audit) => drop(self.owners.insert(
                audit,
                SessionRef {
                    session: session.id,
                    job: None,
                },
            )),
            None => drop(
                self.guests
                    .entry(session.audit)
                    .or_default()
                    .insert(session.id),
            ),
        }
    }

    pub fn remove_login(&mut self, session: &Session) {
        remove(&mut self.leaders, &session.leader, session.id);
        match session.audit.filter(|_| session.owns_audit) {
            Some(audit) => drop(self.owners.remove(&audit)),
            None => remove(&mut self.guests, &session.audit, session.id),
        }
    }

    pub fn add_job(&mut self, session: SessionId, job: AuditId) {
        self.owners.insert(
            job,
            SessionRef {
                session,
                job: Some(job),
            },
        );
    }

    pub fn remove_job(&mut self, job: AuditId) {
        self.owners.remove(&job);
    }

    pub fn owner(&self, audit: AuditId) -> Option<SessionRef> {
        self.owners.get(&audit).copied()
    }

    pub fn guests(&self, audit: Option<AuditId>) -> impl Iterator<Item = SessionId> {
        self.guests.get(&audit).into_iter().flatten().copied()
    }
}
