//! Renames a role wherever the policy's files name it, and changes no other byte.

use std::ops::Range;

use super::error::{EditError, refuse};
use super::outline::{Item, Statements, Value};
use super::splice;
use crate::engine::Rule;
use crate::policy::{Policy, Sources};
use crate::spelling::check_name;

/// The files with role `old` renamed to `new`, or `None` if that has been done already. `policy` is
/// compiled from `sources`.
pub fn rename_role(
    sources: &Sources,
    policy: &Policy,
    old: &str,
    new: &str,
) -> Result<Option<Sources>, EditError> {
    check_name("a role", new)?;
    match (policy.role(old), policy.role(new)) {
        (Some(_), None) => {}
        (Some(_), Some(taken)) if old != new => {
            let at = taken.at.file_and_line();
            let message = format!("role {new} is already defined at {at}; choose another name");
            return refuse(Rule::Exists, message);
        }
        (_, Some(_)) => return Ok(None),
        (None, None) => {
            let help = match policy.suggest_role(old) {
                Some(near) => format!("did you mean `{near}`?"),
                None => "`rbacctl graph` shows the roles".to_owned(),
            };
            return refuse(Rule::UnknownRole, format!("unknown role `{old}`; {help}"));
        }
    }
    let mut renamed = sources.clone();
    for file in &mut renamed.files {
        let mut edits = Vec::new();
        for item in Statements::new(&file.text) {
            find_mentions(&file.text, &item, old, new, &mut edits);
        }
        let (mut text, mut from) = (String::with_capacity(file.text.len()), 0);
        for (span, replacement) in &edits {
            text.extend([file.text.get(from..span.start).unwrap_or(""), replacement]);
            from = span.end;
        }
        file.text = text + file.text.get(from..).unwrap_or("");
    }
    Ok(Some(renamed))
}

/// Whether the last key of `path` is the name of a role.
fn ends_in_role(path: &[&str]) -> bool {
    matches!(
        path,
        ["role" | "admin_role", _]
            | ["admin_role", _, "can_grant", _]
            | ["user" | "group", _, "until", _]
    )
}

/// Whether a string at `path` is the name of a role.
fn holds_role(path: &[&str]) -> bool {
    match path {
        ["role" | "admin_role", _, "approval", "by", ..] => true,
        ["role" | "admin_role", _, key, ..] => {
            ["contains", "requires", "can_assign", "can_revoke"].contains(key)
        }
        [
            "user" | "group" | "separation",
            _,
            "roles" | "default_roles",
            ..,
        ] => true,
        _ => false,
    }
}

/// Adds the replacements that `item` needs to `edits`, in the order of the text.
fn find_mentions(
    text: &str,
    item: &Item,
    old: &str,
    new: &str,
    edits: &mut Vec<(Range<usize>, String)>,
) {
    let path: Vec<&str> = item.path.iter().map(AsRef::as_ref).collect();
    if path.contains(&old) {
        for (position, span) in item.written_keys(text) {
            let keys = path.get(..=position).unwrap_or_default();
            if keys.last() == Some(&old) && ends_in_role(keys) {
                edits.push((span, splice::dotted(&[new])));
            }
        }
    }
    if matches!(&item.value, Value::Text(name) if name == old) && holds_role(&path) {
        edits.push((item.value_start..item.span.end, splice::string(new)));
    }
    for child in item.children() {
        find_mentions(text, child, old, new, edits);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `@` is the role as a key, and `%` as a string. Every `clerk` is something else.
    const TEMPLATE: &str = r#"# clerk
role.boss = { contains = [%], requires = [%], approval = { by = [%] } }
[role . @]  # clerk
description = "clerk"
groups = ["clerk"]
[[role.@.command]]
path = "/bin/clerk"
args = ["clerk"]
[role.other]
[admin_role.personnel]
can_assign = [%]
can_revoke = [
  %,
]
can_grant = { @ = ["clerk"] }
[user.clerk]
roles = [%]
default_roles = [%]
until.@ = 2099-01-01
[group.clerk]
roles = [%]
[group.clerk.until]
@ = 2099-01-01
[separation.clerk]
kind = "dynamic"
roles = [%, "other"]
"#;

    #[test]
    fn every_mention_of_the_role_is_renamed_and_nothing_else() {
        let written = |key: &str, string: &str| {
            Sources::from_text("p", TEMPLATE.replace('@', key).replace('%', string))
        };
        let expected = written("\"night.shift\"", "\"night.shift\"");
        Policy::compile(&expected).unwrap();
        for before in [written("clerk", "\"clerk\""), written("'clerk'", "'clerk'")] {
            let policy = Policy::compile(&before).unwrap();
            let after = rename_role(&before, &policy, "clerk", "night.shift");
            assert_eq!(after, Ok(Some(expected.clone())));
        }
    }
}
