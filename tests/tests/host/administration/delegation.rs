//! Rule 7, as the delegate.

use super::*;

#[test]
fn an_admin_role_counts_only_while_active_and_only_in_its_session() {
    let host = Host::with_policy(POLICY);
    let assign = "rbacctl assign dave bookkeeper";
    host.ssh("betty", assign).exits(1).warns("can_assign");
    host.sh_as("carol", assign).exits(1);
    let mut carol = acting(&host, "carol", "personnel");
    host.ssh("carol", assign)
        .exits(1)
        .warns("assume-role personnel");
    carol.run(assign).ok();
    host.ssh("dave", "rbacctl assume-role bookkeeper").ok();
    let session = carol.run("rbacctl status --json").json()["session"]["id"].to_string();
    let line = [
        "event=change user=carol ",
        &format!("session={session} role=bookkeeper rule=can_assign:personnel"),
        "dave",
    ];
    host.expect_log(&line);
    assert_eq!(host.log_with(&["event=change"]).len(), 1);
    carol.run("rbacctl grant trainee ledger.export").ok();
    host.ssh(
        "betty",
        "rbacctl assume-role trainee && rbacctl check ledger.export",
    )
    .ok();
    carol
        .run("rbacctl ungrant trainee ledger.export && rbacctl deassign dave bookkeeper")
        .ok();
    carol.run("rbacctl drop-role personnel").ok();
    carol.run(assign).exits(1);
    host.expect_log(&[
        "event=refuse user=carol ",
        "role=bookkeeper rule=can_assign ",
    ]);
}

#[test]
fn a_delegate_can_neither_help_themselves_nor_exceed_their_list() {
    let host = Host::with_policy(POLICY);
    host.sh("useradd --non-unique --uid $(id -u carol) caroline && usermod -aG ledger-write carol")
        .ok();
    host.sh(
        "rbacctl assign --group ledger-write controller && rbacctl assign carol trainee --until 1h",
    )
    .ok();
    let before = host.read(MAIN);
    let mut carol = acting(&host, "carol", "personnel");
    for (command, reason) in [
        ("assign carol bookkeeper", "yourself"),
        ("assign caroline bookkeeper", "yourself"),
        ("assign carol trainee --until 2099-01-01", "yourself"),
        ("assign carol trainee --default", "yourself"),
        ("assign Carol bookkeeper", "knows no user"),
        ("assign --group accounting trainee", "only root"),
        ("assign dave auditor --default", "can_assign"),
        ("assign dave personnel", "can_assign"),
        ("assign dave controller", "contains approver"),
        ("deassign carol reviewer", "can_assign"),
        ("grant trainee ledger.post", "hold yourself"),
        ("grant approver ledger.post", "hold yourself"),
        ("grant trainee group:root", "can_grant"),
        ("grant bookkeeper ledger.post", "can_grant"),
        ("role add-junior trainee auditor", "only root"),
        ("separation delete own-books", "only root"),
        ("user delete betty", "only root"),
        ("policy edit", "only root"),
    ] {
        carol
            .run(&format!("rbacctl {command}"))
            .exits(1)
            .warns(reason);
    }
    assert_eq!(host.read(MAIN), before);
}

#[test]
fn can_revoke_ends_only_the_listed_roles() {
    let host = Host::with_policy(POLICY);
    host.sh("rbacctl assign betty approver").ok();
    let mut betty = acting(&host, "betty", "approver");
    let pid = sleeper(&mut betty, "bookkeeper");
    host.ssh("carol", "rbacctl revoke betty bookkeeper")
        .exits(1);
    let mut carol = acting(&host, "carol", "personnel");
    carol.run("rbacctl revoke betty approver").exits(1);
    assert!(host.is_alive(pid));
    carol.run("rbacctl revoke betty bookkeeper").ok();
    assert!(!host.is_alive(pid));
    betty.run("rbacctl drop-role approver").ok();
}

#[test]
fn a_delegate_neither_loads_nor_overwrites_what_root_has_only_saved() {
    let host = Host::with_policy(POLICY);
    let mut carol = acting(&host, "carol", "personnel");
    let saved = format!("{POLICY}\n[user.erin]\nroles = ['approver']\n");
    host.write(MAIN, &saved);
    carol
        .run("rbacctl assign dave trainee")
        .exits(1)
        .warns("policy reload");
    assert_eq!(host.read(MAIN), saved);
    host.ssh("erin", "rbacctl assume-role approver").exits(1);
    // Root's own change builds on them, even one that the file has made already.
    host.sh("rbacctl assign erin approver")
        .ok()
        .warns("not been loaded");
    host.ssh("erin", "rbacctl assume-role approver").ok();
    carol.run("rbacctl assign dave trainee").ok();
}

fn await_waiting_for_lock(host: &Host) {
    rbac_tests::eventually("the daemon waits for the lock", || {
        host.sh("grep -- \"-> FLOCK .* $(systemctl show -P MainPID rbacd) \" /proc/locks")
            .succeeded()
    });
}

#[test]
fn a_power_lost_while_a_change_waits_is_not_used() {
    let host = Host::with_policy(POLICY);
    let mut carol = acting(&host, "carol", "personnel");
    let mut holder = host.spawn("flock /run/rbacd/policy.lock sh -c 'echo held; cat'");
    holder.expect("held");
    carol
        .run("rbacctl assign dave trainee 2>said & waiting=$!")
        .ok();
    await_waiting_for_lock(&host);
    carol.run("rbacctl drop-role personnel").ok();
    holder.finish().ok();
    carol.run("wait $waiting").exits(1);
    carol.run("cat said").says("can_assign");
    assert_eq!(host.read(MAIN), POLICY);
}

#[test]
fn a_reload_waits_for_whoever_is_writing_the_policy() {
    let host = Host::with_policy(POLICY);
    let half_written = format!("echo [ >>{MAIN}; echo held; cat; sed -i '$d' {MAIN}");
    let mut writer = host.spawn(&format!(
        "flock /run/rbacd/policy.lock sh -c {}",
        rbac_tests::quote(&half_written)
    ));
    writer.expect("held");
    let reload = host.spawn("rbacctl policy reload");
    await_waiting_for_lock(&host);
    writer.finish().ok();
    reload.finish().ok();
}

#[test]
fn a_delegate_cannot_free_a_place_for_themselves() {
    let host = rbac_tests::Host::with_policy(
        "[role.keeper]\nmax_members = 1\n[admin_role.personnel]\ncan_assign = ['keeper']\n\
         [user.betty]\nroles = ['keeper']\n[group.carol]\nroles = ['keeper']\n\
         [user.carol]\nroles = ['personnel']\n[user.dave]\nroles = ['personnel']\n",
    );
    let deassign = "rbacctl assume-role personnel && rbacctl deassign betty keeper";
    host.ssh("carol", deassign)
        .exits(1)
        .warns("waiting for a place");
    host.ssh("dave", deassign).ok();
}
