//! The kinds of permission, and their text form, which is the same on the command line and in
//! CSV.
//!
//! Printing a permission and parsing it back loses nothing, so review, grant, import and mining
//! can pass permissions around as text.

mod capability;
mod command;
mod command_text;
mod glob;
mod options;
mod pattern;

use std::fmt;
use std::str::FromStr;

pub use capability::Capability;
pub use command::Command;
pub use glob::{ANY_ARGUMENT, Glob};
pub use options::{ANY, Options};
pub use pattern::{ANY_FURTHER, argument_matches, arguments_match, literal_pattern};

use crate::spelling::{Invalid, check_name};
use crate::text::is_padding;

/// Something that a role grants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Permission {
    /// `group:ledger`: a supplementary group.
    Group(String),
    /// `command:/usr/bin/x ARGS` or `edit:/etc/x`: see [`Command`].
    Command(Command),
    /// `service:sshd`: entry through a PAM service.
    Service(String),
    /// `action:ledger.post`, or a subtree such as `ledger.*`.
    Action(String),
}

const KINDS: [&str; 4] = ["group", "command", "service", "action"];

impl Permission {
    /// Whether holding `self` includes everything that `other` gives.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Command(wide), Self::Command(narrow)) => wide.covers(narrow),
            (Self::Action(wide), Self::Action(narrow)) => action_covers(wide, narrow),
            _ => self == other,
        }
    }

    /// Parses an entry of `can_grant`. There `edit:/x` is the action of that name, as it was before
    /// files could be edited, so that no installed policy starts to hand out root's files. The
    /// right to grant editing is written `command:edit:/x`.
    pub(crate) fn parse_grantable(text: &str) -> Result<Self, Invalid> {
        if Command::parse_edit(text).is_none() {
            return text.parse();
        }
        format!("action:{text}").parse().map_err(|_| {
            Invalid::new(format!(
                "write `command:{text}` to let an administrator grant editing"
            ))
        })
    }

    /// The text form as an entry of `can_grant`.
    pub fn grantable_text(&self) -> String {
        match self {
            Self::Command(command) => format!("command:{command}"),
            _ => self.to_string(),
        }
    }

    /// The text form without its `action:` prefix, if that still parses as the same permission.
    pub fn bare(&self) -> String {
        match self {
            Self::Action(name)
                if !name.starts_with(is_padding) && name.parse().as_ref() == Ok(self) =>
            {
                name.clone()
            }
            _ => self.to_string(),
        }
    }
}

/// Whether the action or subtree `wide` includes `narrow`. `ledger.*` does not include `ledger`.
pub fn action_covers(wide: &str, narrow: &str) -> bool {
    match wide.strip_suffix('*') {
        Some(stem) => narrow.len() > stem.len() && narrow.starts_with(stem),
        None => wide == narrow,
    }
}

pub(crate) fn check_action(name: &str) -> Result<(), Invalid> {
    check_name("an action", name)?;
    if name != "*" && name.strip_suffix(".*").unwrap_or(name).contains('*') {
        return Err(Invalid::new(format!(
            "`*` in the action `{name}` must be the whole last part, as in `ledger.*`"
        )));
    }
    Ok(())
}

impl FromStr for Permission {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let action = |name: &str| check_action(name).map(|()| Self::Action(name.to_owned()));
        if let Some(edit) = Command::parse_edit(text) {
            return edit.map(Self::Command);
        }
        let Some((kind, rest)) = text.split_once(':') else {
            return action(text);
        };
        match kind {
            "group" => check_name("a group", rest).map(|()| Self::Group(rest.to_owned())),
            "service" => check_name("a service", rest).map(|()| Self::Service(rest.to_owned())),
            "command" => rest.parse().map(Self::Command),
            "action" => action(rest),
            // `db:read` is an action, but `grup:ledger` is a typo for `group:ledger`.
            _ => match KINDS.iter().find(|known| {
                kind.len() < 10 && strsim::osa_distance(&kind.to_lowercase(), known) <= 1
            }) {
                Some(known) => Err(Invalid::new(format!(
                    "`{kind}:` is not a kind of permission; write `{known}:{rest}`, \
                     or `action:{text}` for an action of that name"
                ))),
                None => action(text),
            },
        }
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(name) => write!(f, "group:{name}"),
            Self::Command(command) if command.is_edit() => command.fmt(f),
            Self::Command(command) => write!(f, "command:{command}"),
            Self::Service(name) => write!(f, "service:{name}"),
            Self::Action(name) => write!(f, "action:{name}"),
        }
    }
}

impl serde::Serialize for Permission {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Permission {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(serde::de::Error::custom)
    }
}
