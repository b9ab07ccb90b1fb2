//! How a decision names the rule behind it.

use std::fmt;

use crate::policy::Location;

/// The name of a role or separation set, and the location of the key that applies. Displays as
/// `name, file:line`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cited {
    pub name: String,
    pub at: Location,
}

impl Cited {
    pub(super) fn new(name: &str, at: &Location) -> Self {
        Self {
            name: name.to_owned(),
            at: at.clone(),
        }
    }
}

impl fmt::Display for Cited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}", self.name, self.at.file_and_line())
    }
}

/// The rule that refuses an activation, ends one, or decides a change to the policy.
///
/// It displays as the token in the log's `rule=` field, such as `separation:own-books`. Scripts
/// match on those tokens, so a released one never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The process is in no session.
    NoSession,
    /// The user is not known to the host, or to the policy.
    UnknownUser,
    /// The policy has no entry for the group.
    UnknownGroup,
    /// The policy has no such role.
    UnknownRole,
    /// The policy has no such separation set.
    UnknownSeparation,
    /// A reload removed the role while it was active.
    RoleRemoved,
    /// The user is not authorized for the role.
    NotAuthorized,
    /// An earlier activation of the role still has processes.
    StillEnding,
    /// The duration that the user asked for with `--for`.
    For,
    /// The setting `max_active_roles`.
    MaxActiveRoles,
    /// The end date of this role's assignment.
    Until(String),
    /// The `hosts` of this role.
    Hosts(String),
    /// The `hours` of this role.
    Hours(String),
    /// The `max_duration` of this role.
    MaxDuration(String),
    /// The `max_active` of this role.
    MaxActive(String),
    /// The `max_members` of this role.
    MaxMembers(String),
    /// The `requires` of this role.
    Requires(String),
    /// This separation set, static or dynamic.
    Separation(String),
    /// No authorized role grants this PAM service.
    Service(String),
    /// A change would add a role or set that is already defined differently.
    Exists,
    /// A change would delete a role that another role's condition names.
    InUse,
    /// Only root may make the change.
    RootOnly,
    /// The `can_assign` of this administrative role allows the change.
    CanAssign(String),
    /// The `can_grant` of this administrative role allows the change.
    CanGrant(String),
    /// No effective role has a `can_assign` that allows the change.
    NoCanAssign,
    /// No effective role has a `can_grant` that allows the change.
    NoCanGrant,
    /// A delegate named a user whom the host does not know.
    DelegationUnknownUser,
    /// The change would add to the delegate's own authorized roles.
    DelegationSelf,
    /// A delegate tried to grant a permission to a role that they hold.
    DelegationOwnRole,
    /// A delegate tried to change a group's roles.
    DelegationGroup,
    /// The role has a junior that the delegate's `can_assign` does not list.
    DelegationContainment,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSession => f.write_str("no-session"),
            Self::UnknownUser => f.write_str("unknown-user"),
            Self::UnknownGroup => f.write_str("unknown-group"),
            Self::UnknownRole => f.write_str("unknown-role"),
            Self::UnknownSeparation => f.write_str("unknown-separation"),
            Self::RoleRemoved => f.write_str("role-removed"),
            Self::NotAuthorized => f.write_str("not-authorized"),
            Self::StillEnding => f.write_str("still-ending"),
            Self::For => f.write_str("for"),
            Self::MaxActiveRoles => f.write_str("max_active_roles"),
            Self::Until(role) => write!(f, "until:{role}"),
            Self::Hosts(role) => write!(f, "hosts:{role}"),
            Self::Hours(role) => write!(f, "hours:{role}"),
            Self::MaxDuration(role) => write!(f, "max_duration:{role}"),
            Self::MaxActive(role) => write!(f, "max_active:{role}"),
            Self::MaxMembers(role) => write!(f, "max_members:{role}"),
            Self::Requires(role) => write!(f, "requires:{role}"),
            Self::Separation(set) => write!(f, "separation:{set}"),
            Self::Service(service) => write!(f, "service:{service}"),
            Self::Exists => f.write_str("exists"),
            Self::InUse => f.write_str("in-use"),
            Self::RootOnly => f.write_str("root-only"),
            Self::CanAssign(role) => write!(f, "can_assign:{role}"),
            Self::CanGrant(role) => write!(f, "can_grant:{role}"),
            Self::NoCanAssign => f.write_str("can_assign"),
            Self::NoCanGrant => f.write_str("can_grant"),
            Self::DelegationUnknownUser => f.write_str("delegation:unknown-user"),
            Self::DelegationSelf => f.write_str("delegation:self"),
            Self::DelegationOwnRole => f.write_str("delegation:own-role"),
            Self::DelegationGroup => f.write_str("delegation:group"),
            Self::DelegationContainment => f.write_str("delegation:containment"),
        }
    }
}
