//! Taking in what the directory says about the users who have a session.

use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::engine::Uid;
use rbac_directory::{LookupError, Member, Person, ResolvedIdentity};

use super::State;
use super::user::User;
use crate::audit::{Event, Rule};

impl State {
    pub fn resolved(&self, uid: Uid) -> Option<&ResolvedIdentity> {
        self.users.get(&uid).map(|user| &user.resolved)
    }

    pub fn member(&self, uid: Uid) -> Option<Arc<Member>> {
        self.users.get(&uid)?.member.clone()
    }

    /// Everyone who has a session, with their names.
    pub fn present(&self) -> Vec<(Uid, String)> {
        let named = |(uid, user): (&Uid, &User)| (*uid, user.resolved.identity.name.clone());
        self.users.iter().map(named).collect()
    }

    /// Takes in a look-up of a user who has a session, and says whether their entries changed.
    /// If they did, the caller goes on to [`State::enforce`].
    pub fn learn(&mut self, uid: Uid, found: &Result<Person, LookupError>) -> bool {
        let Some(user) = self.users.get_mut(&uid) else {
            return false;
        };
        let person = match found {
            Ok(person) => person,
            Err(failure) => {
                if user.failure.replace(failure.clone()).is_none() {
                    let event = Event::LookupFailed {
                        message: failure.to_string(),
                    };
                    self.platform
                        .log(event.about(&user.actor()).rule(Rule::Directory));
                }
                return false;
            }
        };
        (user.member, user.failure) = (person.member.clone(), None);
        self.set_identity(person.placement.clone())
    }

    /// Records which policy entries apply to a user, and says whether that is a change.
    pub fn set_identity(&mut self, resolved: ResolvedIdentity) -> bool {
        let uid = resolved.identity.uid;
        let Some(user) = self
            .users
            .get_mut(&uid)
            .filter(|user| user.resolved != resolved)
        else {
            return false;
        };
        user.resolved = resolved.clone();
        self.engine.set_identity(resolved.identity.clone());
        for id in self.engine.sessions_of(uid).collect::<Vec<_>>() {
            if let Some(session) = self.sessions.get_mut(&id) {
                session.resolved = resolved.clone();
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
            .authorized(&user.resolved.identity, now)
            .suspended;
        for (role, why) in suspended
            .iter()
            .filter(|(role, _)| !user.suspended.contains(*role))
        {
            let record = Event::Suspend {
                message: why.to_string(),
            }
            .about(&user.actor());
            self.platform
                .log(record.role(role.as_str()).rule(why.typed_rule()));
        }
        user.suspended = suspended.into_keys().collect();
    }
}
