//! Which session a process belongs to, from what the kernel attests.
//!
//! A login or a job has an audit session id of its own, which all its descendants keep. su, sudo
//! and logins in containers get none: their sessions are guests, known by their leader's ancestry.
//! The uid must agree in either case, and the login uid, which can be forged, is never asked.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use rbac_common::engine::{SessionId, Uid};

use super::State;
use super::records::Session;
use crate::process::{AuditId, Birth, Seen};

/// Where a process stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub session: SessionId,
    /// The job that it is part of.
    pub job: Option<AuditId>,
}

#[derive(Default)]
pub struct Index {
    owners: HashMap<AuditId, Place>,
    guests: HashMap<Option<AuditId>, BTreeSet<SessionId>>,
    leaders: HashMap<Birth, BTreeSet<SessionId>>,
}

fn strike<K: Eq + Hash>(map: &mut HashMap<K, BTreeSet<SessionId>>, key: &K, id: SessionId) {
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
                Place {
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
        strike(&mut self.leaders, &session.leader, session.id);
        match session.audit.filter(|_| session.owns_audit) {
            Some(audit) => drop(self.owners.remove(&audit)),
            None => strike(&mut self.guests, &session.audit, session.id),
        }
    }

    pub fn add_job(&mut self, session: SessionId, job: AuditId) {
        self.owners.insert(
            job,
            Place {
                session,
                job: Some(job),
            },
        );
    }

    pub fn remove_job(&mut self, job: AuditId) {
        self.owners.remove(&job);
    }

    pub fn owner(&self, audit: AuditId) -> Option<Place> {
        self.owners.get(&audit).copied()
    }

    pub fn guests(&self, audit: Option<AuditId>) -> impl Iterator<Item = SessionId> {
        self.guests.get(&audit).into_iter().flatten().copied()
    }
}

impl State {
    /// Whether [`State::locate`] needs the lineage of this process.
    pub fn needs_lineage(&self, uid: u32, process: &Seen) -> bool {
        let owner = process.audit.and_then(|audit| self.index.owner(audit));
        let has_guests = self.index.guests(process.audit).next().is_some();
        (has_guests || owner.is_none()) && self.users.contains_key(&Uid(uid))
    }

    /// The place of a process that acts as `uid`. A `run_as` command stands in its caller's session.
    pub fn locate(&self, uid: u32, process: &Seen, lineage: &[Birth]) -> Option<Place> {
        let owner = process.audit.and_then(|audit| self.index.owner(audit));
        self.by_ancestry(uid, lineage).or(owner.filter(|place| {
            self.sessions.get(&place.session).is_some_and(|session| {
                let job = place.job.and_then(|job| session.job(job));
                session.uid().0 == uid || job.is_some_and(|job| job.uid == uid)
            })
        }))
    }

    /// Whether a place found earlier is still there.
    pub fn still_stands(&self, place: Place) -> bool {
        match place.job {
            Some(job) => self.index.owner(job) == Some(place),
            None => self.sessions.contains_key(&place.session),
        }
    }

    fn by_ancestry(&self, uid: u32, lineage: &[Birth]) -> Option<Place> {
        let led = lineage.iter().filter_map(|key| self.index.leaders.get(key));
        let newest_first = led.flat_map(|ids| ids.iter().rev());
        let mut sessions = newest_first.filter_map(|id| self.sessions.get(id));
        let session = sessions.find(|session| session.uid().0 == uid && !session.logged_out)?;
        Some(Place {
            session: session.id,
            job: None,
        })
    }
}
