//! Why a role cannot be, or stay, active. Each refusal names the rule, where it is written and the
//! way out, on one line that is safe for a terminal.

use std::fmt;
use std::time::Duration;

use jiff::civil::DateTime;

use super::{Cited, Deadline, Rule, SessionId, Uid};
use crate::policy::{Location, format_duration, listed};
use crate::spelling::shell_word;
use crate::text::printable;

/// Why an assigned role is not authorized. `by` is the role itself or a junior.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Suspension {
    StaticClash { set: Cited, roles: String },
    Requires { by: Cited, required: String },
    MaxMembers { by: Cited, limit: u32 },
}

impl Suspension {
    /// [`Self::typed_rule`] as the token that the log shows.
    pub fn rule(&self) -> String {
        self.typed_rule().to_string()
    }

    /// The rule behind it.
    pub fn typed_rule(&self) -> Rule {
        match self {
            Self::StaticClash { set, .. } => Rule::Separation(set.name.clone()),
            Self::Requires { by, .. } => Rule::Requires(by.name.clone()),
            Self::MaxMembers { by, .. } => Rule::MaxMembers(by.name.clone()),
        }
    }
}

impl fmt::Display for Suspension {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&match self {
            Self::StaticClash { set, roles } => {
                format!("one person may not have {roles} (separation {set}); ask an administrator to take one away")
            }
            Self::Requires { by, required } => {
                format!("it needs authorization for {required} (requires of {by}); ask an administrator for that role")
            }
            Self::MaxMembers { by, limit } => format!(
                "all places are taken (max_members {limit} of {by}); ask an administrator to assign it by name or raise the limit"
            ),
        }))
    }
}

/// An activation of the same user that counts toward a dynamic separation set, and so blocks a new
/// one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blocker {
    /// The role of the set, which is `active_role` or its junior.
    pub member: String,
    pub active_role: String,
    pub session: SessionId,
    pub label: String,
    pub ending: bool,
}

impl Blocker {
    fn describe(&self) -> String {
        let Self {
            member,
            active_role,
            session,
            label,
            ending,
        } = self;
        let state = if *ending { "still ending" } else { "active" };
        let through = if member == active_role {
            String::new()
        } else {
            format!(" through {active_role}")
        };
        let on = if label.is_empty() { "" } else { " on " };
        format!("{member}, {state}{through} in your session {session}{on}{label}")
    }
}

/// Why the engine refuses. In each variant, `role` is the role that was asked for, and `by` is the
/// role whose rule refuses it: the same role, or a junior.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoSession,
    /// The engine was given no identity for the session's user.
    UnknownUser {
        uid: Uid,
    },
    UnknownRole {
        role: String,
        suggestion: Option<String>,
    },
    RoleRemoved {
        role: String,
    },
    NotAuthorized {
        role: String,
        user: String,
    },
    AssignmentEnded {
        role: String,
        assignment: Cited,
        ended: DateTime,
    },
    Suspended {
        role: String,
        why: Suspension,
    },
    WrongHost {
        role: String,
        by: Cited,
        host: String,
        hosts: Box<str>,
    },
    OutsideHours {
        role: String,
        by: Cited,
        hours: Box<str>,
        now: String,
    },
    TooLong {
        role: String,
        by: Cited,
        wanted: Duration,
        limit: Duration,
    },
    Expired {
        role: String,
        deadline: Deadline,
    },
    StillEnding {
        role: String,
    },
    /// `through` lists the juniors of `role` that are in the set.
    Separation {
        role: String,
        set: Cited,
        at_most: u32,
        through: Box<[String]>,
        blockers: Box<[Blocker]>,
    },
    MaxActive {
        role: String,
        by: Cited,
        limit: u32,
        holders: String,
    },
    MaxActiveRoles {
        role: String,
        limit: u32,
        at: Location,
        active: Vec<String>,
    },
    NoEntry {
        user: String,
        service: String,
    },
}

impl Refusal {
    /// [`Self::typed_rule`] as the token that the log shows.
    pub fn rule(&self) -> String {
        self.typed_rule().to_string()
    }

    /// The rule behind it.
    pub fn typed_rule(&self) -> Rule {
        match self {
            Self::NoSession => Rule::NoSession,
            Self::UnknownUser { .. } => Rule::UnknownUser,
            Self::UnknownRole { .. } => Rule::UnknownRole,
            Self::RoleRemoved { .. } => Rule::RoleRemoved,
            Self::NotAuthorized { .. } => Rule::NotAuthorized,
            Self::AssignmentEnded { assignment, .. } => Rule::Until(assignment.name.clone()),
            Self::Suspended { why, .. } => why.typed_rule(),
            Self::WrongHost { by, .. } => Rule::Hosts(by.name.clone()),
            Self::OutsideHours { by, .. } => Rule::Hours(by.name.clone()),
            Self::TooLong { by, .. } => Rule::MaxDuration(by.name.clone()),
            Self::Expired { deadline, .. } => deadline.cause.typed_rule(),
            Self::StillEnding { .. } => Rule::StillEnding,
            Self::Separation { set, .. } => Rule::Separation(set.name.clone()),
            Self::MaxActive { by, .. } => Rule::MaxActive(by.name.clone()),
            Self::MaxActiveRoles { .. } => Rule::MaxActiveRoles,
            Self::NoEntry { service, .. } => Rule::Service(service.clone()),
        }
    }

    fn sentence(&self) -> String {
        match self {
            Self::NoSession => "this process is in no RBAC session; log in again".to_owned(),
            Self::UnknownUser { uid } => {
                format!("uid {uid} could not be looked up; try again when the directory answers")
            }
            Self::UnknownRole {
                role,
                suggestion: Some(near),
            } => format!("there is no role {role}; did you mean {near}?"),
            Self::UnknownRole {
                role,
                suggestion: None,
            } => format!("there is no role {role}; `rbacctl status` lists yours"),
            Self::RoleRemoved { role } => {
                format!("{role} was removed from the policy; `rbacctl status` lists your roles")
            }
            Self::NotAuthorized { role, user } => format!(
                "{user} is not authorized for {role}; an administrator can change that with `rbacctl assign {} {}`",
                shell_word(user),
                shell_word(role)
            ),
            Self::AssignmentEnded {
                role,
                assignment,
                ended,
            } => format!(
                "your authorization for {role} ended on {} (assignment of {assignment}); ask an administrator to extend it",
                ended.strftime("%Y-%m-%d at %H:%M")
            ),
            Self::Suspended { role, why } => format!("{role} is suspended: {why}"),
            Self::WrongHost {
                role,
                by,
                host,
                hosts,
            } => {
                format!("{role} is not available on {host} (hosts of {by}); use it on {hosts}")
            }
            Self::OutsideHours {
                role,
                by,
                hours,
                now,
            } => {
                format!("{role} is not available on {now} (hours of {by}); use it during {hours}")
            }
            Self::TooLong {
                role,
                by,
                wanted,
                limit,
            } => {
                let (wanted, limit) = (format_duration(*wanted), format_duration(*limit));
                format!(
                    "{role} can be active for at most {limit}, not {wanted} (max_duration of {by}); ask with `--for {limit}`"
                )
            }
            Self::Expired { role, deadline } => format!(
                "the time for {role} is up ({}); activate it again with `rbacctl assume-role {}`",
                deadline.cause,
                shell_word(role)
            ),
            Self::StillEnding { role } => format!(
                "{role} is still ending in this session; try again when its processes are gone"
            ),
            Self::Separation {
                role,
                set,
                at_most,
                through,
                blockers,
            } => {
                let through = if through.is_empty() {
                    String::new()
                } else {
                    format!(", which contains {},", listed(through))
                };
                let limit = if *at_most == 1 {
                    String::new()
                } else {
                    format!(", at most {at_most} at once")
                };
                let rivals = listed(blockers.iter().map(Blocker::describe));
                format!(
                    "{role}{through} conflicts with {rivals} (separation {set}{limit}); {}",
                    make_room(blockers, *at_most)
                )
            }
            Self::MaxActive {
                role,
                by,
                limit,
                holders,
            } => {
                format!(
                    "{role} has no place left: it is held by {holders} (max_active {limit} of {by}); try again when it is dropped"
                )
            }
            Self::MaxActiveRoles {
                role,
                limit,
                at,
                active,
            } => format!(
                "{role} cannot be active in addition to {} (max_active_roles {limit}, {}); make room with `rbacctl drop-role {}`",
                listed(active),
                at.file_and_line(),
                shell_word(active.first().map_or("ROLE", String::as_str))
            ),
            Self::NoEntry { user, service } => {
                format!(
                    "no role of {user} grants service:{service}; ask an administrator for one that does"
                )
            }
        }
    }
}

fn make_room(blockers: &[Blocker], at_most: u32) -> String {
    let live = blockers.iter().filter(|blocker| !blocker.ending);
    let mut commands: Vec<_> = live
        .map(|blocker| {
            format!(
                "`rbacctl drop-role {} --session {}`",
                shell_word(&blocker.active_role),
                blocker.session
            )
        })
        .collect();
    commands.dedup();
    match (commands.len(), at_most) {
        (0, _) => "try again when its processes are gone".to_owned(),
        (1, _) => format!("drop it with {}", listed(commands)),
        (_, 1) => format!("drop them with {}", listed(commands)),
        _ => format!("make room with one or more of {}", listed(commands)),
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.sentence()))
    }
}

impl std::error::Error for Refusal {}
