//! What the seal refuses, and how it tells the user and the log.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use rbac_common::text::printable;
use rustix::io::{Errno, write};
use rustix::process::Pid;
use rustix::termios::isatty;

use super::caller::Caller;
use super::credentials::{Ids, take_ids};
use crate::audit::{self, Actor, Event, Rule};

/// A job logs no more refusals than this in a minute.
const MAX_LINES_A_MINUTE: usize = 60;

/// Why a call fails.
pub enum Failure {
    /// As it would have without the seal.
    Errno(Errno),
    Refused(Refusal),
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Refusal {
    SetgidProgram {
        path: String,
    },
    /// The mode is for a setgid program, but the file exists and is not a regular one.
    SpecialFile {
        path: String,
    },
    PrimaryGroup {
        gid: u32,
    },
    Mount {
        file_system: String,
    },
    /// openat2 found a file for which we have no descriptor to give.
    Unreadable {
        path: String,
    },
    Listener,
    /// We cannot take on the caller's Landlock rules or security label.
    Confined,
    Opaque {
        call: &'static str,
    },
}

impl Refusal {
    pub fn errno(&self) -> Errno {
        match self {
            Self::Listener => Errno::BUSY,
            Self::Opaque { .. } | Self::Unreadable { .. } => Errno::NOSYS,
            _ => Errno::PERM,
        }
    }

    /// What is refused and why, and what the user can do about it.
    fn explanation(&self) -> (String, &'static str) {
        const OUTLIVES: &str = "which would keep the role's group after the role ends";
        const OUTSIDE: &str = "run the program outside the role";
        match self {
            Self::SetgidProgram { path } => (
                format!("to make {path} a setgid program, {OUTLIVES}"),
                "set the setgid bit on folders only",
            ),
            Self::Unreadable { path } => (
                format!("openat2 of {path}, which is not a readable file or folder"),
                "give the sandbox the folder that holds it",
            ),
            Self::SpecialFile { path } => (
                format!("to open the special file {path} with a setgid mode"),
                "leave the setgid bit out",
            ),
            Self::PrimaryGroup { gid } => (
                format!("to make {gid} the primary group, since a user namespace could then keep it after the role ends"),
                "use chgrp or a setgid folder",
            ),
            Self::Mount { file_system } => (
                format!("to mount a file system of type {file_system}, which could keep the role's groups after the role ends"),
                "mount it outside the role",
            ),
            Self::Listener => ("a second seccomp listener, which would replace the seal's".into(), OUTSIDE),
            Self::Confined => (
                "a call that it cannot check for a program confined by Landlock, AppArmor or SELinux".into(),
                OUTSIDE,
            ),
            Self::Opaque { call } => (
                format!("{call}, whose arguments it cannot check"),
                "let the program fall back to an older call",
            ),
        }
    }
}

/// What has been reported lately, so that a loop fills neither the terminal nor the log.
#[derive(Default)]
pub struct Reports(Mutex<History>);

#[derive(Default)]
struct History {
    last: Option<(Pid, std::mem::Discriminant<Refusal>)>,
    opaque_calls: Vec<&'static str>,
    logged_at: Vec<Instant>,
}

impl History {
    /// Whether to tell the user, and whether to write to the log.
    fn note(&mut self, process: Pid, refusal: &Refusal) -> (bool, bool) {
        // Programs try these calls and fall back by themselves, so the user has nothing to do.
        if let Refusal::Opaque { call } = refusal {
            let is_new = !self.opaque_calls.contains(call);
            self.opaque_calls.extend(is_new.then_some(call));
            return (false, is_new);
        }
        let this = (process, std::mem::discriminant(refusal));
        let is_new = self.last.replace(this) != Some(this);
        self.logged_at
            .retain(|at| at.elapsed() < Duration::from_secs(60));
        let logs = is_new && self.logged_at.len() < MAX_LINES_A_MINUTE;
        self.logged_at.extend(logs.then(Instant::now));
        (is_new, logs)
    }
}

impl Reports {
    /// Returns once the lines are written, since the job may end as soon as the call has failed.
    pub fn report(&self, caller: &Caller<'_>, refusal: &Refusal) {
        let (order, process) = (caller.order, caller.status.process);
        let mut history = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (tells, logs) = history.note(process, refusal);
        drop(history);
        // As root, so that the thread which writes the log is root's.
        if !(tells || logs) || take_ids(&Ids::default()).is_err() {
            return;
        }
        let ((what, way_out), role) = (refusal.explanation(), &order.role);
        let message = format!(
            "the seal refuses {what}; {way_out}, or ask an administrator for `seal = false` in role {role}"
        );
        if logs {
            let actor = Actor {
                user: Some(order.user.clone()),
                uid: Some(order.uid),
                session: Some(order.session),
                ..Actor::default()
            };
            let (pid, message) = (process.as_raw_pid(), message.clone());
            let record = Event::SealRefused { pid, message }.about(&actor);
            audit::log(record.role(role.as_str()).rule(Rule::Seal));
            audit::flush();
        }
        if tells {
            tell(caller, &format!("rbacd: {}\n", printable(&message)));
        }
    }
}

/// Writes to the caller's stderr if that is a terminal or the job has none, else to the job's.
fn tell(caller: &Caller<'_>, line: &str) {
    let stderr = caller.duplicate(libc::STDERR_FILENO).ok();
    let terminal = File::options()
        .write(true)
        .open("/dev/tty")
        .ok()
        .map(OwnedFd::from);
    // stderr can be any file, and a write with our capabilities would keep a file's setgid bit.
    let _ = caller.act_unprivileged(|| {
        let output = stderr.as_ref().filter(|stderr| isatty(stderr));
        let output = output.or(terminal.as_ref()).or(stderr.as_ref());
        write(output.ok_or(Errno::BADF)?, line.as_bytes())
    });
}
