//! The administrative functions of ANSI INCITS 359, as data that rbacctl sends to the daemon.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::permission::Permission;
use crate::policy::listed;

/// Whom a role is assigned to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Holder {
    User(String),
    Group(String),
}

impl Holder {
    /// The keys of its table in the policy: `user` or `group`, and the name.
    pub fn path(&self) -> [&str; 2] {
        match self {
            Self::User(name) => ["user", name],
            Self::Group(name) => ["group", name],
        }
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => f.write_str(name),
            Self::Group(name) => write!(f, "group {name}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetKind {
    Static,
    /// Counted across all of a user's sessions.
    Dynamic,
    DynamicPerSession,
}

/// One change to the policy. Changes are idempotent: making one a second time does nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    AddUser {
        user: String,
    },
    DeleteUser {
        user: String,
    },
    /// Without `until`, the assignment has no end, even if it had one.
    Assign {
        holder: Holder,
        role: String,
        until: Option<String>,
        #[serde(default)]
        default: bool,
    },
    Deassign {
        holder: Holder,
        role: String,
    },
    Grant {
        role: String,
        permission: Permission,
    },
    Ungrant {
        role: String,
        permission: Permission,
    },
    /// With `juniors` it is the standard's AddAscendant, with `seniors` its AddDescendant.
    AddRole {
        role: String,
        #[serde(default)]
        admin: bool,
        description: Option<String>,
        #[serde(default)]
        juniors: Vec<String>,
        #[serde(default)]
        seniors: Vec<String>,
    },
    DeleteRole {
        role: String,
    },
    AddInheritance {
        senior: String,
        junior: String,
    },
    DeleteInheritance {
        senior: String,
        junior: String,
    },
    CreateSet {
        set: String,
        kind: SetKind,
        roles: Vec<String>,
        at_most: u32,
    },
    DeleteSet {
        set: String,
    },
    AddSetMember {
        set: String,
        role: String,
    },
    DeleteSetMember {
        set: String,
        role: String,
    },
    SetAtMost {
        set: String,
        at_most: u32,
    },
}

impl Change {
    /// The user whose entries it changes, who must be looked up first.
    pub fn user(&self) -> Option<&str> {
        match self {
            Self::AddUser { user } | Self::DeleteUser { user } => Some(user),
            Self::Assign { holder, .. } | Self::Deassign { holder, .. } => match holder {
                Holder::User(user) => Some(user),
                Holder::Group(_) => None,
            },
            _ => None,
        }
    }

    /// The role that it is chiefly about.
    pub fn role(&self) -> Option<&str> {
        match self {
            Self::Assign { role, .. }
            | Self::Deassign { role, .. }
            | Self::Grant { role, .. }
            | Self::Ungrant { role, .. }
            | Self::AddRole { role, .. }
            | Self::DeleteRole { role }
            | Self::AddInheritance { senior: role, .. }
            | Self::DeleteInheritance { senior: role, .. }
            | Self::AddSetMember { role, .. }
            | Self::DeleteSetMember { role, .. } => Some(role),
            _ => None,
        }
    }

    /// Whether it could make roles clash for the members of some group.
    pub fn concerns_groups(&self) -> bool {
        match self {
            Self::Assign { holder, .. } => matches!(holder, Holder::Group(_)),
            Self::AddRole { seniors, .. } => !seniors.is_empty(),
            Self::CreateSet { kind, .. } => *kind == SetKind::Static,
            Self::AddInheritance { .. } | Self::AddSetMember { .. } | Self::SetAtMost { .. } => {
                true
            }
            _ => false,
        }
    }
}

/// Describes the state after the change, as in "clerk is assigned to betty". Names are not escaped.
impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AddUser { user } => write!(f, "user {user} has an entry"),
            Self::DeleteUser { user } => write!(f, "user {user} has no entry"),
            Self::Assign {
                holder,
                role,
                until,
                default,
            } => {
                write!(f, "{role} is assigned to {holder}")?;
                f.write_str(if *default { " as a default role" } else { "" })?;
                until.iter().try_for_each(|end| write!(f, " until {end}"))
            }
            Self::Deassign { holder, role } => write!(f, "{role} is not assigned to {holder}"),
            Self::Grant { role, permission } => write!(f, "{role} grants {permission}"),
            Self::Ungrant { role, permission } => write!(f, "{role} does not list {permission}"),
            Self::AddRole {
                role,
                admin,
                juniors,
                seniors,
                ..
            } => {
                let kind = if *admin { "admin_role" } else { "role" };
                write!(f, "{kind} {role} exists")?;
                [("containing", juniors), ("contained by", seniors)]
                    .iter()
                    .filter(|(_, roles)| !roles.is_empty())
                    .try_for_each(|(link, roles)| write!(f, ", {link} {}", listed(*roles)))
            }
            Self::DeleteRole { role } => write!(f, "there is no role {role}"),
            Self::AddInheritance { senior, junior } => write!(f, "{senior} contains {junior}"),
            Self::DeleteInheritance { senior, junior } => {
                write!(f, "{senior} does not directly contain {junior}")
            }
            Self::CreateSet {
                set,
                kind,
                roles,
                at_most,
            } => {
                let (roles, manner) = match kind {
                    SetKind::Static => (listed(roles), "for one user"),
                    SetKind::Dynamic => (listed(roles), "at once"),
                    SetKind::DynamicPerSession => (listed(roles), "in one session"),
                };
                write!(f, "separation {set} allows {at_most} of {roles} {manner}")
            }
            Self::DeleteSet { set } => write!(f, "there is no separation {set}"),
            Self::AddSetMember { set, role } => write!(f, "{role} is in separation {set}"),
            Self::DeleteSetMember { set, role } => write!(f, "{role} is not in separation {set}"),
            Self::SetAtMost { set, at_most } => {
                write!(f, "separation {set} allows {at_most} of its roles")
            }
        }
    }
}
