//! `why`: for the caller's session, or for an imagined one under any policy.

use std::path::PathBuf;

use jiff::Timestamp;
use rbac_common::answers::why::{Relation, Why, why_in_new_session};
use rbac_common::calls;
use rbac_common::permission::Permission;
use rbac_common::spelling::shell_word;
use rustix::process::{Gid, getegid, getgroups};

use crate::daemon::{self, QUICK, SLOW};
use crate::failure::{NO, Outcome, YES};
use crate::offline;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Args {
    /// group:NAME, command:PATH ARGS, edit:PATH, service:NAME, or an action
    permission: String,
    /// Answer for a new session under this policy file or folder, without the daemon
    #[arg(long, value_name = "PATH")]
    policy: Option<PathBuf>,
    /// The new session's user [default: you]
    #[arg(long, requires = "policy")]
    user: Option<String>,
    /// A role that the new session activates; repeat for more
    #[arg(long, requires = "policy")]
    role: Vec<String>,
    /// Treat the user as a member of this group too; repeat for more
    #[arg(long, requires = "policy")]
    group: Vec<String>,
}

pub fn why(args: &Args, format: Format) -> Outcome {
    let asked = offline::asked(&args.permission)?;
    let answer: Why = match &args.policy {
        None => {
            let permission = args.permission.clone();
            let mut answer = daemon::report(SLOW, &calls::Why { permission })?;
            let addition = about_this_shell(&answer).unwrap_or_default();
            answer.reason += &addition;
            answer
        }
        Some(path) => {
            let engine = offline::engine_at(path)?;
            let user = args.user.clone().map_or_else(offline::own_name, Ok)?;
            let identity = offline::identity(engine.policy(), &user, &args.group)?;
            why_in_new_session(engine, identity, &args.role, &asked, Timestamp::now())
        }
    };
    format.show(&answer, Why::to_string)?;
    Ok(if answer.allowed { YES } else { NO })
}

/// The daemon answers for the session, but files are opened with the groups of a process. Where
/// the two differ, this gives the words to add to the reason.
fn about_this_shell(answer: &Why) -> Option<String> {
    let Permission::Group(group) = &answer.permission else {
        return None;
    };
    let Some(gid) = rbac_directory::group_id(group).ok()?.map(Gid::from_raw) else {
        return (answer.allowed)
            .then(|| format!(", but group {group} does not exist on this host"));
    };
    let is_held = getegid() == gid || getgroups().ok()?.contains(&gid);
    match (answer.allowed, is_held) {
        (true, false) => Some(format!(
            ", but this shell lacks the group; `rbacctl assume-role {0}` opens a shell that has \
             it, and `rbacctl assume-role {0} -- CMD` runs one command with it",
            shell_word(&active_role(answer)?)
        )),
        (false, true) => Some("; this shell has the group all the same".to_owned()),
        _ => None,
    }
}

/// The active role on the chain. Assuming it again asks for no password or approval.
fn active_role(answer: &Why) -> Option<String> {
    let session = daemon::report(QUICK, &calls::Status {}).ok()?.session?;
    let roles = (answer.chain.iter().rev())
        .filter(|link| matches!(link.relation, Relation::Contains | Relation::Grants));
    roles
        .map(|link| link.from.clone())
        .find(|role| session.active.iter().any(|active| active.role == *role))
}
