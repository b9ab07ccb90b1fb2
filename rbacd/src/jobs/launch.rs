//! From a plan to a keeper's orders: which program, as whom, with what. All of this blocks.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::{Kind, is_passed_on};
use rbac_common::engine::Uid;
use rbac_common::permission::Command;
use rbac_common::spelling::shell_word;
use rbac_directory::Member;

use super::program::{self, SAFE_PATH};
use super::{Choice, Order, Plan, Rule, spelled};
use crate::daemon::Daemon;
use crate::denial::Denial;
use crate::keeper::orders::{Ids, Launch};
use crate::process::{Process, facts};
use crate::service::Caller;

pub struct Prepared {
    pub launch: Launch,
    /// The program's path and its arguments.
    pub spelling: Vec<Vec<u8>>,
    pub run_as: String,
    /// The roles whose credentials it holds, first the one that it is for.
    pub roles: Vec<String>,
    pub rule: Option<Rule>,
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
    order: &Order,
) -> Result<Prepared, Denial> {
    let named = order
        .argv
        .first()
        .map(|name| program::find(OsStr::from_bytes(name)))
        .transpose()?;
    let wanted = named.unwrap_or_else(|| shell_of(&plan.member).to_owned());
    let (role, rule, program) = match &plan.choice {
        Choice::Role(role) => (role, None, wanted),
        Choice::Rules(rules) => {
            let (rule, program) = choose(daemon, plan, order, rules, wanted)?;
            (&rule.active_role, Some(rule), program)
        }
    };
    let target = match rule.and_then(|rule| Some((rule.command.run_as.as_ref()?, rule))) {
        None => plan.member.clone(),
        Some((name, rule)) => daemon.directory.member(name)?.ok_or_else(|| {
            let message = format!(
                "this host has no user {name} to run it as ({})",
                rule.at.file_and_line()
            );
            Denial::refused("unknown-user", message).of_role(role)
        })?,
    };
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
    let role_gids = gids_of(daemon, plan, roles.iter())?;
    let caller_ids = ids(&plan.member, &role_gids);
    // A standing group is not sealed in the login, so sealing it here would protect nothing.
    let seals =
        |held: &String| (held == role || !plan.standing.contains(held)) && plan.policy.seal(held);
    let mut sealed_groups = Vec::new();
    if !is_caller {
        roles.truncate(1);
    } else if caller.uid != 0 {
        sealed_groups = gids_of(daemon, plan, roles.iter().filter(|held| seals(held)))?;
        sealed_groups.retain(|gid| !plan.member.gids.contains(gid));
    }

    let process = caller
        .seen
        .and_then(|seen| Process::reopen(seen.birth).ok()?);
    let limits = |pid| (!is_elevated).then(|| facts::limits(pid)).transpose();
    let inherited = process.and_then(|process| {
        process
            .read(|pid| Ok((facts::credentials(pid)?.umask, limits(pid)?)))
            .ok()?
    });
    let (umask, limits) =
        inherited.ok_or_else(|| Denial::refused("no-process", "the calling process is gone"))?;

    let arguments = || order.argv.iter().skip(1).cloned();
    // A listed program is called by its own name, never by one that the caller makes up.
    let called = order
        .argv
        .first()
        .filter(|_| rule.is_none())
        .cloned()
        .unwrap_or_else(|| bytes(&program));
    let launch = Launch {
        program: bytes(&program),
        argv: [called].into_iter().chain(arguments()).collect(),
        environment: environment(plan, order, &target, &roles),
        directory: order.directory.clone(),
        other_directory: order
            .argv
            .is_empty()
            .then(|| bytes(&plan.member.account.home)),
        // The caller must not make a privileged program create files that anyone can write.
        umask: umask.unwrap_or(0o022) | if is_elevated { 0o022 } else { 0 },
        limits,
        most_tasks: u64::from(facts::pid_max().map_err(Denial::fault)?.unsigned_abs()) / 3,
        runs_as: if is_caller {
            caller_ids.clone()
        } else {
            ids(&target, &[])
        },
        caller: caller_ids,
        capabilities,
        sealed_groups,
        ends_with_command: false,
        deadline: None,
        session: plan.session.0,
        grace: plan.policy.settings().grace(),
    };
    Ok(Prepared {
        launch,
        spelling: [bytes(&program)].into_iter().chain(arguments()).collect(),
        run_as: target.account.name.clone(),
        roles,
        rule: rule.cloned(),
    })
}

/// The first rule that is about `wanted`, and the path to run: the rule's own, which we have checked.
fn choose<'r>(
    daemon: &Daemon,
    plan: &Plan,
    order: &Order,
    rules: &'r [Rule],
    wanted: PathBuf,
) -> Result<(&'r Rule, PathBuf), Denial> {
    let twin = wanted
        .to_str()
        .and_then(rbac_directory::twin)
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
            .chain(&twin)
            .any(|spelling| program::is_named_by(spelling, path))
        {
            match check_safe(daemon, plan, rule, path) {
                Ok(()) => return Ok((rule, path.to_owned())),
                Err(denial) => obstacle = obstacle.or(Some(denial.of_role(&rule.active_role))),
            }
        }
    }
    Err(obstacle.unwrap_or_else(|| {
        let words: Vec<_> = [bytes(&wanted)].into_iter().chain(order.argv.iter().skip(1).cloned()).collect();
        let command = spelled(&words);
        let message = match command.len() {
            ..=1000 => format!(
                "no effective role of yours lists `{command}`; `rbacctl why {}` says which role would",
                shell_word(&format!("command:{command}"))
            ),
            _ => format!("no effective role of yours lists {} with these arguments", wanted.display()),
        };
        Denial::refused("command", message)
    }))
}

fn check_safe(daemon: &Daemon, plan: &Plan, rule: &Rule, path: &Path) -> Result<(), Denial> {
    let uid = plan.member.account.uid;
    let can_join = |gid: u32| {
        let roles = {
            let state = daemon.state();
            let identity = state.engine.identity(Uid(uid));
            identity
                .map(|identity| state.engine.authorized(identity, Timestamp::now()))
                .unwrap_or_default()
        };
        let given = gids_of(
            daemon,
            plan,
            roles.roles.iter().chain(roles.suspended.keys()),
        );
        plan.member.gids.contains(&gid) || given.map_or(true, |given| given.contains(&gid))
    };
    let cited = rule.at.file_and_line();
    match program::how_replaceable(path, uid, &can_join) {
        // Root could replace anything, and gains nothing by it.
        Ok(how) if how.is_none() || uid == 0 => Ok(()),
        Ok(how) => Err(Denial::refused(
            "replaceable",
            format!(
                "you could have replaced {} ({cited}), since {}; ask an administrator to put it where only root can write",
                path.display(),
                how.unwrap_or_default()
            ),
        )),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(Denial::new(
            Kind::NotFound,
            "not-found",
            format!(
                "{}: no such program or interpreter ({cited})",
                path.display()
            ),
        )),
        Err(error) => Err(Denial::fault(format!(
            "cannot examine {}: {error}",
            path.display()
        ))),
    }
}

/// A group that this host does not have is left out: one policy serves many hosts.
fn gids_of<'r>(
    daemon: &Daemon,
    plan: &Plan,
    roles: impl Iterator<Item = &'r String>,
) -> Result<Vec<u32>, Denial> {
    let roles = plan.policy.with_juniors(roles.map(String::as_str));
    let names: BTreeSet<&str> = roles
        .iter()
        .flat_map(|role| &role.groups)
        .map(|name| name.value.as_str())
        .collect();
    if names.is_empty() {
        return Ok(Vec::new());
    }
    Ok(daemon
        .directory
        .gids(names)?
        .into_iter()
        .map(|(_, gid)| gid)
        .collect())
}

fn ids(member: &Arc<Member>, more: &[u32]) -> Ids {
    let groups: BTreeSet<u32> = member.gids.iter().chain(more).copied().collect();
    Ids {
        uid: member.account.uid,
        gid: member.account.gid,
        groups: groups.into_iter().collect(),
    }
}

fn environment(plan: &Plan, order: &Order, target: &Member, roles: &[String]) -> Vec<String> {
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
    // For a prompt: what this shell has beyond the login's own.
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
        order
            .environment
            .iter()
            .filter(|variable| is_passed_on(variable))
            .cloned(),
    );
    environment
}
