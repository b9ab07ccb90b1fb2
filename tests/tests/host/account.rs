//! The account hook, with the recipes of docs/pam.md, and logins while the daemon cannot answer.

use std::time::{Duration, Instant};

use rbac_tests::{Auth, Host, eventually, password};

use crate::observe::{FREEZE, THAW, cron, prepend_pam, start_cron_job};

const POLICY: &str = r#"
[role.remote]
services = ["sshd", "cron"]
[role.operator]
groups = ["accounting"]
[role.chief]
contains = ["operator", "remote"]
[role.reader]
groups = ["ledger-read"]
[user.betty]
roles = ["chief", "reader"]
default_roles = ["reader"]
"#;
const SERVICE: &str = "account required pam_rbac.so";
const REQUIRE: &str = "account requisite pam_rbac.so require_role=operator";

#[test]
fn service_permission_decides_who_may_enter() {
    let host = Host::with_policy(POLICY);
    for service in ["sshd", "login", "cron"] {
        prepend_pam(&host, service, SERVICE);
    }
    for auth in Auth::ALL {
        host.ssh_by(auth, "betty", "echo in").prints("in");
        host.ssh_by(auth, "allison", "echo in").exits(255);
    }
    let told = host.sh("ssh -o LogLevel=INFO allison@localhost true");
    told.exits(255)
        .warns("no role of allison grants service:sshd");
    host.expect_log(&["event=refuse user=allison", "rule=service:sshd"]);
    host.ssh("root", "echo in").prints("in");

    let mut console = host.terminal_running("exec login betty");
    console.answer("assword:", &password("betty"));
    console
        .wait()
        .fails()
        .says("no role of betty grants service:login");

    cron(&host, "betty", "echo ran").prints("ran");
    start_cron_job(&host, "allison", "echo ran");
    host.expect_log(&["event=refuse user=allison", "rule=service:cron"]);
    host.sh("while (($(pgrep -xc cron) > 1)); do sleep 0.05; done; ls /tmp")
        .ok()
        .lacks("allison");
}

#[test]
fn sudo_and_su_obey_require_role() {
    let host = Host::with_policy(POLICY);
    host.write("/etc/sudoers.d/test", "betty ALL=(ALL) NOPASSWD: ALL\n");
    for service in ["sudo", "sudo-i", "su"] {
        prepend_pam(&host, service, REQUIRE);
    }
    let mut betty = host.terminal("betty");
    let attempts = |betty: &mut rbac_tests::Terminal| {
        let mut outcomes = vec![betty.run("sudo id -u"), betty.run("sudo -i id -u")];
        for su in ["su root -c 'id -u'", "su - -c 'id -u'"] {
            betty.start(su);
            betty.answer("assword: ", &password("root"));
            outcomes.push(betty.finish());
        }
        outcomes
    };
    let all_refused = |betty: &mut _| {
        for outcome in attempts(betty) {
            outcome
                .exits(1)
                .says("needs role operator")
                .says("rbacctl assume-role operator");
        }
    };
    let all_allowed = |betty: &mut _| {
        for outcome in attempts(betty) {
            assert_eq!(outcome.number(), 0);
        }
    };
    all_refused(&mut betty);
    betty.run("rbacctl assume-role chief").ok();
    all_allowed(&mut betty);
    host.ssh("betty", "sudo id -u")
        .exits(1)
        .warns("needs role operator");
    betty.run("exit").ok();
    all_refused(&mut betty);
    betty.run("rbacctl assume-role operator --no-shell").ok();
    all_allowed(&mut betty);
    host.sh_as("betty", "sudo id -u")
        .exits(1)
        .warns("needs role operator");
    host.ssh("root", "sudo -u betty id -un && su betty -c 'id -un'")
        .prints("betty\nbetty");

    host.sh("sed -i s/require_role/require_rol/ /etc/pam.d/{sudo,sudo-i,su}")
        .ok();
    for outcome in attempts(&mut betty) {
        outcome
            .exits(1)
            .says("does not understand \"require_rol=operator\"");
    }
    host.ssh("root", "sudo -u betty id -un").prints("betty");
}

/// The best of a few first logins, each of which starts `systemd --user` too: the machine may be busy.
#[track_caller]
fn logs_in_promptly_with_no_roles(host: &Host, user: &str) {
    let mut times = Vec::new();
    let is_prompt = (0..6).any(|_| {
        host.sh(&format!("systemctl stop user@$(id -u {user}) || true"))
            .ok();
        let start = Instant::now();
        host.ssh(user, "id -nG").prints(user);
        times.push(start.elapsed());
        start.elapsed() < Duration::from_secs(3)
    });
    assert!(is_prompt, "{user}'s logins took {times:?}");
}

fn lets_in_and_account_hook_refuses(host: &Host, why: &str) {
    for user in ["root", "betty"] {
        logs_in_promptly_with_no_roles(host, user);
    }
    let shown = host.terminal("betty").transcript();
    assert!(
        shown.contains("this login has no roles") && shown.contains(why),
        "{shown}"
    );

    host.write("/etc/sudoers.d/test", "betty ALL=(ALL) NOPASSWD: ALL\n");
    prepend_pam(host, "sudo", REQUIRE);
    host.sh_as("betty", "sudo id -u").exits(1).warns(why);
    host.sh("sudo id -u").prints("0");
    prepend_pam(host, "sshd", SERVICE);
    host.sh("ssh -o LogLevel=INFO betty@localhost true")
        .exits(255)
        .warns(why);
    host.ssh("root", "echo in").prints("in");
}

#[test]
fn stopped_daemon_locks_nobody_out() {
    let host = Host::with_policy(POLICY);
    host.sh("systemctl mask --runtime --now rbacd").ok();
    host.ssh("betty", "rbacctl status")
        .exits(3)
        .warns("rbacd is not running");
    host.ssh("betty", "rbacctl run true").exits(125);
    host.ssh("betty", "rbacctl assume-role reader -- true")
        .exits(125);
    let checked = host.ssh("betty", "rbacctl check x --json");
    assert_eq!(checked.exits(3).json()["error"], "Fault");
    lets_in_and_account_hook_refuses(&host, "rbacd is not running");
}

#[test]
fn unreachable_daemon_locks_nobody_out() {
    let host = Host::with_policy(POLICY);
    host.sh("systemctl mask --runtime --now dbus.socket dbus.service && rm /run/rbacd/socket")
        .ok();
    lets_in_and_account_hook_refuses(&host, "cannot reach rbacd over the system bus");
}

#[test]
fn frozen_daemon_locks_nobody_out_and_is_waited_for_once() {
    let host = Host::with_policy(POLICY);
    host.sh(
        "sed -i 's/pam_rbac.so/& ask/' /etc/pam.d/common-{auth,session,session-noninteractive}",
    )
    .ok();
    // With the user manager there already, every call is the login's own.
    let _betty = host.login("betty");
    host.sh(FREEZE).ok();
    for auth in Auth::ALL {
        host.ssh_by(auth, "betty", "id -nG; env | grep RBAC_; true")
            .prints("betty");
    }
    host.sh(THAW).ok();
    host.ssh("betty", "id -nG").prints("betty ledger-read");
    eventually("the last login is logged", || {
        host.log_with(&["event=login ", "service=sshd"]).len() == 2
    });
    let abandoned = host.log_with(&["rule=no-credentials"]);
    assert_eq!(abandoned.len(), Auth::ALL.len(), "{abandoned:#?}");

    host.sh(FREEZE).ok();
    lets_in_and_account_hook_refuses(&host, "rbacd did not answer in time");
    host.sh(THAW).ok();
}
