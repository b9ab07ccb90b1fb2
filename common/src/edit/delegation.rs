//! Rule 7 in docs/model.md: which changes a session's effective administrative roles allow.
//!
//! A delegate may make no change that would give them more access. Any change that no `can_assign`
//! or `can_grant` covers is left to root.

use jiff::Timestamp;

use super::error::{EditError, refuse};
use super::{Change, Holder};
use crate::engine::{Engine, Identity, Rule, SessionId, Suspension, Uid};
use crate::permission::Permission;
use crate::policy::{Role, listed};
use crate::spelling::shell_word;

/// Someone other than root who asks for a change.
#[derive(Clone, Copy)]
pub struct Delegate<'a> {
    pub engine: &'a Engine,
    pub session: SessionId,
    /// What the directory says about them now.
    pub identity: &'a Identity,
    pub now: Timestamp,
}

impl Delegate<'_> {
    /// Whether they may make `change`, and if so by which rule. `subject` is the uid of the user
    /// whom it names, if the host knows that name.
    pub fn authorize(&self, change: &Change, subject: Option<Uid>) -> Result<Rule, EditError> {
        let rule = self.find_rule(change)?;
        let own = self.engine.authorized(self.identity, self.now);
        let is_self = subject == Some(self.identity.uid);
        let waits_for_slot_of = |role: &str| {
            let freed = self.engine.policy().with_juniors([role]);
            freed.iter().any(|freed| {
                matches!(
                    own.suspended.get(&freed.name),
                    Some(Suspension::MaxMembers { .. })
                )
            })
        };
        match change {
            Change::Assign { holder, .. } if subject.is_none() => refuse(
                Rule::DelegationUnknownUser,
                format!("this host knows no user `{holder}`; check the spelling, or ask root"),
            ),
            Change::Assign { role, .. } if is_self => refuse(
                Rule::DelegationSelf,
                format!("you cannot assign {role} to yourself; ask another administrator"),
            ),
            Change::Assign { role, .. } => self.check_juniors(role).map(|()| rule),
            // Two roles that break a static separation are both suspended, so giving up one would
            // let the delegate use the other.
            Change::Deassign { .. } if is_self && !own.suspended.is_empty() => refuse(
                Rule::DelegationSelf,
                "you cannot change your own roles while one of them is suspended; \
                 ask another administrator"
                    .to_owned(),
            ),
            Change::Deassign { role, .. } if waits_for_slot_of(role) => refuse(
                Rule::DelegationSelf,
                format!(
                    "you are waiting for a place under max_members, which taking {role} from someone would free; ask another administrator"
                ),
            ),
            Change::Grant { role, .. }
                if own.roles.contains(role) || own.suspended.contains_key(role) =>
            {
                let message = format!(
                    "you cannot grant to {role}, which you hold yourself; ask another administrator"
                );
                refuse(Rule::DelegationOwnRole, message)
            }
            _ => Ok(rule),
        }
    }

    /// The first half of [`Self::authorize`], which needs no look-up of the user whom the change
    /// names: finds the `can_assign` or `can_grant` that covers the change.
    pub fn find_rule(&self, change: &Change) -> Result<Rule, EditError> {
        match change {
            Change::Assign { holder, role, .. } | Change::Deassign { holder, role } => {
                if let Holder::Group(_) = holder {
                    let message = "only root may change the roles of a group; name a user";
                    return refuse(Rule::DelegationGroup, message.to_owned());
                }
                self.find_admin_role("can_assign", role, Rule::NoCanAssign, |admin| {
                    admin.can_assign.iter().any(|listed| listed.value == *role)
                })
                .map(Rule::CanAssign)
            }
            Change::Grant { role, permission } | Change::Ungrant { role, permission } => {
                let what = format!("{permission} for {role}");
                self.find_admin_role("can_grant", &what, Rule::NoCanGrant, |admin| {
                    may_grant(admin, role, permission)
                })
                .map(Rule::CanGrant)
            }
            _ => refuse(
                Rule::RootOnly,
                "only root may add or delete users and roles, or change containment and separation"
                    .to_owned(),
            ),
        }
    }

    /// The name of an effective role that `allows` accepts. If there is none, refuses with
    /// `refusal`, and names an authorized role that would do. `key` and `what` are for that
    /// message.
    fn find_admin_role(
        &self,
        key: &str,
        what: &str,
        refusal: Rule,
        allows: impl Fn(&Role) -> bool,
    ) -> Result<String, EditError> {
        let allows = |name: &&str| self.engine.policy().role(name).is_some_and(&allows);
        if let Some(admin) = self.engine.effective(self.session).into_iter().find(allows) {
            return Ok(admin.to_owned());
        }
        let authorized = self.engine.authorized(self.identity, self.now).roles;
        let help = match authorized.iter().map(String::as_str).find(allows) {
            Some(admin) => format!("run `rbacctl assume-role {}` first", shell_word(admin)),
            None => "ask root, or an administrator who has it".to_owned(),
        };
        let message = format!("no active role of yours has {what} in its {key}; {help}");
        refuse(refusal, message)
    }

    fn check_juniors(&self, role: &str) -> Result<(), EditError> {
        let allowed = self.engine.powers(self.session).can_assign;
        let handed_out = self.engine.policy().with_juniors([role]);
        let names = handed_out.iter().map(|role| role.name.as_str());
        let outside = listed(names.filter(|name| !allowed.contains(name)));
        if outside.is_empty() {
            return Ok(());
        }
        let message =
            format!("{role} contains {outside}, which your can_assign does not list; ask root");
        refuse(Rule::DelegationContainment, message)
    }
}

fn may_grant(admin: &Role, role: &str, permission: &Permission) -> bool {
    let entries = admin.can_grant.iter().filter(|to| to.role.value == role);
    let mut allowed = entries.flat_map(|entry| &entry.permissions);
    allowed.any(|wide| wide.value.covers(permission))
}
