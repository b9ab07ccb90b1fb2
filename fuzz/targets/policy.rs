//! The policy reader builds its own TOML tree, so the `toml` crate is its second opinion: on what
//! is TOML at all, and on what a file means however it is spelled.

#![no_main]

use std::collections::BTreeSet;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::answers::{graph, lint};
use rbac_common::policy::{Diagnostics, Name, Policy, Sources};
use rbac_common::text::printable_lines;

const SECTIONS: [&str; 7] = [
    "version",
    "settings",
    "role",
    "admin_role",
    "user",
    "group",
    "separation",
];

fn compile(text: &str) -> Result<Policy, Diagnostics> {
    Policy::compile(&Sources::from_text("policy.toml", text))
}

/// Who gets what, without the order and the places in which it is written.
fn meaning(policy: &Policy) -> BTreeSet<String> {
    let names = |list: &[Name]| Vec::from_iter(list.iter().map(|name| name.value.clone()));
    let document = policy.document();
    let roles = document.roles.iter().map(|role| {
        let permissions = policy.permissions_of(&role.name);
        format!("{:?}", (&role.name, names(&role.contains), permissions))
    });
    let assignees = document.users.iter().chain(&document.groups);
    let assignees = assignees.map(|one| format!("{:?}", (&one.name, names(&one.roles))));
    let sets = document.separations.iter();
    let sets = sets.map(|set| format!("{:?}", (&set.name, set.kind, names(&set.roles))));
    let additions = policy.additions();
    let services = additions.service_accounts.iter();
    let services = services.map(|(user, flag)| format!("{:?}", (user, flag.value)));
    let timeout = [format!("{:?}", additions.sudo_timeout())];
    roles
        .chain(assignees)
        .chain(sets)
        .chain(services)
        .chain(timeout)
        .collect()
}

/// Where we knowingly refuse what the crate takes: past our limits, a comment that looks like two
/// lines, and where it lets a dotted key reach into a `[[list]]`.
fn is_stricter_on_purpose(text: &str, errors: &Diagnostics) -> bool {
    errors.errors.iter().any(|error| {
        error.message.contains("more than 16")
            || error.message.contains("part of the comment")
            || text.contains("[[") && error.message.contains("already defined")
    })
}

fn is_all_unknown_keys(errors: &Diagnostics) -> bool {
    let mut messages = errors.errors.iter().map(|error| &error.message);
    messages.all(|message| message.starts_with("unknown key"))
}

fn check_rendering(text: &str, outcome: &Result<Policy, Diagnostics>) {
    let shown = match outcome {
        Ok(policy) => {
            lint::warnings(
                policy,
                |user| user == "root",
                Timestamp::UNIX_EPOCH,
                &TimeZone::UTC,
            );
            [graph::tree, graph::dot, graph::mermaid]
                .map(|draw| draw(policy))
                .concat()
        }
        Err(errors) => {
            assert!(!errors.errors.is_empty());
            let lines = text.split('\n').count();
            assert!(
                errors
                    .errors
                    .iter()
                    .all(|error| error.at.line as usize <= lines)
            );
            errors.to_string()
        }
    };
    assert_eq!(printable_lines(&shown), shown);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = &*String::from_utf8_lossy(bytes);
    let ours = compile(text);
    check_rendering(text, &ours);
    match (ours, text.parse::<toml::Table>()) {
        (Ok(_), Err(theirs)) => panic!("loaded what is not TOML: {theirs}"),
        // No key takes a float, so we never work out whether one overflows.
        (Err(errors), Err(theirs)) => assert!(
            !is_all_unknown_keys(&errors)
                || errors.omitted > 0
                || theirs.message().contains("floating"),
            "missed: {theirs}"
        ),
        (Err(errors), Ok(_)) if is_stricter_on_purpose(text, &errors) => {}
        (Err(errors), Ok(table)) if !SECTIONS.iter().any(|key| table.contains_key(*key)) => {
            assert!(is_all_unknown_keys(&errors), "refused TOML: {errors}");
        }
        (ours, Ok(table)) => {
            let respelled = table.to_string();
            let again = compile(&respelled);
            assert_eq!(
                ours.as_ref().ok().map(meaning),
                again.as_ref().ok().map(meaning),
                "{respelled}\n{:?}\n{:?}",
                ours.as_ref().err(),
                again.as_ref().err()
            );
        }
    }
});
