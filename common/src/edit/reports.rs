//! The daemon's answers to `Change` and `Plan`, as JSON like its other reports.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::bus::reports::{Ended, Endings};

/// The size limit for the argument and the reply of `Plan`. By default dbus-daemon disconnects a
/// client of the system bus that sends a message over 32 MiB.
pub const PLAN_BYTES: usize = 30 << 20;

/// The answer to `Change`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Changed {
    /// False if the policy already was as requested.
    pub changed: bool,
    /// A sentence that describes the new state.
    pub result: String,
    /// The files that were written.
    pub files: Vec<String>,
    #[serde(flatten)]
    pub endings: Endings,
}

/// The answer to `Plan`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    /// Whether the text is that of the policy in force.
    pub same_text: bool,
    pub differences: Vec<Difference>,
    pub would_end: Vec<Ended>,
    pub processes: Vec<Process>,
    pub warnings: Vec<String>,
}

/// The users and groups that gain the same access and lose the same access.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    pub users: Vec<String>,
    /// `[group]` entries, standing for members whom the directory does not list.
    pub groups: Vec<String>,
    pub gains: Access,
    pub loses: Access,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Access {
    pub roles: BTreeSet<String>,
    pub permissions: BTreeSet<String>,
}

/// A role shell, command or login that would end, with all that it started.
#[derive(Debug, Serialize, Deserialize)]
pub struct Process {
    pub user: String,
    pub session: u64,
    pub command: String,
    pub pids: Vec<i32>,
}
