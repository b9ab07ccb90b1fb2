//! `policy lint`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::Folder;

#[test]
fn all_errors_come_before_the_warnings() {
    let folder = Folder::with(&[
        (
            "policy.toml",
            "role.clerk = {}\nuser.root.roles = ['clerc', 'x']",
        ),
        ("policy.d/a.toml\x1b~", ""),
    ]);
    let seen = folder.exits(1, "policy lint .");
    let heads: Vec<_> = seen
        .stdout
        .lines()
        .filter(|line| !line.starts_with(' '))
        .collect();
    assert_eq!(
        heads,
        [
            "error: ./policy.toml:2:20: unknown role `clerc`",
            "error: ./policy.toml:2:29: unknown role `x`",
            "warning[skipped-file]: ./policy.d/a.toml\\u{1b}~: not loaded, because its name does not end in .toml",
            "The policy is invalid.",
        ]
    );
    assert_eq!(
        folder.exits(1, "policy lint . --json").json()["errors"][1]["at"]["line"],
        2
    );
    folder
        .exits(1, "policy lint absent")
        .says("absent: cannot be read");
}

#[test]
fn what_the_host_lacks_is_a_warning_and_fails_only_if_strict() {
    let folder = Folder::with(&[
        ("tool", ""),
        ("clean", "role.a = {}\nuser.root.roles = ['a']"),
    ]);
    let tool = folder.0.path().join("tool");
    fs::set_permissions(&tool, fs::Permissions::from_mode(0o777)).unwrap();
    let text = format!(
        "role.a = {{ groups = ['no-such-group'], command = [{{ path = '/no/such' }}, {{ path = {tool:?} }}] }}\nuser.no-such-user.roles = ['a']"
    );
    fs::write(folder.0.path().join("source"), text).unwrap();
    let report = folder.exits(0, "policy lint source --json").json();
    let rules: Vec<_> = report["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|warning| &warning["rule"])
        .collect();
    assert_eq!(
        rules,
        [
            "unknown-group",
            "unknown-program",
            "writable-program",
            "unknown-user"
        ]
    );
    folder
        .exits(1, "policy lint source --strict")
        .says("valid, with 4 warnings");
    assert_eq!(
        folder.exits(0, "policy lint clean --strict").stdout,
        "The policy is valid.\n"
    );
}

#[test]
fn a_candidate_is_checked_in_the_place_that_it_would_take() {
    let folder = Folder::with(&[
        ("etc/policy.toml", "role.a = {}"),
        ("etc/policy.d/50-b.toml", "role.b = {}"),
        ("new", "role.b.contains = ['a']"),
    ]);
    let lint = |code, name: &str| {
        folder.exits(
            code,
            &format!("policy lint new --installed etc --as {name}"),
        )
    };
    folder.exits(1, "policy lint new").says("unknown role `a`");
    lint(0, "50-b.toml");
    lint(1, "40-b.toml").says("role b is already defined at etc/policy.d/40-b.toml:1");
    lint(1, "policy.toml").says("unknown role `a`");
    lint(1, "50-b.conf").says("it would not be loaded");
    lint(2, "../policy.toml").warns("without its folder");
    fs::write(
        folder.0.path().join("etc/policy.d/50-b.toml"),
        b"\xff\0\0\xfe",
    )
    .unwrap();
    lint(0, "50-b.toml");
}

#[test]
fn names_that_were_not_looked_up_are_counted() {
    let text: String = (0..2100)
        .map(|n| format!("[user.no-such-user-{n}]\n"))
        .collect();
    let folder = Folder::with(&[("p", &text)]);
    folder
        .exits(0, "policy lint p")
        .says("were not looked up")
        .says("give --all");
    folder
        .exits(0, "policy lint p --all")
        .says("no-such-user-2099")
        .says("with 2100 warnings");
}

#[test]
fn a_checker_whom_the_host_lacks_is_a_warning() {
    Folder::with(&[("p", "settings.checkers = ['root', 'no-such-user']")])
        .exits(0, "policy lint p")
        .says("p:1:21: this host has no user no-such-user")
        .says("with 1 warning.");
}

#[test]
fn warnings_come_in_the_order_of_loading_whatever_the_folder_is_called() {
    let folder = Folder::with(&[
        ("new-policy.d/policy.toml", "[role.a]"),
        ("new-policy.d/policy.d/b.toml", "[role.b]"),
    ]);
    let report = folder.exits(0, "policy lint new-policy.d --json").json();
    assert_eq!(
        report["warnings"][0]["at"]["file"],
        "new-policy.d/policy.toml"
    );
}
