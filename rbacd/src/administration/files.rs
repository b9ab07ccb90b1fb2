//! The daemon's reading and writing of /etc/rbac. Everything here blocks.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use rbac_common::bus::Kind;
use rbac_common::edit::encode_like;
use rbac_common::edit::store::{self, LOCK, Replacement, Store};
use rbac_common::policy::{Diagnostic, Diagnostics, Location, Sources, Trust};

use crate::audit::{self, Actor};
use crate::denial::Denial;
use crate::policy::{FOLDER, InForce};

pub(super) fn unwritten(error: impl Display) -> Denial {
    Denial::fault(format!("nothing was changed: {error}"))
}

pub(super) fn open_store() -> Result<Store, Denial> {
    let (store, undone) = Store::open(Path::new(FOLDER), Path::new(LOCK)).map_err(unwritten)?;
    if undone {
        audit::line("change-undone", &Actor::default(), None, None)
            .with("message", "a change to several files was cut short")
            .warning();
    }
    Ok(store)
}

/// Reads /etc/rbac, but never half of a change: one that was cut short is undone first.
pub fn read_sources() -> Result<Sources, Diagnostics> {
    // Held until all is read. With /run full there may be no lock, and so no writer.
    let store = open_store();
    if let Err(denial) = &store
        && Store::is_unfinished(Path::new(FOLDER))
    {
        let errors = vec![Diagnostic {
            at: Location {
                file: FOLDER.into(),
                ..Location::default()
            },
            message: "a change was cut short, and cannot be undone".to_owned(),
            help: Some(denial.error.message.clone()),
            snippet: None,
        }];
        return Err(Diagnostics { errors, omitted: 0 });
    }
    Sources::read(FOLDER, Trust::RootOnly)
}

/// The policy on disk, if it is not the one in force. Only root may build on such edits: a delegate
/// would put in force what root may still be working on.
pub(super) fn unloaded(in_force: &InForce, is_root: bool) -> Result<Option<InForce>, Denial> {
    let read = Sources::read(FOLDER, Trust::RootOnly);
    if (read.as_ref()).is_ok_and(|sources| sources.files == in_force.sources.files) {
        return Ok(None);
    }
    if !is_root {
        let message = format!(
            "nothing was changed: {FOLDER} has edits that are not in force; \
             ask root to run `rbacctl policy reload` or to undo them"
        );
        return Err(Denial::refused("unloaded-edits", message));
    }
    read.and_then(InForce::compile).map(Some).map_err(|errors| {
        let message = format!(
            "nothing was changed: {FOLDER} is invalid as it stands; \
             mend it with `rbacctl policy edit`\n{errors}"
        );
        Denial::new(Kind::InvalidPolicy, "invalid-policy", message)
    })
}

/// The bytes to write, for each file whose text differs.
pub(super) fn replacements(old: &InForce, new: &InForce) -> Result<Vec<Replacement>, Denial> {
    let pairs = old.sources.files.iter().zip(&new.sources.files);
    let differing = pairs.filter(|(old, new)| old.text != new.text);
    differing
        .map(|(old, new)| {
            let path = PathBuf::from(&old.path);
            let bytes = std::fs::read(&path)
                .map_err(|error| unwritten(format!("cannot read {}: {error}", old.path)))?;
            match encode_like(&bytes, &old.text, &new.text) {
                Some(new) => Ok(Replacement {
                    path,
                    old: Some(bytes),
                    new,
                }),
                None => Err(unwritten(store::Error::Changed(path))),
            }
        })
        .collect()
}
