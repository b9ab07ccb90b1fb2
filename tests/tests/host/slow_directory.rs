//! A directory that hangs or fails, played by the NSS module `tests/programs/nss-flaky.c`.

use rbac_tests::story::{self, LEDGER, POLICY};
use rbac_tests::{Host, eventually};

/// Carol is a trainee through the server's group. The source after ours hides its failures.
fn host() -> Host {
    let host =
        story::host_with(&POLICY.replace("version = 1", "[settings]\ndirectory_refresh = \"1s\""));
    host.compile(
        "nss-flaky",
        "/usr/lib/libnss_flaky.so.2",
        &["-shared", "-fPIC"],
    );
    host.sh("sed -i 's/^group:.*/group: files flaky systemd/' /etc/nsswitch.conf")
        .ok();
    host.write(
        "/etc/rbac/policy.d/team.toml",
        "[group.remote-team]\nroles = [\"trainee\", \"auditor\"]\n",
    );
    // The daemon sees only its own folder as writable.
    host.sh("mkdir /run/rbacd/flaky && mkdir /run/flaky && touch /run/flaky/member-carol")
        .ok();
    host.sh("ln -s /run/rbacd/flaky/stalled /run/flaky/stalled && rbacctl policy reload")
        .ok();
    host
}

#[test]
fn one_users_slow_look_up_delays_nobody_else() {
    let host = host();
    let mut carol = host.login("carol");
    carol.run("rbacctl assume-role auditor --no-shell").ok();
    host.sh("touch /run/flaky/slow-carol").ok();
    carol.run("for n in {1..50}; do rbacctl assume-role trainee --no-shell >>/tmp/answers 2>/dev/null & done").ok();
    eventually("her look-up hangs", || {
        host.sh("test -e /run/flaky/stalled").succeeded()
    });

    host.ssh(
        "betty",
        &format!("rbacctl check handbook.read && rbacctl assume-role bookkeeper -- cat {LEDGER}"),
    )
    .ok();
    host.sh("rbacctl policy reload && rbacctl revoke allison")
        .ok();
    carol.run("rbacctl check ledger.audit").ok();
    // All of that happened while she was still waiting, on one thread.
    assert_eq!(host.read("/tmp/answers"), "");
    assert!(
        host.sh(&format!("ls /proc/{}/task | wc -l", host.daemon()))
            .number()
            < 20
    );

    host.sh("rm /run/flaky/slow-carol").ok();
    carol
        .run("wait; grep -c 'trainee is' /tmp/answers")
        .prints("50");
}

#[test]
fn a_failed_look_up_refuses_new_roles_and_ends_no_work() {
    let host = host();
    let mut carol = host.terminal("carol");
    carol.run("rbacctl assume-role trainee").ok();
    for order in ["files flaky systemd", "files flaky"] {
        host.sh(&format!(
            "sed -i 's/^group:.*/group: {order}/' /etc/nsswitch.conf; touch /run/flaky/down"
        ))
        .ok();
        carol
            .run("rbacctl assume-role auditor --no-shell")
            .exits(1)
            .says("flaky, a source in /etc/nsswitch.conf, is down");
        carol
            .run("rbacctl status")
            .ok()
            .says("no role can be activated");
        host.sh("rbacctl policy reload && systemctl restart rbacd")
            .ok();
        carol
            .run(&format!("cat {LEDGER} && rbacctl check ledger.read"))
            .ok();
        host.ssh("carol", "rbacctl assume-role trainee")
            .exits(1)
            .warns("look-up");

        host.sh("rm /run/flaky/down").ok();
        carol.run("rbacctl assume-role auditor -- true").ok();
    }
    host.expect_log(&["event=lookup-failed user=carol"]);
    host.sh("rm /run/flaky/member-carol").ok();
    carol.finish().says("not authorized for trainee");
}
