//! Putting a policy in force, as a whole or not at all.
//!
//! A copy of it is on disk first, so that a restart or a reboot that finds /etc/rbac broken can go
//! on with it. Reading and compiling happen on another thread, and checks are answered meanwhile.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::bus::Kind;
use rbac_common::bus::reports::Endings;
use rbac_common::engine::Uid;
use rbac_common::policy::{Diagnostics, Policy, Sources};
use rbac_directory::{Failure, Person, Placement, this_host};
use tokio::time::timeout;

use crate::administration::read_sources;
use crate::audit::{self, Actor};
use crate::daemon::{Daemon, lock, off_loop};
use crate::denial::Denial;
use crate::people::ask;
use crate::service::Signal;
use crate::state::State;
use crate::state::verdicts::Verdict;
use crate::store::{LAST_GOOD_POLICY, Staged};

pub const FOLDER: &str = "/etc/rbac";
/// How long after the grace period a caller waits for processes to go.
const ENDING_PATIENCE: Duration = Duration::from_secs(30);

/// A policy and the text that it was compiled from.
#[derive(Clone, Default)]
pub struct InForce {
    pub sources: Arc<Sources>,
    pub policy: Arc<Policy>,
}

impl InForce {
    /// Blocks.
    pub fn compile(sources: Sources) -> Result<Self, Diagnostics> {
        let policy = Arc::new(Policy::compile(&sources)?);
        Ok(Self {
            sources: Arc::new(sources),
            policy,
        })
    }

    /// Reads and compiles /etc/rbac. Blocks.
    pub fn read() -> Result<Self, Diagnostics> {
        read_sources().and_then(Self::compile)
    }
}

/// Writes the copy that a restart falls back on, without yet putting it in place. Blocks.
pub fn stage_copy(sources: &Sources) -> Result<Staged, Denial> {
    Staged::write_durably(Path::new(LAST_GOOD_POLICY), sources)
        .map_err(|error| Denial::unsaved(format!("{LAST_GOOD_POLICY}: {error}")))
}

/// What the directory says of everyone present, under a policy that is not yet in force.
pub struct Preview {
    policy: Arc<Policy>,
    people: HashMap<Uid, Result<Person, Failure>>,
    group_ids: Vec<(String, u32)>,
}

impl Preview {
    /// The user's entries in the new policy. Without an answer from the directory, they are worked
    /// out from what it last said, so that moving an assignment to another entry ends nothing.
    pub fn placement(&self, state: &State, uid: Uid) -> Option<Placement> {
        if let Some(Ok(person)) = self.people.get(&uid) {
            return Some(person.placement.clone());
        }
        let mut placement = state.placement(uid)?.clone();
        let identity = &mut placement.identity;
        if self.policy.user(&identity.name).is_some()
            && !identity.user_entries.contains(&identity.name)
        {
            identity.user_entries.push(identity.name.clone());
        }
        let member = state.member(uid);
        for (group, gid) in &self.group_ids {
            if member
                .as_ref()
                .is_some_and(|member| member.gids.contains(gid))
                && !identity.group_entries.contains(group)
            {
                identity.group_entries.push(group.clone());
            }
        }
        Some(placement)
    }
}

/// What a change of policy has begun to end.
pub struct Applied {
    pub verdicts: Vec<Verdict>,
    pub endings: Endings,
}

impl Daemon {
    /// Loads /etc/rbac, and returns when what it no longer allows is gone.
    pub async fn reload(&'static self, by: &Actor) -> Result<Endings, Denial> {
        let applied = {
            let mut in_force = self.in_force.lock().await;
            let read = off_loop(InForce::read).await?;
            self.take_up(&mut in_force, read, by).await?
        };
        self.await_endings(applied).await
    }

    /// Puts what was read from /etc/rbac in force, or says loudly why the old policy stays.
    pub async fn take_up(
        &'static self,
        in_force: &mut InForce,
        read: Result<InForce, Diagnostics>,
        by: &Actor,
    ) -> Result<Applied, Denial> {
        let (summary, denial) = match read {
            Ok(new) => match self.put_in_force(in_force, new, by).await {
                Ok(applied) => return Ok(applied),
                Err(denial) => (denial.error.to_string(), denial),
            },
            Err(errors) => {
                let first = errors
                    .errors
                    .first()
                    .map(|error| error.summary())
                    .unwrap_or_default();
                let message =
                    format!("the policy was not loaded, and the one in force stays\n{errors}");
                (
                    first,
                    Denial::new(Kind::InvalidPolicy, "invalid-policy", message),
                )
            }
        };
        let kept = if in_force.sources.files.is_empty() {
            "no role is granted"
        } else {
            "the last good policy is in force"
        };
        let problem = format!(
            "{FOLDER} was NOT loaded, and {kept}: {summary}; mend it and run `rbacctl policy reload`"
        );
        audit::line("reload-failed", by, None, Some(&denial.rule))
            .with("message", &problem)
            .error();
        notify_status(&problem);
        self.state().policy_problem = Some(problem);
        Err(denial.already_logged())
    }

    pub async fn preview_policy(&'static self, policy: &Arc<Policy>) -> Preview {
        self.directory.forget();
        let people = self.preview(policy).await;
        let is_known = |(uid, _): &(Uid, String)| matches!(people.get(uid), Some(Ok(_)));
        let mut group_ids = Vec::new();
        if !self.state().present().iter().all(is_known) {
            let policy = policy.clone();
            let lookup = ask(move || {
                let found = self.directory.gids(policy.group_entries())?;
                Ok(found
                    .into_iter()
                    .map(|(name, gid)| (name.to_owned(), gid))
                    .collect())
            });
            group_ids = timeout(Duration::from_millis(500), lookup)
                .await
                .ok()
                .and_then(Result::ok)
                .unwrap_or_default();
        }
        Preview {
            policy: policy.clone(),
            people,
            group_ids,
        }
    }

    /// Fails only before anything has changed.
    pub async fn put_in_force(
        &'static self,
        in_force: &mut InForce,
        new: InForce,
        by: &Actor,
    ) -> Result<Applied, Denial> {
        let sources = new.sources.clone();
        let copy = off_loop(move || stage_copy(&sources)).await??;
        Ok(self.enact(in_force, new, copy, by).await)
    }

    /// The part that cannot fail. `copy` is from [`stage_copy`].
    pub async fn enact(
        &'static self,
        in_force: &mut InForce,
        new: InForce,
        copy: Staged,
        by: &Actor,
    ) -> Applied {
        let preview = self.preview_policy(&new.policy).await;
        let earlier = std::mem::replace(in_force, new);
        let (applied, is_complete) =
            self.switch(&preview, &earlier.policy, by, in_force.sources.files.len());
        if !is_complete {
            self.refresh();
        }
        self.reloaded.notify_waiters();
        lock(&self.peers).emit(Signal::PolicyChanged);
        notify_status("Policy loaded");
        // The endings are saved by now. Until this rename, a restart would work them out again.
        if let Ok(Err(error)) = off_loop(move || copy.place_durably()).await {
            audit::fault(format!(
                "cannot keep the policy in {LAST_GOOD_POLICY}: {error}"
            ));
        }
        // Freeing a large policy takes a while too.
        tokio::task::spawn_blocking(|| {
            drop(earlier);
            crate::system::release_free_memory();
        });
        applied
    }

    /// Also says whether the directory had answered for everyone.
    fn switch(
        &self,
        preview: &Preview,
        earlier: &Policy,
        by: &Actor,
        files: usize,
    ) -> (Applied, bool) {
        let host = this_host();
        let mut state = self.state();
        state.engine.set_host(host);
        state.engine.set_policy(preview.policy.clone());
        state.policy_problem = None;
        let mut is_complete = true;
        for (uid, _) in state.present() {
            let placement = preview.placement(&state, uid);
            match preview.people.get(&uid) {
                Some(found) => drop(state.learn(uid, found)),
                None => is_complete = false,
            }
            placement.map(|placement| state.place_user(placement));
        }
        let roles = preview.policy.document().roles.len();
        audit::line("reload", by, None, None)
            .with("files", files)
            .with("roles", roles)
            .notice();
        let (verdicts, endings) = state.enforce(Some(earlier), None, Timestamp::now());
        (Applied { verdicts, endings }, is_complete)
    }

    /// Returns when the processes are gone and the places are free.
    pub async fn await_endings(&self, applied: Applied) -> Result<Endings, Denial> {
        let patience = self
            .state()
            .engine
            .policy()
            .settings()
            .grace()
            .saturating_add(ENDING_PATIENCE);
        let done = self.until(|state| state.is_done(&applied.verdicts).then_some(()));
        timeout(patience, done).await.map(|()| applied.endings).map_err(|_| {
            Denial::fault(
                "the roles have ended, but some of their processes survive SIGKILL, as on a hung \
                 file system; their places stay taken until they exit (see `rbacctl sessions`)",
            )
        })
    }
}

/// For `systemctl status`. Without systemd there is nobody to tell.
fn notify_status(text: &str) {
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Status(
        &rbac_common::text::printable(text),
    )]);
}
