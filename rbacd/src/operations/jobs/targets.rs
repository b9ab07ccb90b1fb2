//! Telling `rbacctl run` which users a command could run as.

use rbac_common::calls::{CommandTargets, JobOptions, Json};

use super::choice::choose;
use super::plan::{Candidates, Choice, Plan};
use super::request::{CommandRequest, Purpose};
use super::{member, program};
use crate::daemon::{Caller, Daemon};
use crate::errors::CallError;
use crate::sync::spawn_blocking;

pub async fn command_targets(
    daemon: &'static Daemon,
    caller: Caller,
    call: CommandTargets,
) -> Result<Json<Vec<String>>, CallError> {
    let command = CommandRequest::new(call.argv, JobOptions::default())?;
    let member = member(daemon, &caller).await?;
    let plan = Plan::new(
        &daemon.state(),
        &caller,
        member,
        &command,
        &Purpose::Run(None),
    )?;
    let targets = spawn_blocking(move || targets(daemon, &plan, &command)).await?;
    Ok(Json::new(&targets)?)
}

/// In the order in which `run` tries the rules.
fn targets(daemon: &Daemon, plan: &Plan, command: &CommandRequest) -> Vec<String> {
    let wanted = command.words().first().map(|name| program::find(name));
    let (Choice::Rules(candidates), Some(Ok(wanted))) = (&plan.choice, wanted) else {
        return Vec::new();
    };
    let mut targets = Vec::new();
    for rule in &candidates.rules {
        let user = rule
            .command
            .run_as
            .as_ref()
            .unwrap_or(&plan.member.account.name);
        let only = Candidates {
            rules: vec![rule.clone()],
            run_as: None,
            is_for_root: true,
        };
        let chosen = choose(daemon, plan, command, &only, wanted.clone());
        if !targets.contains(user) && matches!(chosen, Ok((Some(_), _))) {
            targets.push(user.clone());
        }
    }
    targets
}
