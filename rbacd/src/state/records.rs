//! A session as it is saved. A change here is a change of format: see `store::VERSION`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::{Engine, Refusal, SessionId, Uid};
use rbac_common::permission::Permission;
use rbac_directory::Placement;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::audit::Actor;
use crate::keeper::orders::JobDeadline;
use crate::pam::PamItems;
use crate::process::cgroup::Cgroup;
use crate::process::{AuditId, Birth};

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    /// The last good look-up of its user, for a restart while the directory is down.
    pub placement: Placement,
    pub service: String,
    pub terminal: Option<String>,
    /// `PAM_TTY` as the login program set it, which for sshd is `ssh`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pam_tty: Option<String>,
    pub remote: Option<String>,
    pub opened: Timestamp,
    pub leader: Birth,
    pub login_uid: Option<u32>,
    /// The leader's audit session.
    pub audit: Option<AuditId>,
    /// Whether that began with this login. su and sudo are guests in someone else's.
    pub owns_audit: bool,
    pub logged_out: bool,
    /// Where the user has called from, to tell them there when a role ends.
    pub terminals: BTreeSet<u64>,
    pub holds: Vec<Hold>,
    pub jobs: Vec<Job>,
    #[serde(skip)]
    pub alarm: Option<Timestamp>,
    /// Stops the task that waits for the leader to exit.
    #[serde(skip)]
    pub closed: Arc<Notify>,
}

/// An activation, with what the daemon knows of it beyond the engine's rules.
#[derive(Debug, Serialize, Deserialize)]
pub struct Hold {
    pub role: String,
    pub since: Timestamp,
    /// When the host booted, by the wall clock as it stood at `since`. If that moment has moved
    /// since, somebody has stepped the clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub booted: Option<Timestamp>,
    /// Unique on the host, so it also tells this activation from a later one of the same role.
    pub order: u64,
    pub wanted: Option<Duration>,
    /// Made for a shell or command, and dropped when the last of those is gone.
    pub transient: bool,
    pub standing: bool,
    /// Every group that it has had to give. If the role loses one, the activation ends.
    pub groups: BTreeSet<String>,
    /// Groups that the login's own processes may still hold through it.
    pub login_gids: Vec<u32>,
    pub ending: Option<Reason>,
    #[serde(skip)]
    pub warned_of: Option<Timestamp>,
    #[serde(skip)]
    pub sweep: Option<Sweep>,
}

/// What is being done about the login's processes that hold a standing group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sweep {
    /// Waiting for them to exit by themselves.
    Await,
    End,
}

/// A role shell or command, with everything that it starts.
#[derive(Debug, Serialize, Deserialize)]
pub struct Job {
    pub audit: AuditId,
    pub keeper: Birth,
    pub cgroup: Cgroup,
    pub uid: u32,
    pub run_as: String,
    /// For people to read.
    pub command: String,
    /// The active roles whose credentials it holds, first the one that it was started for.
    pub roles: Vec<String>,
    /// For `run`: what must stay allowed for it to go on.
    pub listed: Option<Listed>,
    pub ending: Option<Reason>,
    /// When its keeper ends it, if the daemon has not. The keeper reads this in the saved file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadline: Option<JobDeadline>,
    /// Tells its supervisor to end it.
    #[serde(skip)]
    pub stop: Arc<Notify>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    /// The rule that allowed it.
    pub rule: Permission,
    /// Without them, it goes on only while some rule allows all that this one did.
    pub arguments: Option<Vec<Vec<u8>>>,
}

impl Listed {
    /// A session is saved whole, so its user must not be able to make it large.
    pub const SAVED_BYTES: usize = 256;
}

/// Why something ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reason {
    /// A short token for the log.
    pub rule: String,
    pub text: String,
}

impl Reason {
    pub fn new(rule: &str, text: impl Into<String>) -> Self {
        Self {
            rule: rule.to_owned(),
            text: text.into(),
        }
    }
}

impl From<Refusal> for Reason {
    fn from(refusal: Refusal) -> Self {
        Self::new(&refusal.rule(), refusal.to_string())
    }
}

impl Session {
    pub fn uid(&self) -> Uid {
        self.placement.identity.uid
    }

    pub fn user(&self) -> &str {
        &self.placement.identity.name
    }

    pub fn actor(&self) -> Actor {
        Actor {
            user: Some(self.user().to_owned()),
            uid: Some(self.uid().0),
            session: Some(self.id),
            login_uid: self.login_uid,
        }
    }

    /// The login as PAM saw it.
    pub fn pam_items(&self) -> PamItems {
        let tty = self.pam_tty.as_ref().or(self.terminal.as_ref());
        let remote = self.remote.as_deref().unwrap_or_default();
        PamItems::new(
            self.user(),
            &self.service,
            tty.map_or("", |tty| tty),
            remote,
        )
    }

    /// How refusals describe it.
    pub fn label(&self) -> &str {
        self.terminal.as_deref().unwrap_or(&self.service)
    }

    /// Gives its activations back to an engine in which it is open.
    pub fn restore_holds(&self, engine: &mut Engine) {
        for hold in &self.holds {
            engine.restore(self.id, &hold.role, hold.since, hold.order, hold.wanted);
            if hold.ending.is_some() {
                engine.begin_end(self.id, &hold.role);
            }
        }
    }

    /// Ending or not.
    pub fn hold(&self, role: &str) -> Option<&Hold> {
        self.holds.iter().find(|hold| hold.role == role)
    }

    pub fn hold_mut(&mut self, role: &str) -> Option<&mut Hold> {
        self.holds.iter_mut().find(|hold| hold.role == role)
    }

    pub fn active(&self) -> impl Iterator<Item = &Hold> {
        self.holds.iter().filter(|hold| hold.ending.is_none())
    }

    pub fn job(&self, audit: AuditId) -> Option<&Job> {
        self.jobs.iter().find(|job| job.audit == audit)
    }

    pub fn jobs_holding<'s>(&'s self, role: &str) -> impl Iterator<Item = &'s Job> {
        self.jobs
            .iter()
            .filter(move |job| job.roles.iter().any(|held| held == role))
    }

    /// Whether any process may still have the credentials of `hold`.
    pub fn is_held(&self, hold: &Hold) -> bool {
        !hold.login_gids.is_empty() || self.jobs_holding(&hold.role).next().is_some()
    }
}

impl Job {
    /// The role that it is an `assume-role` shell or command of.
    pub fn assumed(&self) -> Option<&str> {
        self.roles
            .first()
            .filter(|_| self.listed.is_none())
            .map(String::as_str)
    }
}
