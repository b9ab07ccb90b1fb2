//! Renaming a role in the files and in the live sessions, in one step.

use rbac_common::bus::reports::Endings;
use rbac_common::calls::{Json, RenameRole};
use rbac_common::edit::reports::Changed;
use rbac_common::edit::{self, EditError};
use rbac_common::engine;

use crate::audit::{self, Event, Rule};
use crate::daemon::{Caller, Daemon};
use crate::errors::CallError;
use crate::operations::endings::await_endings;
use crate::operations::reload;
use crate::policy_files::{self, FOLDER, LoadedPolicy, stage_copy};
use crate::state::Renaming;
use crate::store::Staged;
use crate::sync::spawn_blocking;

pub async fn rename_role(
    daemon: &'static Daemon,
    caller: Caller,
    call: RenameRole,
) -> Result<Json<Changed>, CallError> {
    caller.require_root("rename a role")?;
    let RenameRole { old, new } = call;
    let mut answer = Changed {
        changed: false,
        result: format!("{old} is named {new}"),
        files: Vec::new(),
        endings: Endings::default(),
    };
    let renaming = Renaming { old, new };
    let mut loaded = daemon.loaded.lock().await;
    daemon.check_connected(&caller)?;
    check_name_is_free(daemon, &renaming.new)?;
    let (current, names) = (loaded.clone(), renaming.clone());
    if let Some((renamed, copy, files)) = spawn_blocking(move || save(&current, &names)).await?? {
        let by = daemon.actor(&caller);
        let event = Event::Change {
            subject: None,
            subject_uid: None,
            files: files.clone(),
            message: answer.result.clone(),
        };
        audit::log((event.about(&by).role(renaming.old.as_str())).rule(Rule::Root));
        let applied = reload::commit(daemon, &mut loaded, renamed, copy, Some(renaming), &by).await;
        drop(loaded);
        answer.endings = await_endings(daemon, applied).await?;
        (answer.changed, answer.files) = (true, files);
    }
    Ok(Json::new(&answer)?)
}

/// A role that has been deleted keeps its name in a session until its processes are gone.
fn check_name_is_free(daemon: &Daemon, name: &str) -> Result<(), EditError> {
    let state = daemon.state();
    let holder = (state.sessions.values()).find(|session| session.activation(name).is_some());
    match holder.filter(|_| state.engine.policy().role(name).is_none()) {
        None => Ok(()),
        Some(session) => Err(EditError::Refused {
            rule: engine::Rule::InUse,
            message: format!(
                "an earlier role {name} still has processes in session {}; end them first",
                session.id
            ),
        }),
    }
}

/// Writes the files, and gives the new policy, its staged copy and the paths written. `None` if the
/// role has the new name already. This blocks. If it fails, nothing has changed.
fn save(
    loaded: &LoadedPolicy,
    renaming: &Renaming,
) -> Result<Option<(LoadedPolicy, Staged, Vec<String>)>, CallError> {
    let store = policy_files::open_store()?;
    // Live activations are carried over unchecked, so the name must be the only difference.
    if policy_files::unloaded(loaded, true)?.is_some() {
        let message = format!(
            "nothing was changed: {FOLDER} has edits that are not loaded yet; \
             run `rbacctl policy reload` first"
        );
        return Err(CallError::refused(Rule::UnloadedEdits, message));
    }
    let Renaming { old, new } = renaming;
    let Some(sources) = edit::rename_role(&loaded.sources, &loaded.policy, old, new)? else {
        return Ok(None);
    };
    let renamed = LoadedPolicy::compile(sources).map_err(EditError::InvalidPolicy)?;
    let replacements = policy_files::replacements(loaded, &renamed)?;
    let files = (replacements
        .iter()
        .map(|one| one.path.display().to_string()))
    .collect();
    let copy = stage_copy(&renamed.sources)?;
    let written = store.prepare(replacements).and_then(|ready| ready.commit());
    written.map_err(policy_files::unwritten)?;
    Ok(Some((renamed, copy, files)))
}
