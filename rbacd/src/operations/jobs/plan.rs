//! Copying what a job needs out of the state, so that the slow steps can run without its lock.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::engine::{Operation, SessionId, Target};
use rbac_common::permission::{ANY, Command};
use rbac_common::policy::Policy;
use rbac_directory::{Directory, Member};

use super::request::{CommandRequest, CommandRule, Purpose};
use crate::daemon::Caller;
use crate::errors::CallError;
use crate::state::State;

/// What the state says, for the work that is done outside its lock.
pub struct Plan {
    pub session: SessionId,
    pub policy: Arc<Policy>,
    pub member: Arc<Member>,
    /// Roles whose groups the caller has already: the login's standing ones, and its own job's.
    pub standing: Vec<String>,
    pub inherited: Vec<String>,
    pub choice: Choice,
}

pub enum Choice {
    Role(String),
    Rules(Candidates),
}

/// What could allow a `run`.
pub struct Candidates {
    pub rules: Vec<CommandRule>,
    /// The user whom the caller asked for with `--as`.
    pub run_as: Option<String>,
    /// Root may also run what no rule lists.
    pub is_for_root: bool,
}

impl Plan {
    /// The gids that `roles` and their juniors give. This blocks.
    ///
    /// A group that this host does not have is left out: one policy serves many hosts.
    pub fn gids_of<'r>(
        &self,
        directory: &Directory,
        roles: impl Iterator<Item = &'r String>,
    ) -> Result<Vec<u32>, CallError> {
        let roles = self.policy.with_juniors(roles.map(String::as_str));
        let names: BTreeSet<&str> = roles
            .iter()
            .flat_map(|role| &role.groups)
            .map(|name| name.value.as_str())
            .collect();
        if names.is_empty() {
            return Ok(Vec::new());
        }
        Ok(directory
            .gids(names)?
            .into_iter()
            .map(|(_, gid)| gid)
            .collect())
    }

    pub fn new(
        state: &State,
        caller: &Caller,
        member: Arc<Member>,
        command: &CommandRequest,
        purpose: &Purpose,
    ) -> Result<Self, CallError> {
        let id = caller.session()?;
        let session = state.session(id)?;
        state.check_room_for_job(id)?;
        let own_job = caller
            .location
            .and_then(|location| session.job(location.job?))
            .filter(|job| job.uid == caller.uid);
        let choice = match purpose {
            Purpose::Assume(asked) => {
                state.terms(caller.own_session()?, asked, Timestamp::now())?;
                Choice::Role(asked.role.clone())
            }
            Purpose::Sudo(sudo) => Choice::Rules(Candidates {
                rules: still_listed(state.engine.policy(), &sudo.rules),
                run_as: Some(sudo.target.account.name.clone()),
                is_for_root: caller.uid == 0,
            }),
            Purpose::Run(run_as) => {
                let mut rules = matching_rules(state, id, command, run_as.as_deref())?;
                // A `run_as` command may run what its own role lists. The user's other roles are out of
                // its reach, since other processes of its target can take control of it.
                if caller.own_session().is_err() {
                    let role = own_job.and_then(|job| job.roles.first());
                    rules.retain(|rule| Some(&rule.active_role) == role);
                }
                Choice::Rules(Candidates {
                    rules,
                    run_as: run_as.clone(),
                    is_for_root: caller.uid == 0,
                })
            }
        };
        let is_inherited = |role: &String| own_job.is_some_and(|job| job.roles.contains(role));
        let (standing, others): (Vec<_>, _) =
            session.active().partition(|activation| activation.standing);
        let standing = standing
            .iter()
            .filter(|activation| !activation.login_gids.is_empty());
        let with_groups = others
            .iter()
            .filter(|activation| !activation.groups.is_empty());
        Ok(Self {
            session: id,
            policy: state.engine.policy().clone(),
            member,
            standing: standing.map(|activation| activation.role.clone()).collect(),
            inherited: with_groups
                .map(|activation| activation.role.clone())
                .filter(is_inherited)
                .collect(),
            choice,
        })
    }
}

fn matching_rules(
    state: &State,
    id: SessionId,
    command: &CommandRequest,
    run_as: Option<&str>,
) -> Result<Vec<CommandRule>, CallError> {
    let words = command.words();
    let (program, arguments) = words
        .split_first()
        .ok_or_else(|| CallError::usage("name a command to run"))?;
    let name = Path::new(program)
        .file_name()
        .and_then(OsStr::to_str)
        .unwrap_or_default();
    let paths: Vec<&str> = state.engine.command_paths(id, name).into_iter().collect();
    let operation = Operation::Run {
        paths: &paths,
        arguments,
    };
    let target = Target {
        user: run_as,
        group: None,
    };
    let grants = state
        .engine
        .effective_rules(id, operation, target)
        .into_iter();
    Ok(grants
        .filter(|rule| !state.has_lapsed(id, rule.grant.active_role))
        .map(|rule| CommandRule {
            command: narrowed(rule.command, run_as.unwrap_or("root"), None),
            active_role: rule.grant.active_role.to_owned(),
            at: rule.grant.at.clone(),
        })
        .collect())
}

/// `rule` as one job uses it: `user` and `group` take the place of a `*`. The job is saved with this,
/// so a reload ends it only if the policy no longer allows that very user and group.
pub fn narrowed(rule: &Command, user: &str, group: Option<&str>) -> Command {
    let mut options = rule.options();
    if options.run_as_group.as_deref() == Some(ANY) {
        options.run_as_group = group.map(str::to_owned);
    }
    let mut rule = rule.clone().with_options(&options);
    if rule.run_as.as_deref() == Some(ANY) {
        rule.run_as = Some(user.to_owned());
    }
    rule
}

/// Those of `rules` that their role still has. They were chosen before this plan, perhaps under an
/// earlier policy.
fn still_listed(policy: &Policy, rules: &[CommandRule]) -> Vec<CommandRule> {
    let is_listed = |rule: &&CommandRule| {
        let roles = policy.with_juniors([rule.active_role.as_str()]);
        let mut listed = roles.iter().flat_map(|role| &role.commands);
        listed.any(|listed| listed.value.covers(&rule.command))
    };
    rules.iter().filter(is_listed).cloned().collect()
}
