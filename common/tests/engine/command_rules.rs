//! Which roles allow a program or an edit, as a given user and group.

use std::ffi::OsStr;
use std::path::Path;

use rbac_common::engine::{CommandGrant, Engine, Operation, Target};

use crate::{FIRST, allows, assume, engine, identity, noon};

const POLICY: &str = r#"
user.betty.roles = ["approved", "checked", "ops", "pager", "modem"]
user.betty.service_account = true
[role.approved]
approval.by = ["ops"]
command = [{ path = "/bin/ip", args = ["..."], run_as = "root" }]
[role.checked]
reauthenticate = true
command = [{ path = "*", args = ["..."], run_as = "*", run_as_group = "*" }]
[role.ops]
actions = ["edit:/an-action"]
edit = ["/etc/*.conf", { path = "/srv/**", run_as = "www" }]
command = [{ path = "/bin/ip", args = ["wlan[0-9]"], glob = true, run_as = "root", env = ["TZ"] }]
[role.pager]
command = [{ path = "/bin/less", run_as = "root", noexec = true }]
[role.modem]
command = [{ path = "/bin/cu", run_as_group = "dialout" }]
[role.unassigned]
command = [{ path = "/bin/ip", args = ["..."], run_as = "root" }]
"#;

fn roles(rules: Vec<CommandGrant>) -> String {
    Vec::from_iter(rules.iter().map(|rule| rule.grant.active_role)).join(" ")
}

/// The effective and the authorized roles for `line`: `USER[:GROUP] PROGRAM ARGS` or `USER edit FILE`.
fn ask(engine: &Engine, line: &str) -> [String; 2] {
    let words: Vec<_> = line.split(' ').collect();
    let mut names = words[0].split(':');
    let target = Target {
        user: names.next(),
        group: names.next(),
    };
    let arguments: Vec<_> = words[2..].iter().map(OsStr::new).collect();
    let operation = match words[1] {
        "edit" => Operation::Edit(Path::new(words[2])),
        _ => Operation::Run {
            paths: &words[1..2],
            arguments: &arguments,
        },
    };
    [
        engine.effective_rules(FIRST, operation, target),
        engine.authorized_rules(&identity(1000, "betty"), operation, target, noon()),
    ]
    .map(roles)
}

fn with_plain_roles() -> Engine {
    let mut engine = engine(POLICY);
    for role in ["ops", "pager", "modem"] {
        assume(&mut engine, FIRST, role).unwrap();
    }
    engine
}

#[test]
fn rules_are_found_by_operation_and_target_with_the_least_demanding_role_first() {
    let engine = with_plain_roles();
    for (line, effective, authorized) in [
        ("root /bin/ip wlan0", "ops", "ops checked approved"),
        ("root /bin/ip eth0", "", "checked approved"),
        ("www /bin/ip wlan0", "", "checked"),
        ("root:adm /bin/ip wlan0", "", "checked"),
        ("root /bin/less", "pager", "pager checked"),
        ("betty:dialout /bin/cu", "modem", "checked modem"),
        ("root:dialout /bin/cu", "", "checked"),
        ("root edit /etc/a.conf", "ops", "ops checked"),
        ("root edit /etc/d/a.conf", "", "checked"),
        ("root edit /srv/a/b", "", "checked"),
        ("www edit /srv/a/b", "ops", "ops checked"),
        ("www edit /srv/../etc/shadow", "", ""),
        ("www edit srv/a", "", ""),
        ("root edit /an-action", "", "checked"),
    ] {
        assert_eq!(ask(&engine, line), [effective, authorized], "{line}");
    }
}

#[test]
fn the_older_queries_skip_rules_whose_keys_their_callers_would_ignore() {
    let engine = with_plain_roles();
    let found =
        |path: &str, arguments: &[&str]| roles(engine.commands_for(FIRST, &[path], arguments));
    assert_eq!(found("/bin/ip", &["wlan0"]), "ops");
    assert_eq!(found("/bin/less", &[]), "");
    assert_eq!(found("/bin/less", &["\0noexec"]), "");
    assert_eq!(found("/bin/cu", &[]), "");
    assert_eq!(found("edit", &["/etc/a.conf"]), "");
    for (permission, expected) in [
        ("command:/bin/less", true),
        ("command:env=TZ /bin/ip wlan0", true),
        ("command:env=LD_PRELOAD /bin/ip wlan0", false),
        ("command:run_as_group=dialout /bin/cu", true),
        ("command:run_as_group=disk /bin/cu", false),
        ("edit:/etc/a.conf", true),
        ("edit:/etc/shadow", false),
        ("edit:/an-action", true),
    ] {
        assert_eq!(allows(&engine, FIRST, permission), expected, "{permission}");
    }
}

#[test]
fn a_service_account_is_known_by_any_of_its_entries() {
    let engine = engine(POLICY);
    assert!(identity(1000, "betty").is_service_account(engine.policy()));
    assert!(!identity(1001, "allison").is_service_account(engine.policy()));
}
