//! Changing the policy: what a [`Change`] does to the text, who may make it, and how it is saved.
//!
//! A change knows nothing of constraints. Its result is compiled like any policy, so whatever the
//! language forbids is refused here in the same words.

mod assignments;
mod change;
mod delegation;
mod encoding;
mod outline;
mod plan;
pub mod reports;
mod splice;
pub mod store;
mod structure;

use std::sync::Arc;

use jiff::Timestamp;

pub use change::{Change, Holder, SetKind};
pub use delegation::Delegate;
pub use encoding::encode_like;
pub use plan::{Side, differences};

use crate::engine::{Engine, Host, Identity, Suspension};
use crate::policy::{Diagnostics, Location, Policy, Role, Sources};
use crate::spelling::Invalid;

/// Why a change is not made. The text may hold names as they were typed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("{message}")]
    Refused {
        /// A short token for the log.
        rule: String,
        message: String,
    },
    #[error("nothing was changed, as the policy would become invalid:\n{0}")]
    InvalidPolicy(Diagnostics),
    #[error(transparent)]
    Usage(#[from] Invalid),
}

fn refuse<T>(rule: impl Into<String>, message: String) -> Result<T, Rejection> {
    let rule = rule.into();
    Err(Rejection::Refused { rule, message })
}

/// What a change starts from.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub sources: &'a Sources,
    /// Compiled from `sources`.
    pub policy: &'a Arc<Policy>,
    pub host: &'a Host,
    pub now: Timestamp,
    /// The user whom the change names, if the host knows them.
    pub subject: Option<&'a Identity>,
    /// For a change that [concerns groups](Change::concerns_groups), everyone who is known.
    pub everyone: &'a [Identity],
}

/// What a change comes to.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if the policy already says so.
    pub edited: Option<(Sources, Arc<Policy>)>,
    /// What the person might not expect. It may hold names as they were typed.
    pub notices: Vec<String>,
}

/// The files while a change is being made to them.
struct Draft<'a> {
    from: Situation<'a>,
    sources: Sources,
    /// The subject, with any entry that the change adds for them.
    subject: Option<Identity>,
    notices: Vec<String>,
}

impl<'a> Draft<'a> {
    /// Edits the file that holds `at`. What is written nowhere yet goes into the first file.
    fn edit(&mut self, at: Option<&Location>, edit: impl FnOnce(&mut String)) {
        let mut files = self.sources.files.iter_mut();
        if let Some(file) = files.find(|file| at.is_none_or(|at| *at.file == file.path)) {
            edit(&mut file.text);
        }
    }

    fn remove_everywhere(&mut self, doomed: splice::Doomed) {
        for file in &mut self.sources.files {
            splice::remove(&mut file.text, doomed);
        }
    }

    fn role(&self, name: &str) -> Result<&'a Role, Rejection> {
        let policy = self.from.policy;
        policy.role(name).map(Ok).unwrap_or_else(|| {
            let help = match policy.suggest_role(name) {
                Some(near) => format!("did you mean `{near}`?"),
                None => "root can add it with `rbacctl role add`".to_owned(),
            };
            refuse("unknown-role", format!("unknown role `{name}`; {help}"))
        })
    }

    fn make(&mut self, change: &Change) -> Result<(), Rejection> {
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
    fn check_people(&mut self, change: &Change, policy: &Arc<Policy>) -> Result<(), Rejection> {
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
                let message = format!("{role} would be suspended for {}: {why}", after.name);
                if is_assigned || matches!(why, Suspension::StaticClash { .. }) {
                    let message = format!("{message} (roles from Unix groups count too)");
                    return refuse(why.rule(), message);
                }
                if subject.is_some() {
                    self.notices.push(message.replacen("would be", "is", 1));
                }
            }
        }
        Ok(())
    }

    /// Says so if what was taken away is still there by another route.
    fn note_remainder(&mut self, change: &Change, policy: &Arc<Policy>) {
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
    /// Works out the new text and checks it. Nothing is written, and nobody's right is checked.
    pub fn apply(&self, from: Situation) -> Result<Outcome, Rejection> {
        let mut draft = Draft {
            from,
            sources: from.sources.clone(),
            subject: from.subject.cloned(),
            notices: Vec::new(),
        };
        draft.make(self)?;
        if draft.sources == *from.sources {
            draft.note_remainder(self, from.policy);
            return Ok(Outcome {
                edited: None,
                notices: draft.notices,
            });
        }
        // An empty main file is taken for an interrupted save.
        draft.edit(None, |text| {
            if text.is_empty() {
                text.push_str("version = 1\n");
            }
        });
        let policy = Arc::new(Policy::compile(&draft.sources).map_err(Rejection::InvalidPolicy)?);
        draft.check_people(self, &policy)?;
        draft.note_remainder(self, &policy);
        Ok(Outcome {
            edited: Some((draft.sources, policy)),
            notices: draft.notices,
        })
    }
}
