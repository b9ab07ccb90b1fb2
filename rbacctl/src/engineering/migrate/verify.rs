//! `migrate --verify`: asks `sudo -l` and the policy's engine the same questions. It runs no command.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsStr;
use std::fmt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::{Error, Kind};
use rbac_common::engine::{Engine, Identity, Operation, Target};
use rbac_common::policy::{Policy, Role, host_matches};
use rbac_common::spelling::shell_word;
use rbac_engineering::import::Host;
use rbac_engineering::migrate::{Question, questions};
use serde::Serialize;

use crate::failure::cannot;
use crate::offline;

const SUDO: &str = "/usr/bin/sudo";
const NO_PASSWORD: &str = "!authenticate";

#[derive(Default, Serialize)]
pub struct Verification {
    /// False if this host has no sudo left to ask.
    pub sudo_installed: bool,
    pub questions: usize,
    pub allowed_by_sudo: usize,
    pub allowed_by_both: usize,
    /// What `sudo -l` cannot answer for: programs that are not installed, and `sudoedit`.
    pub not_asked: Vec<String>,
    pub differences: Vec<Difference>,
}

#[derive(Serialize)]
pub struct Difference {
    #[serde(flatten)]
    question: Question,
    kind: DifferenceKind,
    /// The role that allows it, if one does.
    role: Option<String>,
    /// Whether this migration wrote that role.
    role_is_new: bool,
}

/// What one side does and the other does not.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum DifferenceKind {
    SudoAllows,
    PolicyAllows,
    SudoAsksPassword,
    PolicyAsksPassword,
}

impl Verification {
    pub fn grants_too_much(&self) -> bool {
        use DifferenceKind::{PolicyAllows, SudoAsksPassword};
        (self.differences.iter())
            .any(|one| one.role_is_new && matches!(one.kind, PolicyAllows | SudoAsksPassword))
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Question {
            user,
            run_as,
            group,
            command,
            ..
        } = &self.question;
        let group = group
            .as_ref()
            .map_or(String::new(), |group| format!(":{group}"));
        let command = Vec::from_iter(command.iter().map(|word| shell_word(word))).join(" ");
        let role = self.role.as_deref().unwrap_or_default();
        let age = if self.role_is_new { "new" } else { "installed" };
        write!(f, "{user} as {run_as}{group}: {command}: ")?;
        match self.kind {
            DifferenceKind::SudoAllows => write!(f, "only sudo allows it"),
            DifferenceKind::PolicyAllows => write!(f, "only the {age} role {role} allows it"),
            DifferenceKind::SudoAsksPassword => write!(
                f,
                "sudo asks for a password, and the {age} role {role} does not"
            ),
            DifferenceKind::PolicyAsksPassword => write!(
                f,
                "the {age} role {role} asks for a password, and sudo does not"
            ),
        }
    }
}

/// Runs sudo with `arguments`. Returns its output if it says yes.
fn sudo(arguments: &[&str]) -> Result<Option<String>, Error> {
    let output = Command::new(SUDO)
        .args(arguments)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output();
    let output = output.map_err(cannot("run sudo"))?;
    match output.status.code() {
        Some(0) => Ok(Some(String::from_utf8_lossy(&output.stdout).into_owned())),
        Some(1) => Ok(None),
        _ => Err(Error::fault(format!("sudo ended with {}", output.status))),
    }
}

/// Whether /usr/bin/sudo is the real one, and not missing or a link to rbac-sudo.
fn has_real_sudo() -> bool {
    let real = std::fs::canonicalize(SUDO);
    real.is_ok_and(|path| path.file_name() != Some("rbac-sudo".as_ref()))
}

/// What is asked once for each user.
struct User {
    identity: Identity,
    /// The output of `sudo -ll` for them: their `Defaults`, and then their rules.
    listing: String,
}

impl User {
    /// Whether sudo asks for a password, if its output shows that.
    ///
    /// From 1.9.15 on, `answer` holds the rule that matched. Before that, sudo does not say which
    /// one did, so the answer is known only if all of the user's rules agree.
    fn needs_password(&self, answer: &str) -> Option<bool> {
        let mut parts = self.listing.split("Sudoers entry:");
        if parts
            .next()
            .is_some_and(|defaults| defaults.contains("authenticate"))
        {
            return None;
        }
        let rules: Vec<_> = if answer.contains("Sudoers entry:") {
            vec![answer]
        } else {
            parts.collect()
        };
        match rules
            .iter()
            .filter(|rule| rule.contains(NO_PASSWORD))
            .count()
        {
            0 => Some(true),
            count => (count == rules.len()).then_some(false),
        }
    }
}

pub fn verify(host: &Host, policy: Policy, new_roles: &[String]) -> Result<Verification, Error> {
    let mut found = Verification {
        sudo_installed: has_real_sudo(),
        ..Verification::default()
    };
    if !found.sudo_installed {
        return Ok(found);
    }
    if offline::own_uid() != 0 {
        return Err(Error::new(
            Kind::Refused,
            "only root may ask sudo about other users; run --verify as root",
        ));
    }
    let engine = Engine::new(Arc::new(policy), rbac_directory::this_host());
    let mut users = BTreeMap::new();
    for question in questions(host) {
        let program = question.command.first().map_or("", String::as_str);
        if program == "sudoedit" || !Path::new(program).is_file() {
            found.not_asked.push(program.to_owned());
            continue;
        }
        let user = match users.entry(question.user.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => slot.insert(User {
                identity: offline::identity(engine.policy(), &question.user, &[])?,
                listing: sudo(&["-n", "-ll", "-U", &question.user])?.unwrap_or_default(),
            }),
        };
        let mut arguments = vec!["-n", "-ll", "-U", &question.user, "-u", &question.run_as];
        arguments.extend(question.group.iter().flat_map(|group| ["-g", group]));
        arguments.push("--");
        arguments.extend(question.command.iter().map(String::as_str));
        let (by_sudo, by_policy) = (
            sudo(&arguments)?,
            ask_policy(&engine, &user.identity, &question),
        );

        found.questions += 1;
        found.allowed_by_sudo += usize::from(by_sudo.is_some());
        found.allowed_by_both += usize::from(by_sudo.is_some() && by_policy.is_some());
        let kind = match (&by_sudo, by_policy) {
            (None, None) => continue,
            (Some(_), None) => DifferenceKind::SudoAllows,
            (None, Some(_)) => DifferenceKind::PolicyAllows,
            (Some(answer), Some((_, asks))) => match user.needs_password(answer) {
                Some(true) if !asks => DifferenceKind::SudoAsksPassword,
                Some(false) if asks => DifferenceKind::PolicyAsksPassword,
                _ => continue,
            },
        };
        let role = by_policy.map(|(role, _)| role.to_owned());
        let role_is_new = role.as_ref().is_some_and(|role| new_roles.contains(role));
        found.differences.push(Difference {
            question,
            kind,
            role,
            role_is_new,
        });
    }
    found.not_asked.sort();
    found.not_asked.dedup();
    Ok(found)
}

/// The role that would allow it on this host, and whether that role asks for a password.
fn ask_policy<'e>(
    engine: &'e Engine,
    identity: &Identity,
    question: &Question,
) -> Option<(&'e str, bool)> {
    let (program, arguments) = question.command.split_first()?;
    let alias = rbac_directory::usrmerge_alias(program);
    let paths: Vec<_> = [program]
        .into_iter()
        .chain(&alias)
        .map(String::as_str)
        .collect();
    let arguments: Vec<_> = arguments.iter().map(OsStr::new).collect();
    let operation = Operation::Run {
        paths: &paths,
        arguments: &arguments,
    };
    let target = Target {
        user: Some(&question.run_as),
        group: question.group.as_deref(),
    };
    let is_for_here = |role: &&Role| {
        let mut patterns = role.hosts.iter();
        role.hosts.is_empty()
            || patterns.any(|pattern| host_matches(&pattern.value, &engine.host().name))
    };
    let rules = engine.authorized_rules(identity, operation, target, Timestamp::now());
    rules.iter().find_map(|rule| {
        let roles = engine.policy().with_juniors([rule.grant.active_role]);
        let asks = roles.iter().any(|role| role.reauthenticates());
        roles
            .iter()
            .all(is_for_here)
            .then_some((rule.grant.active_role, asks))
    })
}
