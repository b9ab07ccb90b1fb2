//! `policy plan`: it foretells what a reload does, and does none of it.

use serde_json::{Value, json};

use super::*;

fn would_stop(plan: &Value, pid: u64) -> bool {
    let pids = plan.pointer("/processes/0/pids").and_then(Value::as_array);
    pids.is_some_and(|pids| pids.contains(&json!(pid)))
}

#[test]
fn a_plan_foretells_the_reload_and_changes_nothing() {
    let host = Host::with_policy(POLICY);
    host.sh("usermod -aG accounting dave; rbacctl policy plan")
        .ok()
        .says("the policy in force");
    let mut betty = host.login("betty");
    let pid = sleeper(&mut betty, "bookkeeper");
    let proposed = POLICY
        .replace(r#"["bookkeeper"]  #"#, r#"["trainee"]  #"#)
        .replace(
            "[role.auditor]",
            "[role.auditor]\nactions = ['ledger.audit']",
        );
    host.write(MAIN, proposed);

    let plan = host.sh("rbacctl policy plan --json").ok().json();
    let nothing = json!({ "roles": [], "permissions": [] });
    let differences = json!([
        { "users": ["betty"], "groups": [], "gains": nothing,
          "loses": { "roles": ["bookkeeper"], "permissions": ["group:ledger-write"] } },
        { "users": ["dave"], "groups": ["accounting"], "loses": nothing,
          "gains": { "roles": [], "permissions": ["action:ledger.audit"] } },
    ]);
    assert_eq!(plan["differences"], differences);
    assert_eq!(plan["would_end"][0]["role"], "bookkeeper");
    assert!(would_stop(&plan, pid), "{plan}");
    host.sh("rbacctl policy plan")
        .ok()
        .says("betty\n  - role bookkeeper\n")
        .says("Would end bookkeeper");
    assert!(host.is_alive(pid));

    assert_eq!(
        host.sh("rbacctl policy reload --json").ok().json()["ended"],
        plan["would_end"]
    );
    assert!(!host.is_alive(pid));
}

#[test]
fn a_plan_shows_the_login_that_holds_a_standing_role() {
    let host = Host::with_policy(POLICY);
    host.sh("rbacctl assign dave trainee --default").ok();
    let shell = &mut host.login("dave");
    host.write("/root/before.toml", POLICY);
    let plan = host
        .sh("rbacctl policy plan /root/before.toml --json")
        .ok()
        .json();
    let pid = shell.run("echo $$").number();
    assert!(would_stop(&plan, pid), "{plan}");
}

#[test]
fn a_plan_needs_can_review_and_reads_with_the_callers_rights() {
    let host = Host::with_policy(POLICY);
    host.ssh("carol", "rbacctl policy plan")
        .exits(1)
        .warns("can_review");
    let mut carol = acting(&host, "carol", "reviewer");
    carol
        .run(&format!(
            "sed s/ledger.read/ledger.view/ {MAIN} >draft.toml"
        ))
        .ok();
    carol
        .run("rbacctl policy plan draft.toml")
        .ok()
        .says("+ action:ledger.view");
    carol
        .run("echo oops >>draft.toml; rbacctl policy plan draft.toml")
        .exits(1)
        .warns("draft.toml:38");
    host.write("/root/secret.toml", POLICY);
    carol
        .run("rbacctl policy plan /root/secret.toml")
        .exits(1)
        .warns("Permission denied");
}

#[test]
fn a_hundred_thousand_users_are_planned_and_changed() {
    let numbers = 0..100_000;
    let users: String = numbers
        .clone()
        .map(|n| format!("[user.u{n}]\nroles = ['approver']\n"))
        .collect();
    let host = Host::with_policy(&format!("{POLICY}{users}"));
    let accounts: String = numbers
        .map(|n| format!("u{n}:x:{}:100::/:/bin/sh\n", 10_000 + n))
        .collect();
    host.sh_with_input("cat >>/etc/passwd", accounts).ok();
    host.sh(&format!(
        "sed 's/^.role.approver.$/&\\nactions = [\"pay\"]/' {MAIN} >/root/draft.toml"
    ))
    .ok();
    let plan = host
        .sh("rbacctl policy plan /root/draft.toml --json")
        .ok()
        .json();
    assert_eq!(
        plan["differences"][0]["users"].as_array().unwrap().len(),
        100_000
    );
    host.sh("rbacctl policy plan /root/draft.toml")
        .ok()
        .says("99950 more");
    host.sh("rbacctl assign u50000 trainee && rbacctl role delete approver")
        .ok();
    assert!(
        host.read(MAIN)
            .contains("[user.u50000]\nroles = [\"trainee\"]\n[user.u50001]\nroles = []\n")
    );
}
