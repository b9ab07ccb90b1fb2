//! Keeping a login alive when its standing role changes and the user is still entitled to its groups.
//!
//! A process cannot give a group back, so ending a standing role ends the login. Before that, we look
//! for *heirs*: standing roles that the login has, or that a new login would get, and that give the
//! same groups. They take the groups over, so that revoking one of them later ends the login.
//!
//! This works on a session and an engine that are passed in, so that a plan can run it on copies.

use std::collections::BTreeSet;

use jiff::Timestamp;
use rbac_common::engine::{Engine, SessionId};
use rbac_common::policy::Policy;

use super::records::{ActivationRecord, Job, Session};
use super::revocations::{Revocation, Target};
use super::{ActivationRequest, State};
use crate::audit::{Event, Rule};

/// What a handover depends on, besides the session and the engine.
pub struct Circumstances<'a> {
    /// The previous policy, if it has just changed.
    pub earlier: Option<&'a Policy>,
    /// The groups that the directory itself gives the user.
    pub own_gids: &'a [u32],
    pub booted: Timestamp,
    pub now: Timestamp,
}

/// What a handover has done, for the log.
pub struct Handover {
    activated: Vec<String>,
    /// The role's new name, if the policy has renamed it.
    renamed: Option<String>,
}

/// Passes the groups and jobs of the standing `role` to its heirs. Changes nothing, and gives `None`,
/// if a group has no heir.
///
/// Afterwards a role that has been renamed is gone, and a role that the user has lost can end without
/// the login.
pub fn hand_over(
    engine: &mut Engine,
    session: &mut Session,
    role: &str,
    facts: &Circumstances,
) -> Option<Handover> {
    let policy = engine.policy().clone();
    let old = session.activation(role).filter(|old| old.standing)?;
    let mut held = old.named_gids()?;
    held.retain(|_, gid| !facts.own_gids.contains(gid));
    let candidates = candidates(engine, session, facts.now);
    let renamed = new_name(role, &candidates, &policy, facts.earlier).cloned();
    let successor = (renamed.clone()).or_else(|| candidates.get(role).cloned());

    // A job that was started for the role ends with it. The others go on, with all its groups.
    let goes_on = |job: &Job| {
        job.ending.is_none()
            && job.roles.iter().any(|held| held == role)
            && (successor.is_some() || job.roles.first().is_some_and(|first| first != role))
    };
    let uid = session.uid().0;
    let mut needed: BTreeSet<String> = held.keys().cloned().collect();
    if (session.jobs.iter()).any(|job| goes_on(job) && job.uid == uid) {
        needed.extend(old.groups.iter().cloned());
    }
    let share = |heir: &String| -> BTreeSet<String> {
        let groups = policy.groups_of(heir).into_iter().map(str::to_owned);
        groups.filter(|group| needed.contains(group)).collect()
    };
    let others = (candidates.iter())
        .filter(|heir| Some(*heir) != successor.as_ref() && !share(heir).is_empty());
    let heirs: Vec<String> = successor.iter().chain(others).cloned().collect();
    if heirs.iter().flat_map(share).collect::<BTreeSet<_>>() != needed {
        return None;
    }

    let old = session.activation_mut(role)?;
    old.set_login_groups(Default::default());
    if successor.is_some() {
        old.groups.clear();
    }
    let mut activated = Vec::new();
    for heir in &heirs {
        if session.activation(heir).is_none() {
            let record = activate(engine, session.id, heir, facts);
            session.activations.push(record);
            activated.push(heir.clone());
        }
        if let Some(record) = session.activation_mut(heir) {
            let mut groups = record.named_gids().unwrap_or_default();
            let share = share(heir);
            let inherited = held.iter().filter(|(group, _)| share.contains(*group));
            groups.extend(inherited.map(|(group, gid)| (group.clone(), *gid)));
            record.set_login_groups(groups);
            record.groups.extend(share);
            (record.standing, record.transient, record.sweep) = (true, false, None);
        }
    }
    for job in session.jobs.iter_mut().filter(|job| goes_on(job)) {
        // A command that runs as another user has none of the groups.
        let count = if job.uid == uid { heirs.len() } else { 1 };
        let replace = |held: String| match held == role {
            true => heirs.iter().take(count).cloned().collect(),
            false => vec![held],
        };
        let mut seen = BTreeSet::new();
        let roles = std::mem::take(&mut job.roles).into_iter().flat_map(replace);
        job.roles = roles.filter(|held| seen.insert(held.clone())).collect();
    }
    let is_replaced = renamed.is_some() && session.jobs_holding(role).next().is_none();
    if is_replaced {
        engine.release(session.id, role);
        session.activations.retain(|record| record.role != role);
    }
    Some(Handover {
        activated,
        renamed: renamed.filter(|_| is_replaced),
    })
}

/// The roles that could be standing in this session under the engine's policy.
fn candidates(engine: &Engine, session: &Session, now: Timestamp) -> BTreeSet<String> {
    let standing = session.active().filter(|record| record.standing);
    let roles = standing.map(|record| record.role.clone());
    let can_inherit = |record: &ActivationRecord| {
        record.ending.is_none() && record.wanted.is_none() && record.named_gids().is_some()
    };
    (roles.chain(session.login_roles(engine, now)))
        .filter(|role| {
            engine.policy().is_standing(role)
                && session.activation(role).is_none_or(can_inherit)
                && engine.terms(session.id, role, now, None).is_ok()
        })
        .collect()
}

/// The name that an edit has given `role`: that of a role which is new in the policy and has the same
/// permissions or, failing that, the same groups.
fn new_name<'c>(
    role: &str,
    candidates: &'c BTreeSet<String>,
    policy: &Policy,
    earlier: Option<&Policy>,
) -> Option<&'c String> {
    let earlier = earlier.filter(|_| policy.role(role).is_none())?;
    let new = || (candidates.iter()).filter(|name| earlier.role(name).is_none());
    let (permissions, groups) = (earlier.permissions_of(role), earlier.groups_of(role));
    let same = new().find(|name| policy.permissions_of(name) == permissions);
    same.or_else(|| new().find(|name| !groups.is_empty() && policy.groups_of(name) == groups))
}

/// Activates a candidate. Standing roles compete for nothing, so the engine has no reason to refuse.
/// If it did, the record would be of an ending role, and the login would end with it.
fn activate(
    engine: &mut Engine,
    id: SessionId,
    role: &str,
    facts: &Circumstances,
) -> ActivationRecord {
    let refusal = engine.activate(id, role, facts.now, None).err();
    ActivationRecord {
        ending: refusal.map(Into::into),
        ..ActivationRecord::new(engine, id, role, facts.booted, facts.now)
    }
}

impl State {
    /// Hands over the standing roles among `revocations` that have heirs. Says whether there was one.
    pub(super) fn hand_over_standing(
        &mut self,
        revocations: &[Revocation],
        earlier: Option<&Policy>,
        now: Timestamp,
    ) -> bool {
        let mut has_changed = false;
        for revocation in revocations {
            let (id, Target::Role(role)) = (revocation.session, &revocation.target) else {
                continue;
            };
            let member = self.engine.owner(id).and_then(|uid| self.member(uid));
            let facts = Circumstances {
                earlier,
                own_gids: member.as_ref().map_or(&[], |member| &member.gids),
                booted: self.booted,
                now,
            };
            let session = self.sessions.get_mut(&id);
            let done = session.and_then(|one| hand_over(&mut self.engine, one, role, &facts));
            let Some(Handover { activated, renamed }) = done else {
                continue;
            };
            has_changed = true;
            if let Some(new) = renamed {
                self.log_old_name(id, role, &new);
            }
            for heir in activated {
                let asked = ActivationRequest::default();
                self.log_activation(id, &heir, Rule::HandedOver, &asked, now);
            }
            self.save_anyway(id);
            self.announce_change(id);
        }
        has_changed
    }

    /// Logs that a session no longer has a role under this name.
    pub(super) fn log_old_name(&self, id: SessionId, old: &str, new: &str) {
        if let Some(session) = self.sessions.get(&id) {
            let message = Some(format!("it goes on as {new}"));
            let record = Event::Drop { by: None, message }.about(&session.actor());
            self.platform.log(record.role(old).rule(Rule::Renamed));
        }
    }
}
