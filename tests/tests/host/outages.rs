//! An outage of any NSS source ends no work, and a real removal still does.
//!
//! `fleet.rs` shows the same for SSSD.

use rbac_tests::{Host, Login, eventually};

/// A reload looks everyone up, and returns when whatever they have lost is gone.
const RELOAD: &str = "rbacctl policy reload";
const POLICY: &str = r#"
[role.clerk]
groups = ["ledger-read"]
[role.spare]
[group.accounting]
roles = ["clerk", "spare"]
"#;

/// A login, and the pid of a process in it that holds the role clerk.
fn at_work<'h>(host: &'h Host, user: &str) -> (Login<'h>, u64) {
    let mut login = host.login(user);
    let job = "rbacctl assume-role clerk -- sh -c 'echo $$; exec sleep 1000'";
    let pid = login.run(&format!("head -n 1 <({job})")).number();
    (login, pid)
}

#[track_caller]
fn ends_on_reload(host: &Host, removal: &str, pid: u64) {
    assert!(host.is_alive(pid));
    host.sh(&format!("{removal} && {RELOAD}")).ok();
    eventually("the role's process ends", || !host.is_alive(pid));
}

#[test]
fn stopping_systemd_homed_ends_no_work_and_leaving_a_group_does() {
    let host = Host::with_policy(POLICY);
    host.sh("systemctl start systemd-homed && export PASSWORD=secret NEWPASSWORD=secret && \
         homectl create hana --storage=directory --member-of=accounting --enforce-password-policy=no && \
         homectl activate hana && gpasswd -a dave accounting")
        .ok();
    let (mut hana, pid) = at_work(&host, "hana");
    let (_dave, daves_pid) = at_work(&host, "dave");

    // First with the socket that homed leaves behind, then as a service that tidies up.
    for outage in [
        "systemctl stop systemd-homed",
        "rm /run/systemd/userdb/io.systemd.Home",
    ] {
        host.sh(&format!("{outage} && ! id hana && {RELOAD}")).ok();
        host.sh(&format!("systemctl restart rbacd && {RELOAD}"))
            .ok();
        assert!(host.is_alive(pid));
        hana.run("rbacctl check group:ledger-read").ok();
        hana.run("rbacctl assume-role spare")
            .exits(1)
            .warns("io.systemd.Home is down");
        host.ssh("dave", "rbacctl assume-role spare").ok();
    }
    host.expect_log(&["event=lookup-failed user=hana"]);
    ends_on_reload(&host, "gpasswd -d dave accounting", daves_pid);

    host.sh("systemctl start systemd-homed").ok();
    hana.run("rbacctl assume-role spare").ok();
    ends_on_reload(
        &host,
        "PASSWORD=secret homectl update hana --member-of=",
        pid,
    );
}

#[test]
fn a_user_removed_from_systemd_homed_loses_their_roles() {
    let host = Host::with_policy(&format!(
        "{POLICY}[group.elsewhere]\n[user.betty]\nroles = ['spare']\n"
    ));
    host.sh("systemctl start systemd-homed && export PASSWORD=secret NEWPASSWORD=secret && \
         homectl create hana --storage=directory --member-of=accounting --enforce-password-policy=no && \
         homectl activate hana")
        .ok();
    let (_hana, pid) = at_work(&host, "hana");
    // homed will not remove a home that is mounted.
    ends_on_reload(
        &host,
        "umount --lazy /home/hana && homectl remove hana",
        pid,
    );

    // With no users left, a stopped homed cannot be hiding the group `elsewhere`.
    host.sh(&format!("systemctl stop systemd-homed && {RELOAD}"))
        .ok();
    host.ssh("betty", "rbacctl assume-role spare").ok();
}

#[test]
fn an_unknown_source_is_treated_like_sssd() {
    let host = Host::with_policy(POLICY);
    host.compile(
        "nss-flaky",
        "/usr/lib/libnss_flaky.so.2",
        &["-shared", "-fPIC"],
    );
    // The sources after ours hide its failures.
    host.sh(
        "sed -i -E 's/^(passwd|group):.*/\\1: flaky files systemd/' /etc/nsswitch.conf && \
         mkdir /run/flaky && touch /run/flaky/{user-rita,accountant-rita,accountant-carol} && \
         gpasswd -a dave accounting",
    )
    .ok();
    // Rita's account comes from the source, and so does the membership of Carol, a local user.
    let mut workers = ["rita", "carol"].map(|user| at_work(&host, user));
    let (_dave, daves_pid) = at_work(&host, "dave");

    host.sh(&format!("touch /run/flaky/down && ! id rita && {RELOAD}"))
        .ok();
    for (login, pid) in &mut workers {
        assert!(host.is_alive(*pid));
        login
            .run("rbacctl assume-role spare")
            .exits(1)
            .warns("flaky, a source in /etc/nsswitch.conf, is down");
    }
    ends_on_reload(&host, "userdel --force dave", daves_pid);

    host.sh("rm /run/flaky/down").ok();
    for (login, _) in &mut workers {
        login.run("rbacctl assume-role spare").ok();
    }
    ends_on_reload(&host, "rm /run/flaky/user-rita", workers[0].1);
    ends_on_reload(&host, "rm /run/flaky/accountant-carol", workers[1].1);
}
