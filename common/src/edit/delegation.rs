//! Rule 7: which changes the effective administrative roles of a session allow.
//!
//! A delegate never gains by their own change. Whatever is not plainly delegated is root's.

use jiff::Timestamp;

use super::{Change, Holder, Rejection, refuse};
use crate::engine::{Engine, Identity, SessionId, Suspension, Uid};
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
    pub fn permit(&self, change: &Change, subject: Option<Uid>) -> Result<String, Rejection> {
        let rule = self.power_for(change)?;
        let own = self.engine.authorized(self.identity, self.now);
        let is_self = subject == Some(self.identity.uid);
        let awaits_place_in = |role: &str| {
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
                "delegation:unknown-user",
                format!("this host knows no user `{holder}`; check the spelling, or ask root"),
            ),
            Change::Assign { role, .. } if is_self => refuse(
                "delegation:self",
                format!("you cannot assign {role} to yourself; ask another administrator"),
            ),
            Change::Assign { role, .. } => self.check_juniors(role).map(|()| rule),
            // Giving up one side of a clash would free the other.
            Change::Deassign { .. } if is_self && !own.suspended.is_empty() => refuse(
                "delegation:self",
                "you cannot change your own roles while one of them is suspended; \
                 ask another administrator"
                    .to_owned(),
            ),
            Change::Deassign { role, .. } if awaits_place_in(role) => refuse(
                "delegation:self",
                format!("you are waiting for a place that {role} takes; ask another administrator"),
            ),
            Change::Grant { role, .. }
                if own.roles.contains(role) || own.suspended.contains_key(role) =>
            {
                let message = format!(
                    "you cannot grant to {role}, which you hold yourself; ask another administrator"
                );
                refuse("delegation:own-role", message)
            }
            _ => Ok(rule),
        }
    }

    /// The part of [`Self::permit`] that needs no look-up: whether a role lists the change at all.
    pub fn power_for(&self, change: &Change) -> Result<String, Rejection> {
        match change {
            Change::Assign { holder, role, .. } | Change::Deassign { holder, role } => {
                if let Holder::Group(_) = holder {
                    let message = "only root may change the roles of a group; name a user";
                    return refuse("delegation:group", message.to_owned());
                }
                self.power("can_assign", role, |admin| {
                    admin.can_assign.iter().any(|listed| listed.value == *role)
                })
            }
            Change::Grant { role, permission } | Change::Ungrant { role, permission } => {
                let what = format!("{permission} for {role}");
                self.power("can_grant", &what, |admin| {
                    may_grant(admin, role, permission)
                })
            }
            _ => refuse(
                "root-only",
                "only root may add or delete users and roles, or change containment and separation"
                    .to_owned(),
            ),
        }
    }

    /// Cites the effective role that `allows`, or says which role to activate.
    fn power(
        &self,
        key: &str,
        what: &str,
        allows: impl Fn(&Role) -> bool,
    ) -> Result<String, Rejection> {
        let allows = |name: &&str| self.engine.policy().role(name).is_some_and(&allows);
        if let Some(admin) = self.engine.effective(self.session).into_iter().find(allows) {
            return Ok(format!("{key}:{admin}"));
        }
        let authorized = self.engine.authorized(self.identity, self.now).roles;
        let help = match authorized.iter().map(String::as_str).find(allows) {
            Some(admin) => format!("run `rbacctl assume-role {}` first", shell_word(admin)),
            None => "ask root, or an administrator who has it".to_owned(),
        };
        let message = format!("no active role of yours has {what} in its {key}; {help}");
        refuse(key, message)
    }

    fn check_juniors(&self, role: &str) -> Result<(), Rejection> {
        let allowed = self.engine.powers(self.session).can_assign;
        let handed_out = self.engine.policy().with_juniors([role]);
        let names = handed_out.iter().map(|role| role.name.as_str());
        let outside = listed(names.filter(|name| !allowed.contains(name)));
        if outside.is_empty() {
            return Ok(());
        }
        let message =
            format!("{role} contains {outside}, which your can_assign does not list; ask root");
        refuse("delegation:containment", message)
    }
}

fn may_grant(admin: &Role, role: &str, permission: &Permission) -> bool {
    let entries = admin.can_grant.iter().filter(|to| to.role.value == role);
    let mut allowed = entries.flat_map(|entry| &entry.permissions);
    allowed.any(|wide| wide.value.covers(permission))
}
