//! Changes of policy that leave a login entitled to its groups, and so must not end it.

use rbac_tests::{Host, NOBODY};

use crate::observe::{STATUS, active, await_processes, prepend_pam};

const MAIN: &str = "/etc/rbac/policy.toml";

const POLICY: &str = r#"
[role.staff]
groups = ["ledger-read", "accounting"]
command = [{ path = "/usr/bin/sleep", args = ["601"], run_as = "ledger" }]
[role.writer]
groups = ["ledger-write"]
max_duration = "1h"
[role.chief]
contains = ["writer"]
[role.checker]
[separation.apart]
kind = "dynamic"
roles = ["writer", "checker"]
[user.betty]
roles = ["staff", "writer", "chief", "checker"]
default_roles = ["staff"]
"#;

#[test]
fn a_reload_that_leaves_a_login_its_groups_ends_nothing() {
    let host = Host::with_policy(POLICY);
    let mut betty = host.login("betty");
    betty.background("rbacctl assume-role writer -- sleep 600");
    betty.background("rbacctl run sleep 601");
    let jobs_run = || {
        await_processes(&host, "sleep 600", 1);
        await_processes(&host, "/usr/bin/sleep 601", 1);
    };
    jobs_run();

    let renamed = POLICY.replace("staff", "crew");
    let split = (renamed.replace(", \"accounting\"]", "]"))
        .replace("[\"crew\"", "[\"crew\", \"clerk\"")
        + "[role.clerk]\ngroups = ['accounting']\n";
    for (policy, roles) in [
        (&renamed, &["crew", "writer"][..]),
        (&split, &["clerk", "crew", "writer"]),
    ] {
        host.write(MAIN, policy);
        host.sh("rbacctl policy plan")
            .ok()
            .says("No activation would end");
        host.sh("rbacctl policy reload").prints("Policy reloaded.");
        host.stop_daemon();
        host.start_daemon();
        assert_eq!(active(&betty.run(STATUS)), roles);
        jobs_run();
    }

    // The role that took a group over is the one whose loss ends the login.
    host.sh("rbacctl deassign betty clerk")
        .ok()
        .says("Ended clerk");
    assert_eq!(host.holders("accounting"), NOBODY);
    assert!(!host.is_alive(betty.leader()));
}

#[test]
fn role_rename_changes_every_file_and_keeps_activations() {
    let host = Host::with_policy(POLICY);
    let extra = "[user.dave]  # a writer\nroles = [\"writer\"]\nuntil = { writer = 2099-01-01 }\n";
    host.write("/etc/rbac/policy.d/dave.toml", extra);
    host.sh("rbacctl role rename writer author")
        .exits(1)
        .warns("not loaded");
    host.sh("rbacctl policy reload").ok();
    prepend_pam(
        &host,
        "sudo",
        "account requisite pam_rbac.so require_role=writer",
    );
    let mut betty = host.login("betty");
    betty.background("rbacctl assume-role writer -- sleep 600");
    betty.background("rbacctl assume-role chief -- sleep 600");
    await_processes(&host, "sleep 600", 2);
    let deadlines = format!("{STATUS} | jq -c '[.session.active[].until]'");
    let before = betty.run(&deadlines).text();

    betty.run("rbacctl role rename writer author").exits(1);
    host.sh("rbacctl role rename writer chief")
        .exits(1)
        .warns("already defined");
    host.sh("rbacctl role rename writr author")
        .exits(1)
        .warns("did you mean `writer`");
    host.sh("rbacctl role rename writer author")
        .ok()
        .lacks("Ended")
        .warns("/etc/pam.d/sudo has require_role=writer");
    host.sh("rbacctl role rename writer author")
        .ok()
        .says("Nothing to change");
    host.sh("rbacctl role rename staff crew")
        .ok()
        .lacks("Ended");
    assert_eq!(
        host.read(MAIN),
        POLICY.replace("writer", "author").replace("staff", "crew")
    );
    assert_eq!(
        host.read("/etc/rbac/policy.d/dave.toml"),
        "[user.dave]  # a writer\nroles = [\"author\"]\nuntil = { author = 2099-01-01 }\n"
    );
    for _ in ["as renamed", "after a restart"] {
        assert_eq!(active(&betty.run(STATUS)), ["author", "chief", "crew"]);
        betty.run(&deadlines).prints(&before);
        betty
            .run("rbacctl assume-role checker")
            .exits(1)
            .warns("apart");
        await_processes(&host, "sleep 600", 2);
        host.stop_daemon();
        host.start_daemon();
    }
    host.sh("rbacctl revoke betty author").ok();
    assert_eq!(host.holders("ledger-write"), NOBODY);
    host.sh("rbacctl deassign betty crew").ok();
    assert_eq!(host.holders("ledger-read"), NOBODY);
}

#[test]
fn policy_edit_asks_on_a_terminal_before_it_ends_anything() {
    let host = Host::with_policy(POLICY);
    let edit = |script: &str| format!("EDITOR='sed -i {script}' rbacctl policy edit");
    let lose_group = edit("s/ledger-write/ledger/");
    let mut betty = host.login("betty");
    let mut work = || {
        host.set_policy(POLICY);
        betty.background("rbacctl assume-role writer -- sleep 600");
        await_processes(&host, "sleep 600", 1);
    };
    work();
    let mut root = host.terminal("root");
    root.run(&edit("s/staff/crew/g")).ok().lacks("Would end");
    let installed = host.read(MAIN);
    root.start(&lose_group);
    root.expect("Would end writer in betty's session");
    root.expect("sleep 600");
    root.answer("Install this edit?", "");
    root.finish().exits(1).says("kept in");
    assert_eq!(host.read(MAIN), installed);
    await_processes(&host, "sleep 600", 1);

    root.start(&lose_group);
    root.answer("Install this edit?", "y");
    root.finish().ok().says("Ended writer");
    work();
    root.run(&format!("{lose_group} --yes"))
        .ok()
        .says("Ended writer");
    work();
    host.sh(&lose_group).ok().says("Ended writer");
}
