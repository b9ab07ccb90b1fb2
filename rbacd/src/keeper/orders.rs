//! What the daemon and a keeper say to each other, in this order.

use std::time::Duration;

use jiff::Timestamp;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use crate::process::AuditId;
use crate::process::cgroup::Cgroup;

/// Tells a keeper to end its job. Signals reach it from a restarted daemon too.
pub const END: Signal = Signal::TERM;
/// Tells it that the grace period is over.
pub const KILL: Signal = Signal::USR1;
/// Tells it to read its job's deadline again. A keeper of version 0.1.0 ignores this.
pub const DEADLINE_MOVED: Signal = Signal::USR2;

/// When a keeper ends its job without being told to: at the earlier of the two times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobDeadline {
    pub at: Timestamp,
    /// The same moment on `CLOCK_BOOTTIME`, which nobody can set back.
    pub after_boot: Duration,
    pub grace: Duration,
}

/// Start an audit session for this person, and create the job's cgroup.
#[derive(Debug, Serialize, Deserialize)]
pub struct Claim {
    pub login_uid: u32,
    /// The caller's cgroup, as in /proc/PID/cgroup.
    pub callers_cgroup: String,
}

/// How the job's processes will be recognised. The daemon saves it before it sends [`Launch`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claimed {
    pub audit: AuditId,
    pub cgroup: Cgroup,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ids {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Launch {
    pub program: Vec<u8>,
    pub argv: Vec<Vec<u8>>,
    pub environment: Vec<String>,
    pub directory: Vec<u8>,
    /// Where a shell starts if it cannot enter `directory`. A command never starts elsewhere.
    pub other_directory: Option<Vec<u8>>,
    pub umask: u32,
    /// The caller's resource limits, for a process that gains nothing but groups.
    pub limits: Option<Vec<(Option<u64>, Option<u64>)>>,
    /// A job is outside its user's slice, and so outside the limit that logind sets there.
    pub most_tasks: u64,
    /// Who enters the directory.
    pub caller: Ids,
    /// Who runs the program.
    pub runs_as: Ids,
    pub capabilities: Vec<String>,
    /// The groups that the seal keeps from being left behind; none means no seal.
    pub sealed_groups: Vec<u32>,
    /// What the command leaves running ends with it, unless the terminal hung up.
    pub ends_with_command: bool,
    pub deadline: Option<JobDeadline>,
    /// The session whose saved file has any later deadline.
    pub session: u64,
    pub grace: Duration,
}
