//! Which session a process belongs to, from what the kernel attests.
//!
//! A login or a job has an audit session id of its own, which all its descendants keep. su, sudo
//! and logins in containers get none: their sessions are guests, known by their leader's ancestry.
//! The uid must agree in either case, and the login uid, which can be forged, is never asked.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

use rbac_common::engine::SessionId;

use super::State;
use super::records::Session;
use crate::process::{AuditId, Birth, Seen, facts};

/// Each is a read of /proc, which the caller can make us do.
const MOST_ANCESTORS: usize = 64;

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
    /// The place of a process that acts as `uid`. A `run_as` command stands in its caller's session.
    pub fn locate(&self, uid: u32, process: &Seen) -> Option<Place> {
        let owner = process.audit.and_then(|audit| self.index.owner(audit));
        let has_guests = self.index.guests(process.audit).next().is_some();
        let by_ancestry = (has_guests || owner.is_none()).then(|| self.by_ancestry(uid, process));
        by_ancestry.flatten().or(owner.filter(|place| {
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

    fn by_ancestry(&self, uid: u32, process: &Seen) -> Option<Place> {
        let mut birth = process.birth;
        let mut stat = facts::stat(birth.pid)
            .ok()
            .filter(|s| s.started == birth.started)?;
        for _ in 0..MOST_ANCESTORS {
            let led = self.index.leaders.get(&birth).into_iter().flatten().rev();
            let mut led = led.filter_map(|id| self.sessions.get(id));
            if let Some(session) = led.find(|session| session.uid().0 == uid && !session.logged_out)
            {
                // A login in between, through a service without pam_rbac, is not part of this one.
                let is_same_login = facts::audit_id(birth.pid).ok()? == process.audit;
                return is_same_login.then_some(Place {
                    session: session.id,
                    job: None,
                });
            }
            // A parent younger than its child is a stranger who has taken the parent's pid.
            let parent = facts::stat(stat.parent)
                .ok()
                .filter(|p| p.started <= stat.started)?;
            (birth, stat) = (
                Birth {
                    pid: stat.parent,
                    started: parent.started,
                },
                parent,
            );
        }
        None
    }
}
