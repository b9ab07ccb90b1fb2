//! Switching to another policy, at a reload or after a restart.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::reports::Endings;
use rbac_common::engine::{Host, SessionId, Uid};
use rbac_common::policy::Policy;
use rbac_directory::{LookupError, Person, ResolvedIdentity};

use super::handover::{Circumstances, hand_over};
use super::records::Session;
use super::revocations::{Revocation, Target, revocations};
use super::{Renaming, State};

/// A policy that is not yet in force, and what the directory says about everyone under it.
pub struct PolicyChange {
    pub policy: Arc<Policy>,
    pub host: Host,
    /// A user whose look-up was too slow is missing.
    pub people: HashMap<Uid, Result<Person, LookupError>>,
    /// The gids of the policy's `[group]` entries, for users with no good look-up.
    pub group_ids: Vec<(String, u32)>,
    /// Set if the policy differs from the one in force only by the name of a role.
    pub renaming: Option<Renaming>,
}

impl PolicyChange {
    /// The user's entries in the new policy. Without an answer from the directory, they are worked
    /// out from what it last said, so that moving an assignment to another entry ends nothing.
    pub fn resolved(&self, state: &State, uid: Uid) -> Option<ResolvedIdentity> {
        if let Some(Ok(person)) = self.people.get(&uid) {
            return Some(person.placement.clone());
        }
        let mut resolved = state.resolved(uid)?.clone();
        let identity = &mut resolved.identity;
        if self.policy.user(&identity.name).is_some()
            && !identity.user_entries.contains(&identity.name)
        {
            identity.user_entries.push(identity.name.clone());
        }
        let member = state.member(uid);
        for (group, gid) in &self.group_ids {
            if member
                .as_ref()
                .is_some_and(|member| member.gids.contains(gid))
                && !identity.group_entries.contains(group)
            {
                identity.group_entries.push(group.clone());
            }
        }
        Some(resolved)
    }
}

impl State {
    /// Puts a policy in force, and begins to end what it does not allow.
    pub fn switch_policy(
        &mut self,
        change: &PolicyChange,
        now: Timestamp,
    ) -> (Vec<Revocation>, Endings) {
        let mut earlier = self.engine.policy().clone();
        self.engine.set_host(change.host.clone());
        self.engine.set_policy(change.policy.clone());
        self.policy_problem = None;
        if let Some(renaming) = &change.renaming {
            self.rename(renaming, &earlier, now);
            earlier = change.policy.clone();
        }
        for (uid, _) in self.present() {
            let resolved = change.resolved(self, uid);
            if let Some(found) = change.people.get(&uid) {
                self.learn(uid, found);
            }
            resolved.map(|resolved| self.set_identity(resolved));
        }
        self.enforce(Some(&earlier), None, now)
    }

    /// What [`State::switch_policy`] would end, and the sessions as they would be just before.
    pub fn foresee(
        &self,
        change: &PolicyChange,
        now: Timestamp,
    ) -> (Vec<Revocation>, BTreeMap<SessionId, Session>) {
        let (mut engine, mut sessions) = (self.engine.clone(), self.sessions.clone());
        engine.set_host(change.host.clone());
        engine.set_policy(change.policy.clone());
        for (uid, _) in self.present() {
            if let Some(resolved) = change.resolved(self, uid) {
                engine.set_identity(resolved.identity);
            }
        }
        let earlier = Some(&**self.engine.policy());
        for doomed in revocations(&engine, sessions.values().collect(), earlier, None, now) {
            let (Some(session), Target::Role(role)) =
                (sessions.get_mut(&doomed.session), &doomed.target)
            else {
                continue;
            };
            let member = match change.people.get(&session.uid()) {
                Some(Ok(person)) => person.member.clone(),
                _ => self.member(session.uid()),
            };
            let facts = Circumstances {
                earlier,
                own_gids: member.as_ref().map_or(&[], |member| &member.gids),
                booted: self.booted,
                now,
            };
            hand_over(&mut engine, session, role, &facts);
        }
        let remaining = revocations(&engine, sessions.values().collect(), earlier, None, now);
        (remaining, sessions)
    }
}
