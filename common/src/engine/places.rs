//! The limits that activations compete for: dynamic separation, `max_active_roles`, `max_active`.
//!
//! The first two concern one user's sessions, and the third has a running count, so other users'
//! sessions are never visited.

use std::collections::BTreeSet;

use super::reach::{Footprint, RoleNames};
use super::{Activation, Blocker, Cited, Engine, Refusal, SessionId, Uid};
use crate::policy::{Scope, Separation, SeparationKind, listed};

/// An activation of the same user, and the roles that it counts as.
pub(super) struct Rival<'a> {
    pub session: SessionId,
    pub activation: &'a Activation,
    pub roles: &'a RoleNames,
}

impl Engine {
    /// Whether there is room for a new activation, beside all that may still hold credentials.
    pub(super) fn check_room(
        &self,
        uid: Uid,
        session: SessionId,
        role: &str,
        footprint: &Footprint,
    ) -> Result<(), Refusal> {
        let rivals: Vec<_> = (self.sessions_of(uid))
            .flat_map(|session| {
                let rival = move |activation| Rival {
                    session,
                    activation,
                    roles: &activation.held,
                };
                self.activations(session).iter().map(rival)
            })
            .collect();
        self.check_among_own(session, role, footprint, &rivals)?;
        self.check_max_active(uid, role, footprint, |limited| {
            self.holders
                .get(limited)
                .into_iter()
                .flat_map(|holders| holders.keys().copied())
                .collect()
        })
    }

    pub(super) fn check_among_own(
        &self,
        session: SessionId,
        role: &str,
        footprint: &Footprint,
        rivals: &[Rival],
    ) -> Result<(), Refusal> {
        // A reload that removes a role removes its sets too, while its processes are yet to end.
        let ending = rivals.iter().filter(|rival| rival.activation.ending);
        for set in footprint.sets.iter() {
            self.check_set(session, role, footprint, set, rivals)?;
        }
        for (rival, set) in ending.flat_map(|rival| {
            rival
                .activation
                .first_sets
                .iter()
                .map(move |set| (rival, set))
        }) {
            if counts_in(set, rival, session) {
                self.check_set(session, role, footprint, set, rivals)?;
            }
        }
        let here = || rivals.iter().filter(|rival| rival.session == session);
        match &self.policy.settings().max_active_roles {
            Some(limit) if here().count() >= limit.value as usize => Err(Refusal::MaxActiveRoles {
                role: role.to_owned(),
                limit: limit.value,
                at: limit.at.clone(),
                active: here().map(|rival| rival.activation.role.clone()).collect(),
            }),
            _ => Ok(()),
        }
    }

    fn check_set(
        &self,
        session: SessionId,
        role: &str,
        footprint: &Footprint,
        set: &Separation,
        rivals: &[Rival],
    ) -> Result<(), Refusal> {
        let (own, others): (Vec<_>, Vec<_>) = set
            .roles
            .iter()
            .map(|member| &member.value)
            .partition(|member| footprint.names.contains(*member));
        let in_the_way =
            (rivals.iter().filter(|rival| counts_in(set, rival, session))).flat_map(|rival| {
                others
                    .iter()
                    .filter(|member| rival.roles.contains(**member))
                    .map(move |member| (rival, *member))
            });
        let taken: BTreeSet<_> = in_the_way.clone().map(|(_, member)| member).collect();
        if own.is_empty() || own.len() + taken.len() <= set.at_most as usize {
            return Ok(());
        }
        let blockers = in_the_way.map(|(rival, member)| Blocker {
            member: member.clone(),
            active_role: rival.activation.role.clone(),
            session: rival.session,
            label: self
                .sessions
                .get(&rival.session)
                .map(|session| session.label.clone())
                .unwrap_or_default(),
            ending: rival.activation.ending,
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

    /// `holders` gives the users who hold a role that has the limit.
    pub(super) fn check_max_active(
        &self,
        uid: Uid,
        role: &str,
        footprint: &Footprint,
        holders: impl Fn(&str) -> Vec<Uid>,
    ) -> Result<(), Refusal> {
        for bound in self.policy.roles_at(&footprint.roles) {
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

    pub(super) fn take_places(&mut self, uid: Uid, activation: &Activation) {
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

    pub(super) fn free_places(&mut self, uid: Uid, activation: &Activation) {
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
fn counts_in(set: &Separation, rival: &Rival, session: SessionId) -> bool {
    set.kind != SeparationKind::Dynamic(Scope::Session) || rival.session == session
}
