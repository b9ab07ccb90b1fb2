//! The environment variables of a job.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rbac_common::bus::is_passed_on;
use rbac_directory::Member;

use super::plan::{Choice, Plan};
use super::program::{SAFE_PATH, shell_of};
use super::request::CommandRequest;

/// The longest `SUDO_COMMAND`, as in sudo.
const SUDO_COMMAND_BYTES: usize = 4096;

/// Each variable as `NAME=value`.
pub fn build(
    plan: &Plan,
    command: &CommandRequest,
    target: &Member,
    roles: &[String],
    command_line: &[Vec<u8>],
) -> Vec<Vec<u8>> {
    let (account, user) = (&target.account, &plan.member.account);
    let mut variables = BTreeMap::<&[u8], Vec<u8>>::from([
        (&b"PATH"[..], SAFE_PATH.into()),
        (b"HOME", account.home.as_os_str().as_bytes().into()),
        (b"SHELL", shell_of(target).as_os_str().as_bytes().into()),
        (b"USER", account.name.as_str().into()),
        (b"LOGNAME", account.name.as_str().into()),
    ]);
    let runtime = format!("/run/user/{}", account.uid);
    if account.uid == user.uid && Path::new(&runtime).is_dir() {
        variables.insert(b"XDG_RUNTIME_DIR", runtime.into());
    }
    // In `assume-role` the user chooses the program, so no variable can gain them anything. A listed
    // command must do only what its rule says.
    let is_users_own = matches!(plan.choice, Choice::Role(_));
    for variable in &command.environment {
        let mut parts = variable.splitn(2, |byte| *byte == b'=');
        if let (Some(name), Some(value)) = (parts.next(), parts.next())
            && (is_users_own || str::from_utf8(variable).is_ok_and(is_passed_on))
        {
            variables.insert(name, value.into());
        }
    }
    // git, for one, trusts a repository of `SUDO_UID`'s when it runs as root.
    if account.uid != user.uid {
        let mut line = command_line.join(&b' ');
        line.truncate(SUDO_COMMAND_BYTES);
        variables.extend([
            (&b"SUDO_USER"[..], user.name.as_str().into()),
            (b"SUDO_UID", user.uid.to_string().into()),
            (b"SUDO_GID", user.gid.to_string().into()),
            (b"SUDO_HOME", user.home.as_os_str().as_bytes().into()),
            (b"SUDO_COMMAND", line),
        ]);
    }
    // RBAC_ROLES is for the prompt, so it leaves out the standing roles that the login has anyway.
    let is_shown = |role: &&String| roles.first() == Some(role) || !plan.standing.contains(role);
    let shown: Vec<&str> = roles.iter().filter(is_shown).map(String::as_str).collect();
    variables.extend([
        (&b"RBAC_USER"[..], user.name.as_str().into()),
        (b"RBAC_SESSION", plan.session.to_string().into()),
        (b"RBAC_ROLES", shown.join(",").into()),
    ]);
    let assignment = |(name, value): (&[u8], Vec<u8>)| [name, b"=", &value].concat();
    variables.into_iter().map(assignment).collect()
}
