//! Switching to another policy, at a reload or after a restart.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::reports::Endings;
use rbac_common::engine::{Host, Uid};
use rbac_common::policy::Policy;
use rbac_directory::{LookupError, Person, ResolvedIdentity};

use super::State;
use super::revocations::Revocation;

/// A policy that is not yet in force, and what the directory says about everyone under it.
pub struct PolicyChange {
    pub policy: Arc<Policy>,
    pub host: Host,
    /// A user whose look-up was too slow is missing.
    pub people: HashMap<Uid, Result<Person, LookupError>>,
    /// The gids of the policy's `[group]` entries, for users with no good look-up.
    pub group_ids: Vec<(String, u32)>,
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
        let earlier = self.engine.policy().clone();
        self.engine.set_host(change.host.clone());
        self.engine.set_policy(change.policy.clone());
        self.policy_problem = None;
        for (uid, _) in self.present() {
            let resolved = change.resolved(self, uid);
            if let Some(found) = change.people.get(&uid) {
                self.learn(uid, found);
            }
            resolved.map(|resolved| self.set_identity(resolved));
        }
        self.enforce(Some(&earlier), None, now)
    }
}
