//! The model's constraints between real logins. The engine's own tests cover their combinations.

use rbac_tests::{Host, story};

use crate::observe::{STATUS, active, await_processes, session_id};

#[test]
fn twenty_simultaneous_attempts_never_hold_both_conflicting_roles() {
    let host = story::host();
    let mut logins = [
        (host.login("betty"), "bookkeeper"),
        (host.login("betty"), "auditor"),
    ];
    host.write_program(
        "/usr/bin/hold",
        "#!/bin/sh\necho held\nexec flock -s /tmp/end true\n",
    );
    host.sh("touch /tmp/start /tmp/end").ok();
    for command in ["", "-- hold", "", "-- hold"] {
        let [start, end] = ["start", "end"].map(|gate| {
            let mut gate = host.spawn(&format!("flock /tmp/{gate} -c 'echo shut; cat'"));
            gate.expect("shut");
            gate
        });
        for (login, role) in &mut logins {
            let attempt = format!("flock -s /tmp/start rbacctl assume-role {role} {command} 2>&1");
            login.run(&format!(": >{role}; for _ in {{1..10}}; do {attempt} | grep -E --line-buffered 'held|active' >>{role} & done")).ok();
        }
        await_processes(&host, "flock -s /tmp/start .*", 20);
        start.finish().ok();
        host.sh(
            "cd ~betty; until (($(cat bookkeeper auditor | wc -l) == 20)); do sleep 0.05; done",
        )
        .ok();
        let mut refusals = logins.each_mut().map(|(login, role)| {
            let refused = login
                .run(&format!("cat {role}"))
                .text()
                .matches("own-books")
                .count();
            (
                refused,
                active(&login.run(STATUS)).contains(&role.to_string()),
            )
        });
        refusals.sort_unstable();
        assert_eq!(refusals, [(0, true), (10, false)]);
        end.finish().ok();
        for (login, role) in &mut logins {
            login
                .run(&format!("wait; rbacctl drop-role {role}; true"))
                .ok();
        }
    }
}

#[test]
fn separation_counts_across_sessions_unless_its_scope_is_session() {
    let host = story::host();
    let (mut first, mut second) = (host.login("betty"), host.login("betty"));
    let id = session_id(&first.run(STATUS));
    first.run("rbacctl assume-role bookkeeper").ok();
    let way_out = format!("rbacctl drop-role bookkeeper --session {id}");
    second
        .run("rbacctl assume-role auditor")
        .exits(1)
        .warns("separation own-books")
        .warns(&way_out);
    second.run(&way_out).ok();
    second.run("rbacctl assume-role auditor").ok();

    host.set_policy(&story::POLICY.replace("kind =", "scope = 'session'\nkind ="));
    first.run("rbacctl assume-role bookkeeper").ok();
    first
        .run("rbacctl assume-role auditor")
        .exits(1)
        .warns("own-books");
    assert_eq!(active(&second.run(STATUS)), ["auditor", "employee"]);
}

#[test]
fn max_active_counts_users_and_max_active_roles_counts_one_session() {
    let host = Host::with_policy(
        "[settings]\nmax_active_roles = 2\n[role.till]\nmax_active = 1\n[role.manager]\ncontains = ['till']\n\
         [role.a]\n[role.b]\n[user.betty]\nroles = ['manager', 'a', 'b']\n[user.allison]\nroles = ['manager']",
    );
    let (mut betty, mut allison) = (host.login("betty"), host.login("allison"));
    betty
        .run("rbacctl assume-role manager && rbacctl assume-role a")
        .ok();
    betty
        .run("rbacctl assume-role b")
        .exits(1)
        .warns("max_active_roles 2");
    host.ssh("betty", "rbacctl assume-role till && rbacctl assume-role b")
        .ok();
    betty
        .run("rbacctl drop-role a && rbacctl assume-role b")
        .ok();
    for role in ["till", "manager"] {
        allison
            .run(&format!("rbacctl assume-role {role}"))
            .exits(1)
            .warns("max_active 1 of till")
            .warns("betty");
    }
    betty.logout();
    allison.run("rbacctl assume-role till").ok();
}

#[test]
fn group_assigns_roles_and_a_clash_through_it_suspends_them() {
    let host = Host::with_policy(
        "[role.payer]\ngroups = ['ledger-write']\n[role.buyer]\n[role.staff]\n\
         [group.accounting]\nroles = ['payer', 'staff']\ndefault_roles = ['payer']\n[user.dave]\nroles = ['buyer']\n\
         [separation.fraud]\nkind = 'static'\nroles = ['payer', 'buyer']",
    );
    host.ssh("carol", "rbacctl assume-role payer")
        .exits(1)
        .warns("not authorized");
    host.ssh("dave", "rbacctl assume-role buyer").ok();
    host.sh("gpasswd -M carol,dave accounting").ok();
    host.ssh("carol", "id -nG")
        .prints("carol ledger-write accounting");

    let mut dave = host.login("dave");
    dave.run("id -nG").prints("dave accounting");
    for role in ["payer", "buyer"] {
        dave.run(&format!("rbacctl assume-role {role}"))
            .exits(1)
            .warns("suspended")
            .warns("separation fraud");
    }
    dave.run("rbacctl assume-role staff && rbacctl status")
        .ok()
        .says("Suspended");
    host.expect_log(&["event=suspend", "user=dave", "rule=separation:fraud"]);
    host.sh("gpasswd -d dave accounting").ok();
    dave.run("rbacctl assume-role buyer").ok();
}
