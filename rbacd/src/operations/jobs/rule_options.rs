//! Applying a command rule's `run_as_group`, `env` and `noexec` to a job. All of this blocks.

use super::launch::Prepared;
use super::plan::Plan;
use super::request::CommandRequest;
use crate::audit::Rule;
use crate::daemon::Daemon;
use crate::errors::CallError;
use crate::keeper::protocol::{Launch, SealOrder};

pub fn apply(
    daemon: &Daemon,
    plan: &Plan,
    command: &CommandRequest,
    prepared: &mut Prepared,
) -> Result<(), CallError> {
    let Some(rule) = &prepared.rule else {
        return Ok(());
    };
    let (options, launch) = (rule.command.options(), &mut prepared.launch);
    launch.noexec = options.noexec;
    if let Some(group) = &options.run_as_group {
        let gid = find_group(daemon, group)?.ok_or_else(|| {
            let cited = rule.at.file_and_line();
            let message = format!("this host has no group {group} to run it with ({cited})");
            CallError::refused(Rule::Command, message).of_role(&rule.active_role)
        })?;
        // The caller's own process must not leave the group behind, as in a setgid file.
        let is_borrowed = launch.runs_as.uid == plan.member.account.uid
            && launch.runs_as.uid != 0
            && !plan.member.gids.contains(&gid);
        if is_borrowed && plan.policy.seal(&rule.active_role) {
            let account = &plan.member.account;
            let order = launch.seal.get_or_insert_with(|| SealOrder {
                groups: Vec::new(),
                user: account.name.clone(),
                uid: account.uid,
                gid: account.gid,
                session: plan.session,
                role: rule.active_role.clone(),
            });
            order.groups.push(gid);
        }
        set_primary_group(launch, gid);
    }
    for variable in &command.environment {
        let name = name_of(variable);
        if options.inherits_variable(name) && may_be_inherited(variable) {
            set_variable(launch, variable);
        }
    }
    Ok(())
}

/// The gid of a group that is given by its name, or as `#` and its number.
pub fn find_group(daemon: &Daemon, group: &str) -> Result<Option<u32>, CallError> {
    if let Some(number) = group.strip_prefix('#') {
        let gid = number.parse().ok();
        return Ok(gid.filter(|gid| rbac_directory::has_group(*gid)));
    }
    Ok(daemon.directory.gids([group])?.first().map(|(_, gid)| *gid))
}

/// The job keeps its user's own groups as supplementary ones.
pub fn set_primary_group(launch: &mut Launch, gid: u32) {
    launch.runs_as.gid = gid;
    launch.umask |= 0o022;
    if !launch.runs_as.groups.contains(&gid) {
        launch.runs_as.groups.push(gid);
    }
}

/// The name in `NAME=value`, or nothing if that is not UTF-8.
pub fn name_of(variable: &[u8]) -> &str {
    let name = variable.split(|byte| *byte == b'=').next();
    str::from_utf8(name.unwrap_or_default()).unwrap_or_default()
}

/// False for the search path, for the variables that say who the caller is, and for a function that
/// bash has exported. No pattern in `env` takes those from the caller unasked.
pub fn may_be_inherited(variable: &[u8]) -> bool {
    let name = name_of(variable);
    let value = variable
        .get(name.len()..)
        .and_then(|rest| rest.strip_prefix(b"="));
    value.is_some_and(|value| !value.starts_with(b"()"))
        && !matches!(
            name,
            "" | "PATH" | "SUDO_USER" | "SUDO_UID" | "SUDO_GID" | "SUDO_HOME" | "SUDO_COMMAND"
        )
        && !name.starts_with("RBAC_")
}

pub fn set_variable(launch: &mut Launch, variable: &[u8]) {
    launch
        .environment
        .retain(|old| name_of(old) != name_of(variable));
    launch.environment.push(variable.to_owned());
}
