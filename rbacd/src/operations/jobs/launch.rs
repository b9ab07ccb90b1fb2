//! From a plan to what the keeper launches: which program, as whom, with what. All of this blocks.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rbac_common::bus::is_passed_on;
use rbac_directory::Member;

use super::choice::choose;
use super::plan::{Choice, CommandRule, Plan};
use super::program::{self, SAFE_PATH};
use super::prompt;
use super::request::CommandRequest;
use crate::audit::Rule;
use crate::daemon::{Caller, Daemon};
use crate::errors::CallError;
use crate::keeper::protocol::{Ids, Launch, SealOrder};
use crate::process::{Process, procfs};

pub struct Prepared {
    pub launch: Launch,
    /// The program's path and its arguments.
    pub command_line: Vec<Vec<u8>>,
    pub run_as: String,
    /// The roles whose credentials it holds, first the one that it is for.
    pub roles: Vec<String>,
    pub rule: Option<CommandRule>,
}

fn bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

fn shell_of(member: &Member) -> &Path {
    Some(member.account.shell.as_path())
        .filter(|shell| shell.is_absolute())
        .unwrap_or(Path::new("/bin/sh"))
}

pub fn prepare(
    daemon: &Daemon,
    caller: &Caller,
    plan: &Plan,
    command: &CommandRequest,
) -> Result<Prepared, CallError> {
    let (role, rule, program) = find_program(daemon, plan, command)?;
    let target = find_target(daemon, plan, rule)?;
    let is_caller = target.account.uid == caller.uid;
    let capabilities = rule.iter().flat_map(|rule| &rule.command.capabilities);
    let capabilities: Vec<String> = capabilities
        .map(|capability| capability.name().to_owned())
        .collect();
    let is_elevated = !is_caller || !capabilities.is_empty();

    let mut roles = vec![role.clone()];
    roles.extend(
        plan.inherited
            .iter()
            .chain(&plan.standing)
            .filter(|other| *other != role)
            .cloned(),
    );
    let role_gids = plan.gids_of(&daemon.directory, roles.iter())?;
    let caller_ids = ids(&plan.member, &role_gids);
    let mut sealed_groups = Vec::new();
    if !is_caller {
        roles.truncate(1);
    } else if caller.uid != 0 {
        sealed_groups = groups_to_seal(daemon, plan, &roles)?;
    }
    let (umask, limits) = inherited_from(caller, is_elevated)?;

    let arguments = || command.argv.iter().skip(1).cloned();
    // A program may act on argv[0], so a listed one gets its own path there, and not the caller's
    // choice.
    let called = command
        .argv
        .first()
        .filter(|_| rule.is_none())
        .cloned()
        .unwrap_or_else(|| bytes(&program));
    let mut launch = Launch {
        program: bytes(&program),
        argv: [called].into_iter().chain(arguments()).collect(),
        environment: environment(plan, command, &target, &roles),
        directory: command.directory.clone(),
        other_directory: command
            .argv
            .is_empty()
            .then(|| bytes(&plan.member.account.home)),
        // The caller must not make a privileged program create files that anyone can write.
        umask: umask.unwrap_or(0o022) | if is_elevated { 0o022 } else { 0 },
        limits,
        max_tasks: u64::from(procfs::pid_max().map_err(CallError::fault)?.unsigned_abs()) / 3,
        runs_as: if is_caller {
            caller_ids.clone()
        } else {
            ids(&target, &[])
        },
        caller: caller_ids,
        capabilities,
        seal: (!sealed_groups.is_empty()).then(|| SealOrder {
            groups: sealed_groups,
            user: plan.member.account.name.clone(),
            uid: caller.uid,
            gid: plan.member.account.gid,
            session: plan.session,
            role: role.clone(),
        }),
        ends_with_command: false,
        deadline: None,
        session: plan.session.0,
        grace: plan.policy.settings().grace(),
    };
    if rule.is_none() {
        prompt::show_roles(&mut launch.argv, &mut launch.environment);
    }
    Ok(Prepared {
        launch,
        command_line: [bytes(&program)].into_iter().chain(arguments()).collect(),
        run_as: target.account.name.clone(),
        roles,
        rule: rule.cloned(),
    })
}

/// The role that the job is for, the rule that allows a listed command, and the program's path.
fn find_program<'p>(
    daemon: &Daemon,
    plan: &'p Plan,
    command: &CommandRequest,
) -> Result<(&'p String, Option<&'p CommandRule>, PathBuf), CallError> {
    let named = command
        .argv
        .first()
        .map(|name| program::find(OsStr::from_bytes(name)))
        .transpose()?;
    let wanted = named.unwrap_or_else(|| shell_of(&plan.member).to_owned());
    Ok(match &plan.choice {
        Choice::Role(role) => (role, None, wanted),
        Choice::Rules(rules) => {
            let (rule, program) = choose(daemon, plan, command, rules, wanted)?;
            (&rule.active_role, Some(rule), program)
        }
    })
}

/// The account that the job runs as.
fn find_target(
    daemon: &Daemon,
    plan: &Plan,
    rule: Option<&CommandRule>,
) -> Result<Arc<Member>, CallError> {
    Ok(
        match rule.and_then(|rule| Some((rule.command.run_as.as_ref()?, rule))) {
            None => plan.member.clone(),
            Some((name, rule)) => daemon.directory.member(name)?.ok_or_else(|| {
                let message = format!(
                    "this host has no user {name} to run it as ({})",
                    rule.at.file_and_line()
                );
                CallError::refused(Rule::UnknownUser, message).of_role(&rule.active_role)
            })?,
        },
    )
}

/// The gids that the job has only through sealed roles. `roles` starts with the job's own.
fn groups_to_seal(daemon: &Daemon, plan: &Plan, roles: &[String]) -> Result<Vec<u32>, CallError> {
    // A standing group is not sealed in the login, so sealing it here would protect nothing.
    let is_sealed = |role: &&String| {
        (roles.first() == Some(role) || !plan.standing.contains(role)) && plan.policy.seal(role)
    };
    let mut gids = plan.gids_of(&daemon.directory, roles.iter().filter(is_sealed))?;
    gids.retain(|gid| !plan.member.gids.contains(gid));
    Ok(gids)
}

/// The caller's umask, and their resource limits unless the job has more privilege than they do.
fn inherited_from(
    caller: &Caller,
    is_elevated: bool,
) -> Result<(Option<u32>, Option<procfs::Limits>), CallError> {
    let process = caller
        .snapshot
        .and_then(|snapshot| Process::reopen(snapshot.key).ok()?);
    let limits = |pid| (!is_elevated).then(|| procfs::limits(pid)).transpose();
    let inherited = process.and_then(|process| {
        process
            .read(|pid| Ok((procfs::credentials(pid)?.umask, limits(pid)?)))
            .ok()?
    });
    inherited.ok_or_else(|| CallError::refused(Rule::NoProcess, "the calling process is gone"))
}

fn ids(member: &Arc<Member>, more: &[u32]) -> Ids {
    let groups: BTreeSet<u32> = member.gids.iter().chain(more).copied().collect();
    Ids {
        uid: member.account.uid,
        gid: member.account.gid,
        groups: groups.into_iter().collect(),
    }
}

fn environment(
    plan: &Plan,
    command: &CommandRequest,
    target: &Member,
    roles: &[String],
) -> Vec<String> {
    let account = &target.account;
    let mut environment = vec![
        format!("PATH={SAFE_PATH}"),
        format!("HOME={}", account.home.display()),
        format!("SHELL={}", shell_of(target).display()),
        format!("USER={}", account.name),
        format!("LOGNAME={}", account.name),
        format!("RBAC_USER={}", plan.member.account.name),
        format!("RBAC_SESSION={}", plan.session),
    ];
    // RBAC_ROLES is for the prompt, so it leaves out the standing roles that the login has anyway.
    let shown = roles
        .iter()
        .enumerate()
        .filter(|(index, role)| *index == 0 || !plan.standing.contains(role));
    let shown: Vec<&str> = shown.map(|(_, role)| role.as_str()).collect();
    environment.push(format!("RBAC_ROLES={}", shown.join(",")));
    let runtime = format!("/run/user/{}", account.uid);
    if account.uid == plan.member.account.uid && Path::new(&runtime).is_dir() {
        environment.push(format!("XDG_RUNTIME_DIR={runtime}"));
    }
    environment.extend(
        command
            .environment
            .iter()
            .filter(|variable| is_passed_on(variable))
            .cloned(),
    );
    environment
}
