//! Finds the activations that the present policy, identities and clock no longer allow.
//!
//! They are admitted again in their original order, each beside only those that were kept. So where
//! a limit is broken the newest goes, and none goes for a place that another is about to free.

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use super::places::Rival;
use super::{Engine, Refusal, SessionId, Uid};

impl Engine {
    /// The active roles that must end, oldest first, each with the reason. Changes nothing.
    pub fn violations(&self, now: Timestamp) -> Vec<(SessionId, String, Refusal)> {
        self.readmit(self.sessions.keys().copied(), now)
    }

    /// The part of [`Self::violations`] that concerns one user.
    pub fn violations_of(&self, uid: Uid, now: Timestamp) -> Vec<(SessionId, String, Refusal)> {
        let overfull = |role: &String| {
            let limit = self
                .policy
                .role(role)
                .and_then(|role| role.max_active.as_ref());
            limit
                .zip(self.holders.get(role))
                .is_some_and(|(limit, holders)| holders.len() > limit.value as usize)
        };
        let mut held = self
            .sessions_of(uid)
            .flat_map(|id| self.active(id))
            .flat_map(|active| active.held.iter());
        // Only an exceeded `max_active` makes one user's fate depend on another's.
        if !held.any(overfull) {
            return self.readmit(self.sessions_of(uid), now);
        }
        let mut all = self.violations(now);
        all.retain(|(session, ..)| self.owner(*session) == Some(uid));
        all
    }

    fn readmit(
        &self,
        sessions: impl Iterator<Item = SessionId>,
        now: Timestamp,
    ) -> Vec<(SessionId, String, Refusal)> {
        let mut activations: Vec<_> = sessions
            .flat_map(|id| self.active(id).map(move |active| (id, active)))
            .collect();
        activations.sort_by_key(|(session, active)| (active.order, *session));
        let mut kept = FxHashMap::<Uid, Vec<Rival>>::default();
        let mut holders = FxHashMap::<&str, Vec<Uid>>::default();
        let mut violations = Vec::new();
        for (session, activation) in activations {
            let role = &activation.role;
            let admitted = self.identity_in(session).and_then(|identity| {
                let tenure = activation
                    .tenure(identity)
                    .ok_or_else(|| Refusal::RoleRemoved { role: role.clone() })?;
                self.check_tenure(&tenure, now)?;
                let rivals = kept.get(&identity.uid).map_or(&[][..], Vec::as_slice);
                self.check_among_own(session, role, tenure.footprint, rivals)?;
                let holders = |limited: &str| holders.get(limited).cloned().unwrap_or_default();
                self.check_max_active(identity.uid, role, tenure.footprint, holders)?;
                Ok((identity.uid, tenure.footprint))
            });
            match admitted {
                Ok((uid, footprint)) => {
                    kept.entry(uid).or_default().push(Rival {
                        session,
                        activation,
                        roles: &footprint.names,
                    });
                    for limited in self
                        .policy
                        .roles_at(&footprint.roles)
                        .filter(|role| role.max_active.is_some())
                    {
                        let holders = holders.entry(&limited.name).or_default();
                        if !holders.contains(&uid) {
                            holders.push(uid);
                        }
                    }
                }
                Err(reason) => violations.push((session, role.clone(), reason)),
            }
        }
        violations
    }
}
