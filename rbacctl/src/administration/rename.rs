//! Finds the places outside the policy that still use the old name of a renamed role.

use std::fs;

use rbac_common::text::printable;

/// A warning for each PAM file that has `require_role=OLD`. We never edit those files.
pub fn mentions_in_pam(old: &str, new: &str) -> Vec<String> {
    // PAM wants square brackets around an argument that has a space.
    let (plain, bracketed) = (
        format!("require_role={old}"),
        format!("[require_role={old}]"),
    );
    let requires_old = |line: &str| {
        let (rule, _comment) = line.split_once('#').unwrap_or((line, ""));
        rule.contains(&bracketed) || rule.split_whitespace().any(|word| word == plain)
    };
    let entries = fs::read_dir("/etc/pam.d").into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
    files.retain(|file| {
        old != new && fs::read_to_string(file).is_ok_and(|text| text.lines().any(requires_old))
    });
    files.sort();
    let warnings = files.iter().map(|file| {
        let file = file.display();
        format!("{file} has {plain}, which now refuses everyone but root; change it to {new}")
    });
    warnings.map(|text| printable(&text).into_owned()).collect()
}
