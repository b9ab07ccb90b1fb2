//! Roles for processes that are in no live login: a tmux that has outlived its own, and services.

use rbac_tests::{Host, NOBODY, Terminal, eventually};

use crate::observe::{STATUS, active, await_processes, session_id};

/// Betty's `reader` is standing, and her `operator` is not.
const POLICY: &str = r#"
[role.reader]
groups = ["ledger-read"]
[role.operator]
max_active = 1
actions = ["ledger.watch"]
command = [{ path = "/usr/bin/id", args = ["-un"], run_as = "root" }, { path = "/usr/bin/sleep", args = ["600"], run_as = "root" }]
[role.writer]
groups = ["ledger-write"]
[role.checker]
[separation.apart]
kind = "dynamic"
roles = ["writer", "checker"]
[user.betty]
roles = ["reader", "operator", "writer", "checker"]
default_roles = ["reader", "operator"]
[user.dave]
roles = ["operator", "writer", "checker"]
default_roles = ["operator"]
[user.ledger]
roles = ["operator", "reader", "writer"]
default_roles = ["operator", "reader"]
"#;

/// Leaves a tmux behind, and gives the id of the session that started it.
fn leave_tmux(host: &Host, user: &str) -> String {
    let mut login = host.login(user);
    login.run("tmux new -d -x 200").ok();
    let session = session_id(&login.run(STATUS));
    login.logout();
    session
}

fn attach(host: &Host, user: &str) -> Terminal {
    let mut terminal = host.terminal(user);
    terminal.send_line("tmux attach");
    terminal.expect("[0]");
    terminal
}

/// Types a command into the user's tmux, and collects its output and status through files.
fn in_tmux(host: &Host, user: &str, command: &str) -> rbac_tests::Output {
    host.write("/tmp/command", command);
    let line = "sh /tmp/command >out 2>err; echo \\$? >part; mv part status";
    host.sh_as(
        user,
        &format!(
            "cd && rm -f status && tmux send-keys \"{line}\" Enter && \
             until test -e status; do sleep 0.02; done; cat out; cat err >&2; exit $(cat status)"
        ),
    )
}

#[test]
fn tmux_takes_roles_after_its_login_as_a_fresh_login_does() {
    let host = Host::with_policy(POLICY);
    // Betty's tmux holds a standing group. Dave's holds nothing.
    for (user, groups) in [("betty", "betty ledger-read"), ("dave", "dave")] {
        let session = leave_tmux(&host, user);
        host.stop_daemon();
        host.start_daemon();
        let terminal = attach(&host, user);
        let tmux = |command: &str| in_tmux(&host, user, command);
        tmux("rbacctl run id -un").prints("root");
        assert_eq!(session_id(&tmux(STATUS)), session);
        assert_eq!(active(&tmux(STATUS)), active(&host.ssh(user, STATUS)));
        tmux("rbacctl assume-role writer -- id -nG").prints(&format!("{groups} ledger-write"));

        tmux("rbacctl assume-role checker").ok();
        host.stop_daemon();
        host.start_daemon();
        host.ssh(user, "rbacctl assume-role writer")
            .exits(1)
            .warns("apart");

        // With the last logout, what no process holds is free for others again.
        terminal.hang_up();
        eventually("the tmux has no role that it does not hold", || {
            !host.sh("rbacctl sessions").ok().contains("operator")
        });
        host.sh("rbacctl sessions").ok().lacks("checker");
    }

    // A script that is left running needs no login beside it.
    in_tmux(&host, "dave", "rbacctl run id -un").prints("root");
    host.sh("pkill -u betty tmux; pkill -u dave tmux").ok();
    eventually("no login's session is left", || {
        !host.sh("grep -rl sshd /run/rbacd/sessions").succeeded()
    });
}

#[test]
fn tmux_after_its_login_is_subject_to_revocation_and_account_checks() {
    let host = Host::with_policy(POLICY);
    leave_tmux(&host, "dave");
    let tmux = |command: &str| in_tmux(&host, "dave", command);
    host.sh("usermod --expiredate 1 dave").ok();
    tmux("rbacctl check ledger.watch").fails().warns("expired");
    tmux("rbacctl assume-role checker").fails().warns("expired");
    host.sh("usermod --expiredate '' dave").ok();

    // A default role that is revoked while it is not active does not come back by itself.
    host.sh("rbacctl revoke dave operator").ok();
    tmux("rbacctl run id -un").exits(126);
    tmux("rbacctl assume-role operator && rbacctl run id -un").says("root");

    tmux("rbacctl assume-role writer -- sleep 601 >/dev/null 2>&1 &").ok();
    await_processes(&host, "sleep 601", 1);
    host.sh("rbacctl deassign dave writer").ok();
    assert_eq!(host.holders("ledger-write"), NOBODY);
    tmux("rbacctl assume-role writer -- true").exits(126);

    // Claiming Dave's login uid gives a process none of his sessions.
    host.sh("printf %s $(id -u dave) >/proc/self/loginuid && \
         setpriv --reuid dave --regid dave --init-groups rbacctl check ledger.watch")
        .exits(1)
        .warns("no RBAC session");
}

#[test]
fn a_service_account_uses_its_default_roles_from_a_plain_unit() {
    let host = Host::with_policy(POLICY);
    let unit = "systemd-run --quiet --uid ledger -p NoNewPrivileges=yes";
    let service = |command: &str| host.sh(&format!("{unit} --pipe --wait {command}"));
    service("rbacctl run id -un")
        .exits(126)
        .warns("service_account = true");

    host.set_policy(&format!("{POLICY}service_account = true\n"));
    service("rbacctl run id -un").prints("root");
    service("rbacctl check ledger.watch").prints("yes");
    service("rbacctl check ledger.burn").exits(1);
    service("rbacctl assume-role reader -- id -nG").prints("ledger ledger-read");
    service("rbacctl assume-role writer -- true")
        .exits(126)
        .warns("only its default roles");
    host.sh_as("dave", "rbacctl check ledger.watch")
        .exits(1)
        .warns("no RBAC session");
    host.sh("usermod --expiredate 1 ledger").ok();
    service("rbacctl check ledger.watch")
        .exits(1)
        .warns("expired");
    host.sh("usermod --expiredate '' ledger").ok();
    eventually("no session outlasts its process", || {
        host.sessions().is_empty()
    });

    // Others can ask about the service, as polkit does.
    host.sh(&format!("{unit} sleep 601")).ok();
    await_processes(&host, "/usr/bin/sleep 601", 1);
    let ask = "rbacctl check ledger.watch --pid $(pgrep -xf '/usr/bin/sleep 601')";
    host.sh(ask).prints("yes");

    host.sh(&format!("{unit} rbacctl run sleep 600")).ok();
    await_processes(&host, "/usr/bin/sleep 600", 1);
    host.stop_daemon();
    host.start_daemon();
    await_processes(&host, "/usr/bin/sleep 600", 1);
    host.try_policy(POLICY)
        .ok()
        .says("no longer a service account");
    host.sh("pgrep -xf '/usr/bin/sleep 600'").exits(1);
    host.sh(ask).exits(1);
}
