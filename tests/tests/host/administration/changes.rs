//! Root's commands: each is in force when it returns, and none can break a constraint.

use super::*;

#[test]
fn assignments_and_grants_are_in_force_at_once_and_leave_the_file_as_it_was() {
    let host = Host::with_policy(POLICY);
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role approver").exits(1);
    host.sh("rbacctl assign betty approver --until 2099-03-31")
        .ok()
        .says("Done");
    host.sh("rbacctl assign betty approver --until 2099-03-31")
        .ok()
        .says("Nothing to change");
    let written = "roles = [\"bookkeeper\", \"approver\"]  # since March\nuntil = { approver = 2099-03-31 }\n";
    assert!(host.read(MAIN).contains(written));
    betty.run("rbacctl assume-role approver").ok();

    host.sh("rbacctl role add spare").ok();
    host.sh("rbacctl role add-junior approver spare").ok();
    for permission in [
        "pay.approve",
        "group:accounting",
        "service:cron",
        "'command:run_as=ledger /usr/bin/id -un'",
    ] {
        betty.run(&format!("rbacctl check {permission}")).exits(1);
        host.sh(&format!("rbacctl grant spare {permission}")).ok();
        betty.run(&format!("rbacctl check {permission}")).ok();
        host.sh(&format!("rbacctl ungrant spare {permission}")).ok();
        betty.run(&format!("rbacctl check {permission}")).exits(1);
    }
    let answer = host
        .sh("rbacctl deassign betty approver --json")
        .ok()
        .json();
    assert_eq!(answer["changed"], true);
    assert_eq!(answer["files"][0], MAIN);
    assert_eq!(answer["ended"][0]["role"], "approver");
    host.sh("rbacctl role delete spare").ok();
    assert_eq!(
        host.read(MAIN),
        POLICY.replace("[role.approver]\n", "[role.approver]\ncontains = []\n")
    );

    host.sh("rbacctl assign betty aprover")
        .exits(1)
        .warns("did you mean `approver`");
    host.sh("rbacctl assign betty approver --until 01/02/2099")
        .exits(2);
    host.sh("rbacctl grant approver grup:x").exits(2);
    host.sh("rbacctl assign erin approver --until tomorrow")
        .ok()
        .says("until 20");
    host.sh("rbacctl assign nobody-here approver")
        .ok()
        .warns("knows no user");
    host.sh("systemctl mask --now rbacd; rbacctl assign betty approver")
        .exits(3);
}

#[test]
fn deassign_returns_when_the_roles_processes_are_gone() {
    let host = Host::with_policy(POLICY);
    host.write(
        "/etc/rbac/policy.d/more.toml",
        "[user.betty]\nroles = ['bookkeeper']\n",
    );
    host.sh("rbacctl policy reload").ok();
    let mut betty = host.login("betty");
    let pid = sleeper(&mut betty, "bookkeeper");
    host.sh("rbacctl deassign betty bookkeeper")
        .ok()
        .says("more.toml")
        .says("Ended bookkeeper");
    assert!(!host.is_alive(pid));
    betty.run("rbacctl assume-role bookkeeper").exits(1);
    host.sh("ls -A /etc/rbac /etc/rbac/policy.d")
        .ok()
        .lacks("rbac-")
        .lacks("unfinished");
}

#[test]
fn users_groups_roles_and_sets_are_added_and_deleted() {
    let host = Host::boot();
    let shipped = host.read(MAIN);
    let admin = |command: &str| host.sh(&format!("rbacctl {command}"));
    for command in [
        "role add a --description 'The \"first\"'",
        "role add top --contains a",
        "role add bottom --contained-by a",
        "role add b",
        "role add c",
        "role add boss --admin",
        "grant bottom deep.thing",
        "user add dave",
        "assign dave top --default",
        "assign --group accounting b",
        "separation add apart --dynamic --scope session a b",
        "separation add-role apart c",
        "separation at-most apart 2",
    ] {
        assert_eq!(
            admin(&format!("--json {command}")).ok().json()["changed"],
            true
        );
    }
    host.sh("usermod -aG accounting dave").ok();
    host.ssh("dave", "rbacctl check deep.thing && rbacctl assume-role b")
        .ok();
    admin("separation remove-role apart c")
        .exits(1)
        .warns("separates nothing");
    admin("separation at-most apart 1").ok();
    admin("separation remove-role apart c").ok();
    host.ssh("dave", "rbacctl assume-role b")
        .exits(1)
        .warns("apart");
    admin("separation delete apart").ok();
    admin("role remove-junior a bottom").ok();
    host.ssh("dave", "rbacctl check deep.thing").exits(1);
    admin("user delete dave").ok().warns("still has b");
    admin("deassign --group accounting b").ok();
    host.ssh("dave", "rbacctl assume-role b").exits(1);
    for role in ["a", "top", "bottom", "b", "c", "boss"] {
        admin(&format!("role delete {role}")).ok();
    }
    assert_eq!(
        host.read(MAIN),
        shipped + "\n[group.accounting]\nroles = []\n"
    );
}

#[test]
fn no_change_can_break_a_constraint_even_through_a_group() {
    let host = Host::with_policy(POLICY);
    host.sh("usermod -aG accounting dave && usermod -aG ledger-read dave")
        .ok();
    host.sh("rbacctl assign dave approver").ok();
    let before = host.read(MAIN);
    for (command, reason) in [
        ("assign betty auditor", "own-books"),
        ("assign dave bookkeeper", "own-books"),
        (
            "assign --group ledger-read bookkeeper",
            "suspended for dave",
        ),
        ("role add-junior trainee auditor", "own-books"),
        ("role add-junior approver bookkeeper", "suspended for dave"),
        ("role add-junior trainee bookkeeper", "cycle"),
        (
            "separation add new --static personnel reviewer",
            "user carol",
        ),
        (
            "separation add new --static approver auditor",
            "suspended for dave",
        ),
    ] {
        host.sh(&format!("rbacctl {command}"))
            .exits(1)
            .warns(reason);
    }
    assert_eq!(host.read(MAIN), before);
}

/// From Apache Fortress's suite: a set, its `at_most`, roles taken in order, and whether the last is refused.
const FORTRESS: [(&str, u32, &[u32], bool); 9] = [
    ("r1 r2 r4 r7", 3, &[1, 3, 5, 8], true),
    ("r1 r2 r4 r7", 3, &[3, 6, 9], false),
    ("r1 r2 r4 r7", 3, &[6, 10], false),
    ("r3 r5 r8", 2, &[3, 6, 9], true),
    ("r3 r5 r8", 2, &[3, 5, 8], true),
    ("r3 r5 r8", 2, &[2, 4, 7], false),
    ("r1 r6 r9", 1, &[5, 8], false),
    ("r1 r6 r9", 1, &[1, 3, 8], false),
    ("r1 r6 r9", 1, &[10, 1], true),
];

fn fortress(kind: &str, take: &str, give_up: &str, setup: &str) {
    let contains = |role| {
        if [3, 5, 6, 8, 9, 10].contains(&role) {
            format!("'r{}'", role - 1)
        } else {
            String::new()
        }
    };
    let roles = (1..=10).map(|role| format!("role.r{role}.contains = [{}]\n", contains(role)));
    let host = Host::with_policy(&(roles.collect::<String>() + setup));
    let mut login = host.login(if kind == "static" { "root" } else { "betty" });
    for (set, at_most, order, last_is_refused) in FORTRESS {
        host.sh(&format!(
            "rbacctl separation add fortress --{kind} --at-most {at_most} {set}"
        ))
        .ok();
        let (allowed, refused) = order.split_at(order.len() - usize::from(last_is_refused));
        for role in allowed {
            login.run(&format!("rbacctl {take} r{role}")).ok();
        }
        for role in refused {
            login
                .run(&format!("rbacctl {take} r{role}"))
                .exits(1)
                .warns("separation fortress");
        }
        for role in allowed {
            login.run(&format!("rbacctl {give_up} r{role}")).ok();
        }
        host.sh("rbacctl separation delete fortress").ok();
    }
}

#[test]
fn fortress_cases_hold_for_static_sets() {
    fortress("static", "assign betty", "deassign betty", "");
}

#[test]
fn fortress_cases_hold_for_dynamic_sets() {
    fortress(
        "dynamic",
        "assume-role",
        "drop-role",
        "user.betty.roles = ['r1', 'r3', 'r6', 'r10']\n",
    );
}
