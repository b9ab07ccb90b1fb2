//! What a policy would do, worked out on a copy of the engine by the code that a reload runs.
//!
//! The caller sends text. The paths in it are only labels for messages, and are never opened.

use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::Kind;
use rbac_common::bus::reports::Ended;
use rbac_common::edit::reports::{PLAN_BYTES, Plan, Process};
use rbac_common::edit::{Side, differences};
use rbac_common::engine::Engine;
use rbac_common::policy::{OnRevoke, Policy, SourceFile, Sources, listed};
use rbac_directory::{Failure, census, this_host};
use tokio::sync::Mutex;

use crate::chores::standing::{self, Claim};
use crate::daemon::{Daemon, off_loop};
use crate::denial::Denial;
use crate::policy::{InForce, Preview};
use crate::process::cgroup::Cgroup;
use crate::service::Caller;
use crate::state::State;
use crate::state::records::Sweep;
use crate::state::verdicts::{Target, Verdict};

/// A plan holds a second policy in memory, so plans take turns.
static TURN: Mutex<()> = Mutex::const_new(());

/// What would end, and where its processes are to be found.
#[derive(Default)]
struct Foreseen {
    ended: Vec<Ended>,
    jobs: Vec<(Process, Cgroup)>,
    logins: Vec<(Process, Claim)>,
}

impl Daemon {
    /// `json` is a [`Sources`], and the answer a [`Plan`].
    pub async fn plan(&'static self, caller: Caller, json: &str) -> Result<String, Denial> {
        const WHAT: &str = "a plan";
        self.require_reviewer(&caller, WHAT)?;
        let _turn = TURN.lock().await;
        self.check_connected(&caller)?;
        let json = json.to_owned();
        let new = off_loop(move || {
            let sources: Sources = serde_json::from_str(&json).map_err(Denial::usage)?;
            InForce::compile(sources).map_err(|errors| {
                Denial::new(Kind::InvalidPolicy, "invalid-policy", errors.to_string())
            })
        });
        let new = new.await??;
        let preview = self.preview_policy(&new.policy).await;
        let (old, foreseen) = {
            let in_force = self.in_force.lock().await;
            let host = this_host();
            let state = self.state();
            let mut engine = state.engine.clone();
            engine.set_host(host);
            engine.set_policy(new.policy.clone());
            (in_force.clone(), foresee(&state, engine, &preview))
        };
        let plan = off_loop(move || {
            serde_json::to_string(&compare(&old, &new, foreseen)?).map_err(Denial::fault)
        });
        let plan = plan.await??;
        drop(preview);
        tokio::task::spawn_blocking(crate::system::release_free_memory);
        if plan.len() > PLAN_BYTES {
            let message = "the plan is too large for the bus; compare `rbacctl review matrix` for the two policies";
            return Err(Denial::limit("plan", message));
        }
        self.require_reviewer(&caller, WHAT).map(|()| plan)
    }
}

/// `engine` is a copy of the state's, given the proposed policy.
fn foresee(state: &State, mut engine: Engine, preview: &Preview) -> Foreseen {
    for (uid, _) in state.present() {
        if let Some(placement) = preview.placement(state, uid) {
            engine.set_identity(placement.identity);
        }
    }
    let earlier = state.engine.policy();
    let mut verdicts = state.verdicts(&engine, Some(earlier), None, Timestamp::now());
    verdicts.sort_by_key(|verdict| verdict.session);
    let mut foreseen = Foreseen::default();
    for verdicts in verdicts.chunk_by(|a, b| a.session == b.session) {
        foreseen.add_session(state, verdicts);
    }
    foreseen
}

impl Foreseen {
    /// `verdicts` are all of one session.
    fn add_session(&mut self, state: &State, verdicts: &[Verdict]) -> Option<()> {
        let session = state.sessions.get(&verdicts.first()?.session)?;
        let is_doomed = |target: Target| verdicts.iter().any(|verdict| verdict.target == target);
        let ends = |role: &String| is_doomed(Target::Role(role.clone()));
        let process = |command: String| Process {
            user: session.user().to_owned(),
            session: session.id.0,
            command,
            pids: Vec::new(),
        };
        for Verdict { target, reason, .. } in verdicts {
            self.ended.push(Ended {
                user: session.user().to_owned(),
                session: session.id.0,
                role: match target {
                    Target::Role(role) => role.clone(),
                    Target::Job(audit) => format!("command {}", session.job(*audit)?.command),
                },
                reason: reason.text.clone(),
            });
        }
        for job in &session.jobs {
            if job.roles.iter().any(ends) || is_doomed(Target::Job(job.audit)) {
                self.jobs
                    .push((process(job.command.clone()), job.cgroup.clone()));
            }
        }
        let (ending, staying): (Vec<_>, Vec<_>) =
            session.active().partition(|hold| ends(&hold.role));
        let is_kept = |gid: &u32| staying.iter().any(|other| other.login_gids.contains(gid));
        for hold in ending {
            let claim = state.claim(session, hold, Sweep::End, is_kept);
            if !claim.gids.is_empty() {
                let login = format!("the {} login, which holds {}", session.service, hold.role);
                self.logins.push((process(login), claim));
            }
        }
        Some(())
    }
}

/// Blocks.
fn compare(old: &InForce, new: &InForce, foreseen: Foreseen) -> Result<Plan, Failure> {
    let (before, after) = (census(&old.policy)?, census(&new.policy)?);
    let engine = |policy: &Arc<Policy>| Engine::new(policy.clone(), this_host());
    let (old_engine, new_engine) = (engine(&old.policy), engine(&new.policy));
    let side = |engine, people| Side { engine, people };
    let (old_files, new_files) = (&old.sources.files, &new.sources.files);
    let is_same = |(old, new): (&SourceFile, &SourceFile)| old.text == new.text;
    let mut plan = Plan {
        same_text: old_files.len() == new_files.len()
            && old_files.iter().zip(new_files).all(is_same),
        differences: differences(
            side(&old_engine, &before.people),
            side(&new_engine, &after.people),
            Timestamp::now(),
        ),
        would_end: foreseen.ended,
        ..Plan::default()
    };
    if new_files.len() == 1 && old_files.len() > 1 {
        let count = old_files.len();
        plan.warnings.push(format!(
            "this one file is taken as the whole policy, in place of all {count} in force"
        ));
    }
    if !after.unknown_groups.is_empty() {
        let groups = listed(&after.unknown_groups);
        plan.warnings.push(format!(
            "no members are shown for groups unknown to this host: {groups}"
        ));
    }
    if new.policy.settings().on_revoke() == OnRevoke::Log {
        plan.warnings
            .push("on_revoke is \"log\", so no process would be stopped".to_owned());
        return Ok(plan);
    }
    let (logins, claims): (Vec<_>, Vec<_>) = foreseen.logins.into_iter().unzip();
    let jobs = foreseen
        .jobs
        .into_iter()
        .map(|(job, cgroup)| (job, cgroup.members()));
    let found = jobs.chain(logins.into_iter().zip(standing::holders(&claims)));
    plan.processes = found
        .map(|(process, pids)| Process { pids, ..process })
        .collect();
    Ok(plan)
}
