//! Names a role after what sets it apart, so that mining again gives the same role the same name.

use std::collections::BTreeSet;

use rbac_common::permission::{Command, Permission};

const LONGEST_WORD: usize = 24;

/// Lower-case letters and digits, with one hyphen for anything else: easy to type, safe in a shell.
fn slug(text: &str) -> String {
    let words: Vec<_> = text
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let slug: String = words
        .join("-")
        .to_lowercase()
        .chars()
        .take(LONGEST_WORD)
        .collect();
    if slug.is_empty() {
        "any".to_owned()
    } else {
        slug.trim_end_matches('-').to_owned()
    }
}

fn word(permission: &Permission) -> String {
    match permission {
        Permission::Group(name) | Permission::Action(name) => slug(name),
        Permission::Service(name) => slug(&format!("{name} login")),
        Permission::Command(Command { path, run_as, .. }) if path == Command::ANY_PROGRAM => slug(
            &format!("any command {}", run_as.as_deref().unwrap_or_default()),
        ),
        Permission::Command(Command { path, args, .. }) => slug(&format!(
            "{} {}",
            path.rsplit('/').next().unwrap_or_default(),
            args.join(" ")
        )),
    }
}

/// A name not yet `taken`, from `permissions`, the most telling first.
pub fn name(permissions: &[&Permission], taken: &mut BTreeSet<String>) -> String {
    let mut words: Vec<_> = permissions.iter().take(3).map(|one| word(one)).collect();
    words.dedup();
    let longer = (1..=words.len()).filter_map(|count| Some(words.get(..count)?.join("_")));
    let numbered = (2..).map(|number: u64| format!("{}_{number}", words.join("_")));
    longer
        .chain(numbered)
        .find(|name| taken.insert(name.clone()))
        .unwrap_or_default()
}
