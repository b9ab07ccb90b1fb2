//! Changes to the policy: one at a time, saved whole, and in force before they are answered.
//!
//! The directory is asked before a change takes the policy's lock, so a slow look-up holds up no
//! other change. Reading, compiling and writing happen on another thread.

mod inquiry;
mod plan;
mod rename;

use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::reports::Endings;
use rbac_common::calls::{self, Json};
use rbac_common::edit::reports::Changed;
use rbac_common::edit::{Change, Delegate, EditError, Situation};
use rbac_common::engine::{self, Refusal, Uid};
use rbac_common::permission::Permission;
use rbac_common::policy::{Policy, parse_until};
use rbac_common::text::printable;
use rbac_directory::this_host;

pub use plan::plan;
pub use rename::rename_role;

use super::endings::await_endings;
use super::{hints, reload};
use crate::audit::{self, Event, Rule};
use crate::daemon::{Caller, Daemon, lookup};
use crate::errors::CallError;
use crate::limits::check_lengths;
use crate::policy_files::{self, FOLDER, LoadedPolicy, stage_copy};
use crate::store::Staged;
use crate::sync::spawn_blocking;
use inquiry::{Findings, inquire};

enum Attempt {
    /// The policy's users or groups changed after the look-ups, which must be repeated for this
    /// policy.
    Stale(Arc<Policy>),
    Saved(Saved),
}

struct Saved {
    /// What is now on disk, unless that is in force already.
    pending: Option<(LoadedPolicy, Staged)>,
    files: Vec<String>,
    notices: Vec<String>,
}

pub async fn change(
    daemon: &'static Daemon,
    caller: Caller,
    call: calls::Change,
) -> Result<Json<Changed>, CallError> {
    // Root's change may list any number of roles.
    if caller.uid != 0 {
        check_lengths(&[&call.change])?;
    }
    let change: Change = serde_json::from_str(&call.change).map_err(CallError::usage)?;
    let role = change.role().unwrap_or("-").to_owned();
    let changed = make_change(daemon, caller, change).await;
    Ok(Json::new(&changed.map_err(|error| error.of_role(&role))?)?)
}

/// Makes a change, and returns when what it no longer allows is gone.
async fn make_change(
    daemon: &'static Daemon,
    caller: Caller,
    mut change: Change,
) -> Result<Changed, CallError> {
    // Refuse a caller who lacks the power now, before they cost a look-up or wait for the lock.
    judge(daemon, &caller, |delegate| delegate.find_rule(&change))?;
    if caller.uid != 0 {
        lookup::look_up_caller(daemon, &caller).await?;
    }
    // Turn a relative time such as `2h` into the moment itself, for the answer and the log.
    if let Change::Assign {
        until: Some(text), ..
    } = &mut change
    {
        let end = parse_until(text, Timestamp::now(), daemon.state().engine.zone());
        *text = end.map_err(CallError::usage)?.to_string();
    }
    let change = Arc::new(change);
    let mut policy = daemon.state().engine.policy().clone();
    let (mut loaded, saved) = loop {
        let findings = inquire(daemon, &caller, &change, policy).await?;
        let loaded = daemon.loaded.lock().await;
        let (current, change) = (loaded.clone(), change.clone());
        match spawn_blocking(move || save(daemon, &caller, &change, findings, &current)).await?? {
            Attempt::Stale(newer) => policy = newer,
            Attempt::Saved(saved) => break (loaded, saved),
        }
    };
    let mut endings = Endings::default();
    if let Some((new, copy)) = saved.pending {
        let by = daemon.actor(&caller);
        let applied = reload::commit(daemon, &mut loaded, new, copy, None, &by).await;
        drop(loaded);
        endings = await_endings(daemon, applied).await?;
    }
    let notices = saved
        .notices
        .iter()
        .map(|text| printable(text).into_owned());
    endings.warnings.extend(notices);
    if let Change::Grant {
        permission: Permission::Group(group),
        ..
    } = &*change
    {
        let warning = hints::warn_of_missing_groups(daemon, caller.uid, [group.clone()].into());
        endings.warnings.extend(warning.await);
    }
    Ok(Changed {
        changed: !saved.files.is_empty(),
        result: change.to_string(),
        files: saved.files,
        endings,
    })
}

/// Asks whether the caller's session, as it is now, may administer (rule 7 of docs/model.md), and
/// gives the rule that allows it.
fn judge(
    daemon: &Daemon,
    caller: &Caller,
    question: impl FnOnce(Delegate) -> Result<engine::Rule, EditError>,
) -> Result<Rule, CallError> {
    if caller.uid == 0 {
        return Ok(Rule::Root);
    }
    let (session, uid) = (caller.own_session()?, Uid(caller.uid));
    let state = daemon.state();
    let engine = &state.engine;
    Ok(question(Delegate {
        engine,
        session,
        identity: engine.identity(uid).ok_or(Refusal::NoSession)?,
        now: Timestamp::now(),
    })?
    .into())
}

/// Applies the change to the files. This blocks. If it fails, nothing has changed.
fn save(
    daemon: &Daemon,
    caller: &Caller,
    change: &Change,
    findings: Findings,
    loaded: &LoadedPolicy,
) -> Result<Attempt, CallError> {
    let subject = findings.subject.as_ref();
    let permit = || {
        daemon.check_connected(caller)?;
        judge(daemon, caller, |delegate| {
            delegate.authorize(change, subject.map(|subject| subject.uid))
        })
    };
    permit()?;
    let store = policy_files::open_store()?;
    let unloaded = policy_files::unloaded(loaded, caller.uid == 0)?;
    let base = unloaded.as_ref().unwrap_or(loaded);
    if !findings.hold_for(&base.policy) {
        return Ok(Attempt::Stale(base.policy.clone()));
    }
    let outcome = change.apply_to(Situation {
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
    let edited = outcome.edited.map(|(sources, policy)| LoadedPolicy {
        sources: Arc::new(sources),
        policy,
    });
    let replacements = policy_files::replacements(base, edited.as_ref().unwrap_or(base))?;
    let paths = replacements
        .iter()
        .map(|one| one.path.display().to_string());
    let files: Vec<_> = paths.collect();
    let with_copy = |new: LoadedPolicy| stage_copy(&new.sources).map(|copy| (new, copy));
    let pending = edited.or(unloaded).map(with_copy).transpose()?;
    let prepared = store
        .prepare(replacements)
        .map_err(policy_files::unwritten)?;
    // The role may have been dropped, or have run out, since the change began.
    let rule = permit()?;
    prepared.commit().map_err(policy_files::unwritten)?;
    if !files.is_empty() {
        let event = Event::Change {
            subject: change.user().map(str::to_owned),
            subject_uid: subject.map(|subject| subject.uid.0),
            files: files.clone(),
            message: change.to_string(),
        };
        audit::log(
            event
                .about(&daemon.actor(caller))
                .role(change.role())
                .rule(rule),
        );
    }
    Ok(Attempt::Saved(Saved {
        pending,
        files,
        notices,
    }))
}
