//! When an activation must end, and which rule says so.

use std::fmt;
use std::time::Duration;

use jiff::Timestamp;

use super::{Cited, Rule};
use crate::policy::format_duration;
use crate::text::printable;

/// The first instant at which an activation no longer holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deadline {
    pub at: Timestamp,
    pub cause: Cause,
}

/// What sets a deadline. Displays as a phrase, such as `hours of clerk, policy.toml:7`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The duration that the user asked for with `--for`.
    Requested(Duration),
    MaxDuration {
        by: Cited,
        limit: Duration,
    },
    Hours {
        by: Cited,
    },
    Until {
        assignment: Cited,
    },
}

impl Cause {
    /// [`Self::typed_rule`] as the token that the log shows.
    pub fn rule(&self) -> String {
        self.typed_rule().to_string()
    }

    /// The rule behind it.
    pub fn typed_rule(&self) -> Rule {
        match self {
            Self::Requested(_) => Rule::For,
            Self::MaxDuration { by, .. } => Rule::MaxDuration(by.name.clone()),
            Self::Hours { by } => Rule::Hours(by.name.clone()),
            Self::Until { assignment } => Rule::Until(assignment.name.clone()),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&match self {
            Self::Requested(wanted) => format!("--for {}", format_duration(*wanted)),
            Self::MaxDuration { by, limit } => {
                format!("max_duration {} of {by}", format_duration(*limit))
            }
            Self::Hours { by } => format!("hours of {by}"),
            Self::Until { assignment } => format!("assignment of {assignment}"),
        }))
    }
}
