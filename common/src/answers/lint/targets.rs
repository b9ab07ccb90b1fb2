//! Commands that one user can run as several users. Without `--as`, `rbacctl run` takes the first
//! rule that matches, which may not be the one that the caller has in mind.

use std::collections::{BTreeMap, BTreeSet};

use super::Warning;
use crate::permission::{ANY, Command};
use crate::policy::{Located, Policy};

/// The user that a rule runs as when the caller names none.
fn default_target(rule: &Command) -> &str {
    match rule.run_as.as_deref() {
        None => "the caller",
        Some(ANY) => "root",
        Some(user) => user,
    }
}

pub(super) fn ambiguous(policy: &Policy) -> Vec<Warning> {
    let document = policy.document();
    let mut targets = BTreeMap::<&str, BTreeSet<&str>>::new();
    for rule in document.roles.iter().flat_map(|role| &role.commands) {
        let rule = &rule.value;
        if !rule.is_edit() {
            targets
                .entry(&rule.path)
                .or_default()
                .insert(default_target(rule));
        }
    }
    // Most policies have one target for each program, and then no user needs to be looked at.
    let of_any = targets
        .get(Command::ANY_PROGRAM)
        .cloned()
        .unwrap_or_default();
    targets.retain(|_, of_path| of_path.union(&of_any).nth(1).is_some());
    if targets.is_empty() {
        return Vec::new();
    }
    let entries = document.users.iter().chain(&document.groups);
    let assignments: BTreeSet<BTreeSet<&str>> = entries
        .map(|entry| entry.roles.iter().map(|role| role.value.as_str()).collect())
        .collect();
    let mut warnings = BTreeMap::new();
    for roles in assignments {
        let mut by_path = BTreeMap::<&str, Vec<&Located<Command>>>::new();
        for rule in policy
            .with_juniors(roles)
            .into_iter()
            .flat_map(|role| &role.commands)
        {
            by_path.entry(&rule.value.path).or_default().push(rule);
        }
        let for_any = by_path.get(Command::ANY_PROGRAM).into_iter().flatten();
        for (_, rules) in by_path
            .iter()
            .filter(|(path, _)| targets.contains_key(*path))
        {
            for (position, rule) in rules.iter().enumerate() {
                let mut rivals = rules.iter().take(position).chain(
                    for_any
                        .clone()
                        .filter(|_| rule.value.path != Command::ANY_PROGRAM),
                );
                if let Some(rival) = rivals.find(|rival| compete(&rule.value, &rival.value)) {
                    warnings
                        .entry(&rule.at)
                        .or_insert_with(|| warning(rule, rival));
                }
            }
        }
    }
    warnings.into_values().collect()
}

fn compete(one: &Command, other: &Command) -> bool {
    default_target(one) != default_target(other)
        && (one.covers_arguments(other) || other.covers_arguments(one))
}

fn warning(rule: &Located<Command>, rival: &Located<Command>) -> Warning {
    let message = format!(
        "one user can run {} as {} and also as {} ({}), so `rbacctl run` picks one",
        rule.value.path,
        default_target(&rule.value),
        default_target(&rival.value),
        rival.at.file_and_line()
    );
    Warning::new(
        "ambiguous-target",
        &rule.at,
        message,
        "have callers give --as USER, or remove one of the rules",
    )
}
