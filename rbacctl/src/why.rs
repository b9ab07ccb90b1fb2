//! `why`: for the caller's session, or for an imagined one under any policy.

use std::path::PathBuf;

use jiff::Timestamp;
use rbac_common::answers::why::{Why, why_in_new_session};
use rbac_common::calls;

use crate::daemon::{self, SLOW};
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
        None => daemon::report(
            SLOW,
            &calls::Why {
                permission: args.permission.clone(),
            },
        )?,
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
