//! Changes to the policy: the text that results, and who may make them.

#![cfg(test)]
#![cfg(feature = "edit")]

mod constraints;
mod delegation_model;
mod files;
mod layout;
mod sudo_keys;

use std::sync::Arc;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::edit::{Change, EditError, Holder, Outcome, Situation};
use rbac_common::engine::{Host, Identity, Uid};
use rbac_common::policy::{Policy, SourceFile, Sources};

fn now() -> Timestamp {
    "2026-06-01T12:00:00Z".parse().unwrap()
}

fn host() -> Host {
    Host {
        name: "here".into(),
        zone: TimeZone::UTC,
    }
}

fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|text| text.to_string()).collect()
}

fn sources(texts: &[&str]) -> Sources {
    let file = |(number, text): (usize, &&str)| SourceFile {
        path: format!("{number}.toml"),
        text: text.to_string(),
    };
    Sources {
        files: texts.iter().enumerate().map(file).collect(),
        skipped: Vec::new(),
    }
}

fn compile(sources: &Sources) -> Arc<Policy> {
    Arc::new(Policy::compile(sources).unwrap_or_else(|errors| panic!("{errors}")))
}

fn person(name: &str, users: &[&str], groups: &[&str]) -> Identity {
    Identity {
        uid: Uid(1001),
        name: name.into(),
        user_entries: strings(users),
        group_entries: strings(groups),
    }
}

/// Applies `change`. `known` is the user whom it names or, if it names none, every user on the
/// host.
fn apply(
    sources: &Sources,
    change: &Change,
    known: Option<&Identity>,
) -> Result<Outcome, EditError> {
    change.apply_to(Situation {
        sources,
        policy: &compile(sources),
        host: &host(),
        now: now(),
        subject: known.filter(|_| change.user().is_some()),
        everyone: known
            .filter(|_| change.concerns_groups())
            .cloned()
            .as_slice(),
    })
}

/// The files after `change`, which must do something the first time and nothing the second.
#[track_caller]
fn changed(texts: &[&str], change: &Change) -> Vec<String> {
    let outcome =
        apply(&sources(texts), change, None).unwrap_or_else(|why| panic!("{change}: {why}"));
    let (edited, _) = outcome.edited.expect("a change");
    let again = apply(&edited, change, None).unwrap();
    assert!(again.edited.is_none(), "{change} twice: {edited:?}");
    edited.files.into_iter().map(|file| file.text).collect()
}

fn change(json: &str) -> Change {
    serde_json::from_str(json).unwrap()
}

fn assign(user: &str, role: &str, until: Option<&str>, default: bool) -> Change {
    Change::Assign {
        holder: Holder::User(user.into()),
        role: role.into(),
        until: until.map(String::from),
        default,
    }
}

fn deassign(user: &str, role: &str) -> Change {
    Change::Deassign {
        holder: Holder::User(user.into()),
        role: role.into(),
    }
}

fn grant(role: &str, permission: &str) -> Change {
    Change::Grant {
        role: role.into(),
        permission: permission.parse().unwrap(),
    }
}

fn ungrant(role: &str, permission: &str) -> Change {
    Change::Ungrant {
        role: role.into(),
        permission: permission.parse().unwrap(),
    }
}
