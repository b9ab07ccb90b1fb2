//! `check`: one permission, yes or no.

use serde_json::json;

use crate::daemon::{self, QUICK};
use crate::failure::{NO, Outcome, YES};
use crate::output::{self, Format, Style, styled};
use rbac_common::calls;

#[derive(clap::Args, Debug)]
pub struct Args {
    /// group:NAME, command:PATH ARGS, edit:PATH, service:NAME, or an action
    pub permission: String,
    /// Ask about this process's session, and not your own
    #[arg(long)]
    pub pid: Option<u32>,
    /// Say no unless that process is this user's, in case its pid has been reused
    #[arg(long, requires = "pid")]
    pub user: Option<String>,
}

pub fn check(args: &Args, format: Format) -> Outcome {
    let permission = args.permission.clone();
    let calls::Decision { allowed, reason } = match args.pid {
        None => daemon::call(QUICK, &calls::Check { permission })?,
        Some(pid) => {
            let user = args.user.clone().unwrap_or_default();
            daemon::call(
                QUICK,
                &calls::CheckProcess {
                    pid,
                    user,
                    permission,
                },
            )?
        }
    };
    let answer = json!({ "permission": args.permission, "allowed": allowed, "reason": reason });
    let (style, word) = if allowed {
        (Style::Green, "yes")
    } else {
        (Style::Red, "no")
    };
    format.show(&answer, |_| styled(style, word) + "\n")?;
    if !allowed && format == Format::Text {
        output::notice(&reason);
    }
    Ok(if allowed { YES } else { NO })
}
