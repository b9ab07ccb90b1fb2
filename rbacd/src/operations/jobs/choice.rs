//! Which rule allows a listed command, and whether its program is safe to run. All of this blocks.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use rbac_common::bus::Kind;
use rbac_common::engine::Uid;
use rbac_common::permission::Command;
use rbac_common::spelling::shell_word;

use super::plan::{CommandRule, Plan};
use super::program;
use super::request::{CommandRequest, shell_line};
use crate::audit::Rule;
use crate::daemon::Daemon;
use crate::errors::CallError;

/// The first rule that names the program `wanted`, and the path to run. That is the rule's own
/// spelling of the path, which is the one that we have checked.
pub fn choose<'r>(
    daemon: &Daemon,
    plan: &Plan,
    command: &CommandRequest,
    rules: &'r [CommandRule],
    wanted: PathBuf,
) -> Result<(&'r CommandRule, PathBuf), CallError> {
    let alias = wanted
        .to_str()
        .and_then(rbac_directory::usrmerge_alias)
        .map(PathBuf::from);
    let mut obstacle = None;
    for rule in rules {
        // Whoever may run any program gains nothing by replacing one.
        if rule.command.path == Command::ANY_PROGRAM {
            return Ok((rule, wanted));
        }
        let path = Path::new(&rule.command.path);
        if [&wanted]
            .into_iter()
            .chain(&alias)
            .any(|command_line| program::is_named_by(command_line, path))
        {
            match check_safe(daemon, plan, rule, path) {
                Ok(()) => return Ok((rule, path.to_owned())),
                Err(error) => obstacle = obstacle.or(Some(error.of_role(&rule.active_role))),
            }
        }
    }
    Err(obstacle.unwrap_or_else(|| {
        let words: Vec<_> = [wanted.as_os_str().as_bytes().to_vec()].into_iter().chain(command.argv.iter().skip(1).cloned()).collect();
        let command = shell_line(&words);
        let message = match command.len() {
            ..=1000 => format!(
                "no effective role of yours lists `{command}`; `rbacctl why {}` says which role would",
                shell_word(&format!("command:{command}"))
            ),
            _ => format!("no effective role of yours lists {} with these arguments", wanted.display()),
        };
        CallError::refused(Rule::Command, message)
    }))
}

fn check_safe(
    daemon: &Daemon,
    plan: &Plan,
    rule: &CommandRule,
    path: &Path,
) -> Result<(), CallError> {
    let uid = plan.member.account.uid;
    let can_join = |gid: u32| {
        let roles = {
            let state = daemon.state();
            let identity = state.engine.identity(Uid(uid));
            identity
                .map(|identity| state.engine.authorized(identity, Timestamp::now()))
                .unwrap_or_default()
        };
        let given = plan.gids_of(
            &daemon.directory,
            roles.roles.iter().chain(roles.suspended.keys()),
        );
        plan.member.gids.contains(&gid) || given.map_or(true, |given| given.contains(&gid))
    };
    let cited = rule.at.file_and_line();
    match program::how_replaceable(path, uid, &can_join) {
        // Root could replace anything, and gains nothing by it.
        Ok(how) if how.is_none() || uid == 0 => Ok(()),
        Ok(how) => Err(CallError::refused(
            Rule::Replaceable,
            format!(
                "you could have replaced {} ({cited}), since {}; ask an administrator to put it where only root can write",
                path.display(),
                how.unwrap_or_default()
            ),
        )),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(CallError::new(
            Kind::NotFound,
            Rule::NotFound,
            format!(
                "{}: no such program or interpreter ({cited})",
                path.display()
            ),
        )),
        Err(error) => Err(CallError::fault(format!(
            "cannot examine {}: {error}",
            path.display()
        ))),
    }
}
