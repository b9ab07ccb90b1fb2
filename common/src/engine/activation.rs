//! The life of an activation: its terms, its start, and its end in two phases.
//!
//! Between the phases it grants nothing but keeps its places, since its processes may still hold
//! its credentials.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::conditions::Tenure;
use super::reach::{Footprint, Reach, RoleNames};
use super::{Cited, Deadline, Engine, Identity, Refusal, SessionId};
use crate::policy::Separation;

/// One role, activated directly in one session.
#[derive(Clone, Debug)]
pub struct Activation {
    pub role: String,
    pub activated_at: Timestamp,
    /// Rises with each activation on the host, whatever the clock does.
    pub order: u64,
    /// `--for`.
    pub wanted: Option<Duration>,
    /// Between [`Engine::begin_end`] and [`Engine::release`].
    pub ending: bool,
    /// What it grants: nothing once it is ending or its role is gone.
    pub(super) reach: Option<Arc<Reach>>,
    /// Every role that it has made effective, under any policy.
    pub(super) held: Arc<RoleNames>,
    /// The dynamic sets that it counted in when it started.
    pub(super) first_sets: Arc<[Separation]>,
}

impl Activation {
    /// Takes on what the role means under a new policy.
    pub(super) fn follow(&mut self, reach: Option<Arc<Reach>>) {
        if let Some(names) = reach.as_ref().map(|reach| &reach.footprint.names) {
            self.held = if self.held.is_subset(names) {
                names.clone()
            } else {
                Arc::new(self.held.union(names).cloned().collect())
            };
        }
        self.reach = reach;
    }

    pub(super) fn tenure<'a>(&'a self, identity: &'a Identity) -> Option<Tenure<'a>> {
        let footprint = &self.reach.as_ref()?.footprint;
        Some(Tenure {
            identity,
            role: &self.role,
            footprint,
            since: self.activated_at,
            wanted: self.wanted,
        })
    }
}

/// On what terms a role can be activated. Passwords and approvals are for the caller to obtain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    /// Then activating changes nothing, and `deadline` is that of the running activation.
    pub already_active: bool,
    pub deadline: Option<Deadline>,
    /// Whether the role or a junior asks for it.
    pub reauthenticate: bool,
    /// Those of the role and of its juniors. Each must be met.
    pub approvals: Vec<NeededApproval>,
}

/// `count` different people, each with one of the `by` roles effective.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeededApproval {
    /// The role that asks for it.
    pub role: Cited,
    pub by: Vec<String>,
    pub count: u32,
}

impl Engine {
    /// What [`Self::activate`] would answer.
    pub fn terms(
        &self,
        session: SessionId,
        role: &str,
        now: Timestamp,
        wanted: Option<Duration>,
    ) -> Result<Terms, Refusal> {
        let identity = self.identity_in(session)?;
        let number = self
            .policy
            .number(role)
            .ok_or_else(|| Refusal::UnknownRole {
                role: role.chars().take(crate::spelling::MAX_NAME_BYTES).collect(),
                suggestion: self.policy.suggest_role(role).map(str::to_owned),
            })?;
        let footprint = &Footprint::new(&self.policy, number);
        let running = self.activation(session, role);
        let proposed = Tenure {
            identity,
            role,
            footprint,
            since: now,
            wanted,
        };
        // Authorization comes first, so that others learn nothing of who holds the role.
        let deadline = self.check_tenure(
            &running
                .and_then(|active| active.tenure(identity))
                .unwrap_or(proposed),
            now,
        )?;
        if running.is_some_and(|active| active.ending) {
            return Err(Refusal::StillEnding {
                role: role.to_owned(),
            });
        }
        if let Some((wanted, (by, limit))) = wanted.zip(self.max_duration(footprint))
            && wanted > limit
        {
            return Err(Refusal::TooLong {
                role: role.to_owned(),
                by,
                wanted,
                limit,
            });
        }
        if running.is_none() {
            self.check_room(identity.uid, session, role, footprint)?;
        }
        let bound_by = || self.policy.roles_at(&footprint.roles);
        let approvals = bound_by().filter_map(|bound| {
            let approval = bound.approval.as_ref()?;
            let by = approval
                .value
                .by
                .iter()
                .map(|name| name.value.clone())
                .collect();
            Some(NeededApproval {
                role: Cited::new(&bound.name, &approval.at),
                by,
                count: approval.value.count,
            })
        });
        Ok(Terms {
            already_active: running.is_some(),
            deadline,
            reauthenticate: bound_by().any(|bound| bound.reauthenticates()),
            approvals: approvals.collect(),
        })
    }

    /// Checks every rule and, in the same step, makes `role` active.
    pub fn activate(
        &mut self,
        session: SessionId,
        role: &str,
        now: Timestamp,
        wanted: Option<Duration>,
    ) -> Result<Terms, Refusal> {
        let terms = self.terms(session, role, now, wanted)?;
        self.restore(session, role, now, self.next_order, wanted);
        Ok(terms)
    }

    /// Records an activation without any check, as after a restart; [`Self::violations`] then
    /// judges it. Returns false if there is no such session or it has the role already.
    pub fn restore(
        &mut self,
        session: SessionId,
        role: &str,
        activated_at: Timestamp,
        order: u64,
        wanted: Option<Duration>,
    ) -> bool {
        let Some(uid) = self
            .owner(session)
            .filter(|_| self.activation(session, role).is_none())
        else {
            return false;
        };
        let reach = self.reach(role);
        let (held, first_sets) = match &reach {
            Some(reach) => (reach.footprint.names.clone(), reach.footprint.sets.clone()),
            None => (
                Arc::new([role.to_owned()].into_iter().collect()),
                Arc::default(),
            ),
        };
        let activation = Activation {
            role: role.to_owned(),
            activated_at,
            order,
            wanted,
            ending: false,
            reach,
            held,
            first_sets,
        };
        self.take_places(uid, &activation);
        self.next_order = self.next_order.max(order.saturating_add(1));
        if let Some(session) = self.sessions.get_mut(&session) {
            let slot = session
                .activations
                .partition_point(|older| older.order <= order);
            session.activations.insert(slot, activation);
        }
        true
    }

    /// Stops `role` from granting anything, and keeps its places. Returns whether it was active.
    pub fn begin_end(&mut self, session: SessionId, role: &str) -> bool {
        let mut activations = self
            .sessions
            .get_mut(&session)
            .into_iter()
            .flat_map(|session| &mut session.activations);
        let Some(activation) = activations.find(|active| active.role == role && !active.ending)
        else {
            return false;
        };
        activation.ending = true;
        activation.reach = None;
        true
    }

    /// Forgets an activation, ending or not, and frees its places. Returns whether there was one.
    pub fn release(&mut self, session: SessionId, role: &str) -> bool {
        let Some(session) = self.sessions.get_mut(&session) else {
            return false;
        };
        let Some(slot) = session
            .activations
            .iter()
            .position(|active| active.role == role)
        else {
            return false;
        };
        let (uid, activation) = (session.uid, session.activations.remove(slot));
        self.free_places(uid, &activation);
        true
    }

    /// The activations of `session`, oldest first, with those that are ending.
    pub fn activations(&self, session: SessionId) -> &[Activation] {
        self.sessions
            .get(&session)
            .map_or(&[], |session| &session.activations)
    }

    /// The activation of `role` in `session`, ending or not.
    pub fn activation(&self, session: SessionId, role: &str) -> Option<&Activation> {
        self.activations(session)
            .iter()
            .find(|active| active.role == role)
    }

    /// The active roles of `session`, oldest first.
    pub fn active(&self, session: SessionId) -> impl Iterator<Item = &Activation> {
        self.activations(session)
            .iter()
            .filter(|active| !active.ending)
    }
}
