//! Changes to the policy: one at a time, saved whole, and in force before they are answered.
//!
//! The directory is asked before a change takes its turn, so a slow look-up holds up no other.
//! Reading, compiling and writing happen on another thread.

mod files;
mod inquiry;
mod plan;

use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::Kind;
use rbac_common::bus::reports::Endings;
use rbac_common::edit::reports::Changed;
use rbac_common::edit::{Change, Delegate, Rejection, Situation};
use rbac_common::engine::{Refusal, Uid};
use rbac_common::policy::{Policy, parse_until};
use rbac_common::text::printable;
use rbac_directory::this_host;

pub use files::read_sources;

use crate::audit;
use crate::daemon::{Daemon, off_loop};
use crate::denial::Denial;
use crate::policy::{FOLDER, InForce, stage_copy};
use crate::service::Caller;
use crate::store::Staged;
use inquiry::Findings;

impl From<Rejection> for Denial {
    fn from(rejection: Rejection) -> Self {
        match &rejection {
            Rejection::Refused { rule, message } => Self::refused(rule, printable(message)),
            Rejection::InvalidPolicy(_) => {
                Self::new(Kind::InvalidPolicy, "invalid-policy", rejection.to_string())
            }
            Rejection::Usage(invalid) => Self::usage(invalid),
        }
    }
}

enum Attempt {
    /// The findings are about other entries than this policy has.
    Stale(Arc<Policy>),
    Saved(Saved),
}

struct Saved {
    /// What is now on disk, unless that is in force already.
    pending: Option<(InForce, Staged)>,
    files: Vec<String>,
    notices: Vec<String>,
}

impl Daemon {
    /// Makes a change, and returns when what it no longer allows is gone.
    pub async fn change(
        &'static self,
        caller: Caller,
        mut change: Change,
    ) -> Result<Changed, Denial> {
        // Whoever has no such power costs no look-up and takes no turn.
        self.judge(&caller, |delegate| delegate.power_for(&change))?;
        if caller.uid != 0 {
            self.look_up_caller(&caller).await?;
        }
        // The answer and the log give the end itself, not `2h`.
        if let Change::Assign {
            until: Some(text), ..
        } = &mut change
        {
            let end = parse_until(text, Timestamp::now(), self.state().engine.zone());
            *text = end.map_err(Denial::usage)?.to_string();
        }
        let change = Arc::new(change);
        let mut policy = self.state().engine.policy().clone();
        let (mut in_force, saved) = loop {
            let findings = self.inquire(&caller, &change, policy).await?;
            let in_force = self.in_force.lock().await;
            let (current, change) = (in_force.clone(), change.clone());
            match off_loop(move || self.save(&caller, &change, findings, &current)).await?? {
                Attempt::Stale(newer) => policy = newer,
                Attempt::Saved(saved) => break (in_force, saved),
            }
        };
        let mut endings = Endings::default();
        if let Some((new, copy)) = saved.pending {
            let by = self.actor(&caller);
            let applied = self.enact(&mut in_force, new, copy, &by).await;
            drop(in_force);
            endings = self.await_endings(applied).await?;
        }
        let notices = saved
            .notices
            .iter()
            .map(|text| printable(text).into_owned());
        endings.warnings.extend(notices);
        Ok(Changed {
            changed: !saved.files.is_empty(),
            result: change.to_string(),
            files: saved.files,
            endings,
        })
    }

    /// Applies rule 7 to the caller's session as it is this moment, and gives the rule that allows.
    fn judge(
        &self,
        caller: &Caller,
        question: impl FnOnce(Delegate) -> Result<String, Rejection>,
    ) -> Result<String, Denial> {
        if caller.uid == 0 {
            return Ok("root".to_owned());
        }
        let (session, uid) = (caller.own_session()?, Uid(caller.uid));
        let state = self.state();
        let engine = &state.engine;
        Ok(question(Delegate {
            engine,
            session,
            identity: engine.identity(uid).ok_or(Refusal::NoSession)?,
            now: Timestamp::now(),
        })?)
    }

    /// Blocks. Fails only before anything has changed.
    fn save(
        &self,
        caller: &Caller,
        change: &Change,
        findings: Findings,
        in_force: &InForce,
    ) -> Result<Attempt, Denial> {
        let subject = findings.subject.as_ref();
        let permit = || {
            self.check_connected(caller)?;
            self.judge(caller, |delegate| {
                delegate.permit(change, subject.map(|subject| subject.uid))
            })
        };
        permit()?;
        let store = files::open_store()?;
        let unloaded = files::unloaded(in_force, caller.uid == 0)?;
        let base = unloaded.as_ref().unwrap_or(in_force);
        if !findings.hold_for(&base.policy) {
            return Ok(Attempt::Stale(base.policy.clone()));
        }
        let outcome = change.apply(Situation {
            sources: &base.sources,
            policy: &base.policy,
            host: &this_host(),
            now: Timestamp::now(),
            subject,
            everyone: &findings.everyone,
        })?;
        let mut notices = [findings.notices.clone(), outcome.notices].concat();
        if unloaded.is_some() {
            notices.push(format!(
                "{FOLDER} had edits that had not been loaded; they are in force now too"
            ));
        }
        let edited = outcome.edited.map(|(sources, policy)| InForce {
            sources: Arc::new(sources),
            policy,
        });
        let replacements = files::replacements(base, edited.as_ref().unwrap_or(base))?;
        let paths = replacements
            .iter()
            .map(|one| one.path.display().to_string());
        let files: Vec<_> = paths.collect();
        let with_copy = |new: InForce| stage_copy(&new.sources).map(|copy| (new, copy));
        let pending = edited.or(unloaded).map(with_copy).transpose()?;
        let prepared = store.prepare(replacements).map_err(files::unwritten)?;
        // The role may have been dropped, or have run out, since the change began.
        let rule = permit()?;
        prepared.commit().map_err(files::unwritten)?;
        if !files.is_empty() {
            audit::line("change", &self.actor(caller), change.role(), Some(&rule))
                .maybe("subject", change.user())
                .maybe("subject_uid", subject.map(|subject| subject.uid))
                .with("files", files.join(","))
                .with("message", change)
                .notice();
        }
        Ok(Attempt::Saved(Saved {
            pending,
            files,
            notices,
        }))
    }
}
