//! An upgrade restarts only the daemon. The release's keepers, PAM modules and rbacctl processes go on running, and
//! its saved state is still there.

use std::collections::BTreeSet;

use rbac_tests::{Host, NOBODY, Terminal, eventually, story};

use super::{RELEASE, THIS_BUILD, assert_keeps, leaves, released_host, runs, sample, upgrade};
use crate::observe::{STATUS, active, await_processes};

/// Opens a role shell for Betty, which the release's keeper runs.
#[track_caller]
fn role_shell(host: &Host) -> Terminal {
    let mut betty = host.terminal("betty");
    betty.run("rbacctl assume-role bookkeeper").ok();
    let keeper = betty.run("echo $PPID").number();
    assert!(runs(host, keeper, RELEASE));
    betty
}

/// Every value that `rbacctl sessions --json` shows for logins over ssh.
fn ssh_sessions(host: &Host) -> BTreeSet<String> {
    let mut values = BTreeSet::new();
    for session in host
        .sessions()
        .iter()
        .filter(|session| session["service"] == "sshd")
    {
        let fields = leaves(&session["id"].to_string(), session).into_iter();
        values.extend(fields.map(|(path, value)| format!("{path} = {value}")));
    }
    values
}

#[test]
fn role_shell_survives_an_upgrade_and_can_be_revoked() {
    let host = released_host(&sample("policy.toml"));
    let mut betty = role_shell(&host);
    betty.run("(trap '' TERM HUP; setsid sleep 701 &); (rbacctl run sleep 702 </dev/null &>/dev/null &)").ok();
    await_processes(&host, "sleep 701", 1);
    await_processes(&host, ".*sleep 702", 2);
    let before = ssh_sessions(&host);

    upgrade(&host);
    assert_keeps(&before, &ssh_sessions(&host));
    betty
        .run("rbacctl check ledger.post && id -nG")
        .ok()
        .says("ledger-write");
    host.ssh("betty", "rbacctl assume-role auditor")
        .exits(1)
        .warns("own-books");

    host.sh("rbacctl revoke betty bookkeeper")
        .ok()
        .says("Ended bookkeeper");
    assert_eq!(host.holders("ledger-write"), NOBODY);
    await_processes(&host, ".*sleep 70[12]", 0);
    betty.prompt();
    betty.run("id -nG").prints("betty");
    host.ssh("betty", "rbacctl assume-role auditor").ok();
}

#[test]
fn leaving_a_role_shell_after_an_upgrade_drops_the_role() {
    let host = released_host(story::POLICY);
    let mut betty = role_shell(&host);
    upgrade(&host);
    betty.run("exit 7").exits(7);
    eventually("the role is dropped", || {
        active(&betty.run(STATUS)) == ["employee"]
    });
}

#[test]
fn role_from_before_an_upgrade_ends_at_its_deadline() {
    let host = released_host(story::POLICY);
    let mut betty = host.terminal("betty");
    // Copying takes longest, so it comes before the role's time starts to run.
    host.put(format!("{THIS_BUILD}/usr"), "/upgrade");
    betty.run("rbacctl assume-role bookkeeper --for 15s").ok();
    host.sh("cp -a --remove-destination /upgrade/sbin/rbacd /usr/sbin/ && systemctl restart rbacd")
        .ok();
    assert!(runs(&host, host.daemon(), THIS_BUILD));
    assert_ne!(host.holders("ledger-write"), NOBODY);

    betty
        .finish()
        .says("role bookkeeper has ended")
        .says("--for 15s");
    eventually("no process holds the group", || {
        host.holders("ledger-write") == NOBODY
    });
    host.expect_log(&["event=drop", "role=bookkeeper rule=for"]);
}

#[test]
fn login_that_the_released_module_opened_closes_after_an_upgrade() {
    let host = released_host(
        "role.reader.groups = ['ledger-read']\n\
        user.betty = { roles = ['reader'], default_roles = ['reader'] }\n\
        user.dave = { roles = ['reader'], default_roles = ['reader'] }\n",
    );
    host.add_program("held-session");
    host.write(
        "/etc/pam.d/held",
        "session required pam_loginuid.so\nsession required pam_rbac.so timeout=30\n",
    );
    let mut held = host.spawn("exec held-session held carol");
    held.expect("opened");
    let [betty, mut dave] = ["betty", "dave"].map(|user| host.login(user));
    dave.run("id -nG").says("ledger-read");
    let sleeper = dave.background("sleep 703");
    let has_session = |user: &str, service: &str| {
        let sessions = host.sessions();
        sessions
            .iter()
            .any(|session| session["user"] == user && session["service"] == service)
    };

    upgrade(&host);
    host.sh(&format!(
        "grep 'pam_rbac.so (deleted)' /proc/{}/maps",
        betty.leader()
    ))
    .ok();
    assert!(has_session("carol", "held") && has_session("betty", "sshd"));

    held.send("\n");
    held.expect("closed");
    eventually("carol's session is closed", || {
        !has_session("carol", "held")
    });
    assert!(held.is_running());
    betty.logout();
    eventually("betty's session is closed", || {
        !has_session("betty", "sshd")
    });
    host.expect_log(&["event=logout user=betty", "rule=closed"]);
    host.sh("journalctl --sync && journalctl")
        .ok()
        .lacks("could not close the session");

    // A standing group that the old module gave can still be taken away.
    host.sh("rbacctl revoke dave reader").ok();
    assert!(!host.is_alive(sleeper));
}

#[test]
fn policy_that_the_release_stored_is_used_when_the_installed_one_is_broken() {
    let host = Host::with_policy(&sample("policy.toml"));
    let review =
        "for role in employee bookkeeper payer office-manager; do rbacctl review role $role; done";
    let expected = host.sh(review).text();
    host.set_policy("version = 1\n");
    host.stop_daemon();
    host.write("/var/lib/rbacd/policy.json", sample("state/policy.json"));
    host.write("/etc/rbac/policy.toml", "[broken\n");
    host.start_daemon();
    host.sh(review).prints(&expected);
    host.ssh("betty", "rbacctl assume-role bookkeeper -- id -nG")
        .ok()
        .says("ledger-write");
}
