//! What the directory last said about each user who has a session.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::engine::Uid;
use rbac_directory::{Failure, Member, Person, Placement};

use super::State;
use crate::audit::{self, Actor};

pub struct User {
    pub placement: Placement,
    /// `None` until the first look-up after a restart, and for a deleted account.
    pub member: Option<Arc<Member>>,
    /// Set while look-ups fail: nothing new is activated, and nothing running is ended.
    pub failure: Option<Failure>,
    /// The suspensions that are in the log already.
    suspended: BTreeSet<String>,
    pub jobs: usize,
    pub sessions: usize,
}

impl User {
    pub fn new(placement: Placement) -> Self {
        Self {
            placement,
            member: None,
            failure: None,
            suspended: BTreeSet::new(),
            jobs: 0,
            sessions: 0,
        }
    }

    fn actor(&self) -> Actor {
        let identity = &self.placement.identity;
        Actor {
            user: Some(identity.name.clone()),
            uid: Some(identity.uid.0),
            ..Actor::default()
        }
    }
}

impl State {
    pub fn placement(&self, uid: Uid) -> Option<&Placement> {
        self.users.get(&uid).map(|user| &user.placement)
    }

    pub fn member(&self, uid: Uid) -> Option<Arc<Member>> {
        self.users.get(&uid)?.member.clone()
    }

    /// Everyone who has a session, with their names.
    pub fn present(&self) -> Vec<(Uid, String)> {
        let named = |(uid, user): (&Uid, &User)| (*uid, user.placement.identity.name.clone());
        self.users.iter().map(named).collect()
    }

    /// Takes in a look-up of a user who has a session, and says whether their entries changed.
    /// If they did, the caller goes on to [`State::enforce`].
    pub fn learn(&mut self, uid: Uid, found: &Result<Person, Failure>) -> bool {
        let Some(user) = self.users.get_mut(&uid) else {
            return false;
        };
        let person = match found {
            Ok(person) => person,
            Err(failure) => {
                if user.failure.replace(failure.clone()).is_none() {
                    let line = audit::line("lookup-failed", &user.actor(), None, Some("directory"));
                    line.with("message", failure).error();
                }
                return false;
            }
        };
        (user.member, user.failure) = (person.member.clone(), None);
        self.place_user(person.placement.clone())
    }

    /// Like [`State::learn`], for entries that no look-up has confirmed.
    pub fn place_user(&mut self, placement: Placement) -> bool {
        let uid = placement.identity.uid;
        let Some(user) = self
            .users
            .get_mut(&uid)
            .filter(|user| user.placement != placement)
        else {
            return false;
        };
        user.placement = placement.clone();
        self.engine.set_identity(placement.identity.clone());
        for id in self.engine.sessions_of(uid).collect::<Vec<_>>() {
            if let Some(session) = self.sessions.get_mut(&id) {
                session.placement = placement.clone();
            }
            self.save_anyway(id);
        }
        true
    }

    /// Logs each suspension once, when it begins.
    pub(super) fn log_suspensions(&mut self, uid: Uid, now: Timestamp) {
        let Some(user) = self.users.get_mut(&uid) else {
            return;
        };
        let suspended = self
            .engine
            .authorized(&user.placement.identity, now)
            .suspended;
        for (role, why) in suspended
            .iter()
            .filter(|(role, _)| !user.suspended.contains(*role))
        {
            let line = audit::line("suspend", &user.actor(), Some(role), Some(&why.rule()));
            line.with("message", why).warning();
        }
        user.suspended = suspended.into_keys().collect();
    }
}
