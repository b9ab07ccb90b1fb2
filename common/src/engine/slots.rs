//! The limits that activations compete for: dynamic separation (rule 6 in docs/model.md),
//! `max_active_roles` and `max_active`. An activation takes a *slot* in each until it is released.
//!
//! The first two concern one user's sessions, and the third has a running count, so other users'
//! sessions are never visited.

use std::collections::BTreeSet;

use super::permission_index::{RoleClosure, RoleNames};
use super::{Activation, Blocker, Cited, Engine, Refusal, SessionId, Uid};
use crate::policy::{Scope, Separation, SeparationKind, listed};

/// Another activation of the same user, and the roles that it counts as holding.
pub(super) struct Competitor<'a> {
    pub session: SessionId,
    pub activation: &'a Activation,
    pub roles: &'a RoleNames,
}

impl Engine {
    /// Checks that a new activation fits within every limit. Activations that are ending still
    /// count.
    pub(super) fn check_slots(
        &self,
        uid: Uid,
        session: SessionId,
        role: &str,
        closure: &RoleClosure,
    ) -> Result<(), Refusal> {
        let competitors: Vec<_> = (self.sessions_of(uid))
            .flat_map(|session| {
                let competitor = move |activation| Competitor {
                    session,
                    activation,
                    roles: &activation.held,
                };
                self.activations(session).iter().map(competitor)
            })
            .collect();
        self.check_own_sessions(session, role, closure, &competitors)?;
        self.check_max_active(uid, role, closure, |limited| {
            self.holders
                .get(limited)
                .into_iter()
                .flat_map(|holders| holders.keys().copied())
                .collect()
        })
    }

    /// Checks dynamic separation and `max_active_roles` against the user's other activations.
    pub(super) fn check_own_sessions(
        &self,
        session: SessionId,
        role: &str,
        closure: &RoleClosure,
        competitors: &[Competitor],
    ) -> Result<(), Refusal> {
        // A reload can remove a role and its separation sets while the role's processes still run.
        // So an ending activation is also checked against the sets that it started under.
        let ending = competitors
            .iter()
            .filter(|competitor| competitor.activation.ending);
        for set in closure.sets.iter() {
            self.check_set(session, role, closure, set, competitors)?;
        }
        for (competitor, set) in ending.flat_map(|competitor| {
            competitor
                .activation
                .sets_at_start
                .iter()
                .map(move |set| (competitor, set))
        }) {
            if counts_in(set, competitor, session) {
                self.check_set(session, role, closure, set, competitors)?;
            }
        }
        let here = || {
            competitors
                .iter()
                .filter(|competitor| competitor.session == session)
        };
        match &self.policy.settings().max_active_roles {
            Some(limit) if here().count() >= limit.value as usize => Err(Refusal::MaxActiveRoles {
                role: role.to_owned(),
                limit: limit.value,
                at: limit.at.clone(),
                active: here()
                    .map(|competitor| competitor.activation.role.clone())
                    .collect(),
            }),
            _ => Ok(()),
        }
    }

    fn check_set(
        &self,
        session: SessionId,
        role: &str,
        closure: &RoleClosure,
        set: &Separation,
        competitors: &[Competitor],
    ) -> Result<(), Refusal> {
        let (own, others): (Vec<_>, Vec<_>) = set
            .roles
            .iter()
            .map(|member| &member.value)
            .partition(|member| closure.names.contains(*member));
        let in_the_way = (competitors
            .iter()
            .filter(|competitor| counts_in(set, competitor, session)))
        .flat_map(|competitor| {
            others
                .iter()
                .filter(|member| competitor.roles.contains(**member))
                .map(move |member| (competitor, *member))
        });
        let taken: BTreeSet<_> = in_the_way.clone().map(|(_, member)| member).collect();
        if own.is_empty() || own.len() + taken.len() <= set.at_most as usize {
            return Ok(());
        }
        let blockers = in_the_way.map(|(competitor, member)| Blocker {
            member: member.clone(),
            active_role: competitor.activation.role.clone(),
            session: competitor.session,
            label: self
                .sessions
                .get(&competitor.session)
                .map(|session| session.label.clone())
                .unwrap_or_default(),
            ending: competitor.activation.ending,
        });
        Err(Refusal::Separation {
            role: role.to_owned(),
            set: Cited::new(&set.name, &set.at),
            at_most: set.at_most,
            through: own
                .into_iter()
                .filter(|member| *member != role)
                .cloned()
                .collect(),
            blockers: blockers.collect(),
        })
    }

    /// Checks the `max_active` of the role and its juniors. `holders` returns the users who hold a
    /// given role.
    pub(super) fn check_max_active(
        &self,
        uid: Uid,
        role: &str,
        closure: &RoleClosure,
        holders: impl Fn(&str) -> Vec<Uid>,
    ) -> Result<(), Refusal> {
        for bound in self.policy.roles_at(&closure.roles) {
            let Some(limit) = &bound.max_active else {
                continue;
            };
            let holders = holders(&bound.name);
            if holders.len() >= limit.value as usize && !holders.contains(&uid) {
                let name = |uid| {
                    self.identity(uid)
                        .map_or_else(|| format!("uid {uid}"), |user| user.name.clone())
                };
                return Err(Refusal::MaxActive {
                    role: role.to_owned(),
                    by: Cited::new(&bound.name, &limit.at),
                    limit: limit.value,
                    holders: listed(holders.into_iter().map(name)),
                });
            }
        }
        Ok(())
    }

    pub(super) fn take_slots(&mut self, uid: Uid, activation: &Activation) {
        for role in activation.held.iter() {
            if self
                .policy
                .role(role)
                .is_some_and(|role| role.max_active.is_some())
            {
                *self
                    .holders
                    .entry(role.clone())
                    .or_default()
                    .entry(uid)
                    .or_default() += 1;
            }
        }
    }

    pub(super) fn free_slots(&mut self, uid: Uid, activation: &Activation) {
        for role in activation.held.iter() {
            let Some(holders) = self.holders.get_mut(role) else {
                continue;
            };
            if let Some(count @ 2..) = holders.remove(&uid) {
                holders.insert(uid, count - 1);
            }
        }
    }
}

/// Whether `rival` is within the scope of `set`, seen from `session`.
fn counts_in(set: &Separation, competitor: &Competitor, session: SessionId) -> bool {
    set.kind != SeparationKind::Dynamic(Scope::Session) || competitor.session == session
}
