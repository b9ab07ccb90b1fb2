//! Applies a change to a draft, then compiles and checks the result.

use std::sync::Arc;

use super::Change;
use super::draft::{Draft, Situation};
use super::error::{EditError, refuse};
use crate::engine::{Engine, Suspension};
use crate::policy::{Policy, Sources};

/// The result of a change that is valid.
#[derive(Debug)]
pub struct Outcome {
    /// The new files and the policy compiled from them, or `None` if nothing needs to change.
    pub edited: Option<(Sources, Arc<Policy>)>,
    /// Side effects that the administrator might not expect. They can quote the caller's input
    /// unescaped.
    pub notices: Vec<String>,
}

impl Draft<'_> {
    fn make(&mut self, change: &Change) -> Result<(), EditError> {
        match change {
            Change::AddUser { user } => self.add_user(user),
            Change::DeleteUser { user } => self.delete_user(user),
            Change::Assign {
                holder,
                role,
                until,
                default,
            } => self.assign(holder, role, until.as_deref(), *default),
            Change::Deassign { holder, role } => self.deassign(holder, role),
            Change::Grant { role, permission } => self.grant(role, permission),
            Change::Ungrant { role, permission } => self.ungrant(role, permission),
            Change::AddRole {
                role,
                admin,
                description,
                juniors,
                seniors,
            } => self.add_role(role, *admin, description.as_deref(), juniors, seniors),
            Change::DeleteRole { role } => self.delete_role(role),
            Change::AddInheritance { senior, junior } => self.add_inheritance(senior, junior),
            Change::DeleteInheritance { senior, junior } => self.delete_inheritance(senior, junior),
            Change::CreateSet {
                set,
                kind,
                roles,
                at_most,
            } => self.create_set(set, *kind, roles, *at_most),
            Change::DeleteSet { set } => {
                self.delete_set(set);
                Ok(())
            }
            Change::AddSetMember { set, role } => self.add_set_member(set, role),
            Change::DeleteSetMember { set, role } => self.delete_set_member(set, role),
            Change::SetAtMost { set, at_most } => self.set_at_most(set, *at_most),
        }
    }

    /// Refuses what is valid as text, but breaks a constraint for someone through their groups.
    fn check_users(&mut self, change: &Change, policy: &Arc<Policy>) -> Result<(), EditError> {
        let Situation { host, now, .. } = self.from;
        let [old, new] = [self.from.policy, policy].map(|p| Engine::new(p.clone(), host.clone()));
        let others = self.from.everyone.iter().map(|person| (person, person));
        let subject = self.from.subject.zip(self.subject.as_ref());
        for (before, after) in subject.into_iter().chain(others) {
            for (role, why) in new.authorized(after, now).suspended {
                let is_assigned = matches!(change, Change::Assign { .. })
                    && change.user().is_some()
                    && change.role() == Some(&role);
                if !is_assigned && old.authorized(before, now).suspended.contains_key(&role) {
                    continue;
                }
                let name = &after.name;
                if is_assigned || matches!(why, Suspension::StaticClash { .. }) {
                    let message = format!(
                        "{role} would be suspended for {name}: {why} (roles from Unix groups count too)"
                    );
                    return refuse(why.typed_rule(), message);
                }
                if subject.is_some() {
                    self.notices
                        .push(format!("{role} is suspended for {name}: {why}"));
                }
            }
        }
        Ok(())
    }

    /// Adds a notice if the role or permission that was removed is still held in another way.
    fn note_remaining_access(&mut self, change: &Change, policy: &Arc<Policy>) {
        let engine = Engine::new(policy.clone(), self.from.host.clone());
        let held = (self.subject.as_ref())
            .map(|subject| engine.authorized(subject, self.from.now).roles)
            .unwrap_or_default();
        self.notices.push(match change {
            Change::Deassign { holder, role } if held.contains(role) => {
                format!("{holder} still has {role} through a group or a senior role; see `rbacctl review user`")
            }
            Change::DeleteUser { user } if !held.is_empty() => {
                format!("{user} still has {} through groups", crate::policy::listed(held))
            }
            Change::Ungrant { role, permission }
                if policy.permissions_of(role).iter().any(|kept| kept.covers(permission)) =>
            {
                format!("{role} still has {permission} through a junior or a wider permission; see `rbacctl review role`")
            }
            Change::DeleteInheritance { senior, junior }
                if policy.with_juniors([senior.as_str()]).iter().any(|role| role.name == *junior) =>
            {
                format!("{senior} still contains {junior} through another role")
            }
            _ => return,
        });
    }
}

impl Change {
    /// Works out the new text and checks that it is a valid policy. It writes nothing, and does not
    /// check that the caller may make the change: see [`Delegate`](super::Delegate).
    pub fn apply_to(&self, from: Situation) -> Result<Outcome, EditError> {
        let mut draft = Draft {
            from,
            sources: from.sources.clone(),
            subject: from.subject.cloned(),
            notices: Vec::new(),
        };
        draft.make(self)?;
        if draft.sources == *from.sources {
            draft.note_remaining_access(self, from.policy);
            return Ok(Outcome {
                edited: None,
                notices: draft.notices,
            });
        }
        // The daemon refuses an empty policy.toml, which is what an interrupted save leaves behind.
        draft.edit(None, |text| {
            if text.is_empty() {
                text.push_str("version = 1\n");
            }
        });
        let policy = Arc::new(Policy::compile(&draft.sources).map_err(EditError::InvalidPolicy)?);
        draft.check_users(self, &policy)?;
        draft.note_remaining_access(self, &policy);
        Ok(Outcome {
            edited: Some((draft.sources, policy)),
            notices: draft.notices,
        })
    }
}
