//! Finds the activations that the present policy, identities and clock no longer allow.
//!
//! Activations are checked again from the oldest to the newest, each against only the older ones
//! that passed. So when a limit is exceeded the newest one ends, and none ends because of another
//! that must end anyway.

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use super::slots::Competitor;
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
        // Other users' activations matter only if a `max_active` is exceeded.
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
        let mut kept = FxHashMap::<Uid, Vec<Competitor>>::default();
        let mut holders = FxHashMap::<&str, Vec<Uid>>::default();
        let mut violations = Vec::new();
        for (session, activation) in activations {
            let role = &activation.role;
            let admitted = self.identity_in(session).and_then(|identity| {
                let context = activation
                    .context(identity)
                    .ok_or_else(|| Refusal::RoleRemoved { role: role.clone() })?;
                self.check_conditions(&context, now)?;
                let competitors = kept.get(&identity.uid).map_or(&[][..], Vec::as_slice);
                self.check_own_sessions(session, role, context.closure, competitors)?;
                let holders = |limited: &str| holders.get(limited).cloned().unwrap_or_default();
                self.check_max_active(identity.uid, role, context.closure, holders)?;
                Ok((identity.uid, context.closure))
            });
            match admitted {
                Ok((uid, closure)) => {
                    kept.entry(uid).or_default().push(Competitor {
                        session,
                        activation,
                        roles: &closure.names,
                    });
                    for limited in self
                        .policy
                        .roles_at(&closure.roles)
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
