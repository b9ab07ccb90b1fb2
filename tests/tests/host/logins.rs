//! What each login program gives a user through pam_rbac's auth and session hooks.

use rbac_tests::{Auth, Host, Output, Terminal, eventually, password};

use crate::observe::{STATUS, active, cron, prepend_pam, session_id};

/// Betty's `reader` is standing. Her `writer` is not, and Carol's `checker` cannot be activated beside it.
pub const POLICY: &str = r#"
[role.reader]
groups = ["ledger-read"]
[role.writer]
groups = ["ledger-write"]
[role.checker]
[role.clerk]
groups = ["accounting"]
[separation.apart]
kind = "dynamic"
roles = ["writer", "checker"]
[user.betty]
roles = ["reader", "writer", "checker", "clerk"]
default_roles = ["reader", "writer"]
[user.allison]
roles = ["clerk"]
default_roles = ["clerk"]
[user.carol]
roles = ["reader", "writer", "checker"]
default_roles = ["writer", "checker", "reader"]
"#;

const REPORT: &str =
    "rbacctl status --json | jq -c --arg groups \"$(id -nG)\" '.groups = $groups' -M";

/// Checks the output of `report`, which runs [`REPORT`].
#[track_caller]
fn has_bettys_defaults(report: &Output, service: &str) {
    assert_eq!(active(report), ["reader", "writer"], "{report}");
    assert_eq!(report.json()["session"]["service"], service, "{report}");
    assert_eq!(report.json()["groups"], "betty ledger-read", "{report}");
}

fn host() -> Host {
    let host = Host::with_policy(POLICY);
    host.write_program("/usr/bin/report", &format!("#!/bin/sh\n{REPORT}\n"));
    host
}

#[track_caller]
fn await_no_logins(host: &Host) {
    eventually("every login's session is gone", || {
        let logins =
            "rbacctl sessions --json | jq 'map(select(.service != \"systemd-user\")) | length'";
        host.sh(logins).number() == 0
    });
}

/// Leaves `login` just after the password.
fn console(host: &Host, user: &str) -> Terminal {
    // A child of systemd, as under getty.
    let mut console =
        host.terminal_running(&format!("exec systemd-run --quiet --pty login {user}"));
    console.answer("assword:", &password(user));
    console
}

#[test]
fn sshd_login_and_cron_give_default_roles_and_standing_groups() {
    let host = host();
    for auth in Auth::ALL {
        has_bettys_defaults(&host.ssh_by(auth, "betty", "report"), "sshd");
    }
    let mut betty = console(&host, "betty");
    betty.prompt();
    has_bettys_defaults(&betty.run("report"), "login");
    has_bettys_defaults(&betty.run("(setsid -f report) | cat"), "login");
    betty.logout();
    has_bettys_defaults(&cron(&host, "betty", "report"), "cron");
    await_no_logins(&host);
    assert_eq!(host.log_with(&["event=login ", "service=sshd"]).len(), 3);
    host.sh_as("betty", "rbacctl status")
        .exits(1)
        .warns("no RBAC session");
}

#[test]
fn su_and_sudo_give_the_targets_roles_and_none_of_the_callers() {
    let host = host();
    host.write("/etc/sudoers.d/test", "allison ALL=(ALL) NOPASSWD: ALL\n");
    let mut allison = host.terminal("allison");
    for (command, service) in [
        ("su betty -c report", "su"),
        ("su - betty -c report", "su-l"),
    ] {
        allison.start(command);
        allison.answer("assword:", &password("betty"));
        has_bettys_defaults(&allison.finish(), service);
    }
    has_bettys_defaults(&allison.run("sudo -u betty report"), "sudo");
    has_bettys_defaults(&allison.run("sudo -i -u betty report"), "sudo-i");
    allison
        .run("sudo -u betty rbacctl assume-role writer -- id -nG")
        .prints("betty ledger-read ledger-write");
    assert!(active(&allison.run(&format!("sudo -u dave {STATUS}"))).is_empty());
    assert_eq!(active(&allison.run(STATUS)), ["clerk"]);
    allison.run("id -nG").prints("allison accounting");
    allison.logout();

    has_bettys_defaults(&host.ssh("root", "su betty -c report"), "su");
    has_bettys_defaults(&host.sh("su - betty -c report"), "su-l");
    has_bettys_defaults(&host.sh("sudo -u betty report"), "sudo");
    await_no_logins(&host);
}

#[test]
fn user_manager_has_its_own_session_with_no_roles_and_can_assume_one() {
    let host = host();
    let mut betty = host.login("betty");
    let in_manager = |command| format!("systemd-run --user --quiet --pipe --wait {command}");
    let report = betty.run(&in_manager("report"));
    assert!(active(&report).is_empty());
    assert_eq!(report.json()["session"]["service"], "systemd-user");
    assert_eq!(report.json()["groups"], "betty");
    assert_ne!(session_id(&report), session_id(&betty.run(STATUS)));
    betty
        .run(&in_manager("rbacctl assume-role clerk -- id -nG"))
        .prints("betty accounting");
    betty
        .run(&in_manager("rbacctl assume-role checker"))
        .exits(1)
        .warns("apart");

    let mut desktop = host.terminal("betty");
    desktop.run("systemd-run --user --quiet --pty bash").ok();
    desktop.run("rbacctl assume-role clerk").ok();
    desktop.run("id -nG").prints("betty accounting");
}

#[test]
fn only_a_default_role_that_is_not_standing_can_be_dropped() {
    let host = host();
    let mut betty = host.login("betty");
    betty
        .run("rbacctl drop-role reader")
        .exits(1)
        .warns("cannot be dropped before logout");
    betty
        .run("rbacctl assume-role writer -- id -nG")
        .prints("betty ledger-read ledger-write");
    assert_eq!(active(&betty.run(STATUS)), ["reader", "writer"]);
    betty.run("rbacctl drop-role writer").ok();
    assert_eq!(active(&betty.run(STATUS)), ["reader"]);
    betty
        .run("rbacctl drop-role writer")
        .exits(1)
        .warns("not active");

    for (settings, condition) in [
        ("max_active_roles = 2", ""),
        ("", "max_active = 5"),
        ("", "max_duration = '1h'"),
        ("", "hours = ['Mon-Sun']"),
    ] {
        host.set_policy(&format!(
            "[settings]\n{settings}\n[role.junior]\n{condition}\n[role.clerk]\ncontains = ['junior']\n\
             groups = ['accounting']\n[user.dave]\nroles = ['clerk']\ndefault_roles = ['clerk']"
        ));
        host.ssh("dave", "id -nG && rbacctl drop-role clerk >&2")
            .prints("dave");
    }
}

#[test]
fn refused_default_role_is_a_notice_that_never_enters_a_transfer() {
    const NOTICE: &str = "role checker was skipped";
    let host = host();
    let mut at_console = console(&host, "carol");
    at_console.expect(NOTICE);
    at_console.prompt();
    at_console.logout();
    let mut carol = host.terminal("carol");
    let shown = carol.transcript();
    assert_eq!(shown.matches(NOTICE).count(), 1, "{shown}");
    assert!(shown.contains("separation apart"), "{shown}");
    assert_eq!(active(&carol.run(STATUS)), ["reader", "writer"]);

    host.sh("head -c 300000 /dev/urandom >/tmp/data").ok();
    for auth in Auth::ALL {
        let echoed = host.ssh_by(auth, "carol", "cat /tmp/data");
        assert!(echoed.ok().bytes == host.sh("cat /tmp/data").bytes);
        assert_eq!(echoed.stderr, "");
    }
    for copy in [
        "scp /tmp/data carol@localhost:a && scp carol@localhost:a /tmp/back",
        "scp -O /tmp/data carol@localhost:b && scp -O carol@localhost:b /tmp/back",
        "printf '@put /tmp/data c\\n@get c /tmp/back\\n' | sftp -b - carol@localhost",
    ] {
        host.sh(&format!(
            "({copy}) 2>&1 && cmp /tmp/data /tmp/back && rm /tmp/back"
        ))
        .prints("");
    }
    let skipped = host.log_with(&[
        "event=refuse user=carol",
        "role=checker rule=separation:apart",
    ]);
    assert_eq!(
        skipped.len(),
        host.log_with(&["event=login user=carol", "service=sshd"])
            .len()
            + 1
    );
}

#[test]
fn ask_offers_a_choice_where_the_program_can_prompt() {
    const QUESTION: &str =
        "Roles (1 checker, 2 clerk, 3 reader, 4 writer; - for none) [reader, writer]: ";
    let host = host();
    host.sh(
        "sed -i 's/pam_rbac.so/& ask/' /etc/pam.d/common-{auth,session,session-noninteractive}",
    )
    .ok();
    let over_ssh = || {
        let mut ssh =
            host.terminal_running(&format!("exec {}", Auth::KeyboardInteractive.ssh("betty")));
        ssh.answer("assword:", &password("betty"));
        ssh
    };
    for (mut betty, answer, roles, groups) in [
        (
            over_ssh(),
            "2, checker",
            &["checker", "clerk"][..],
            "betty accounting",
        ),
        (over_ssh(), "-", &[], "betty"),
        (
            console(&host, "betty"),
            "",
            &["reader", "writer"],
            "betty ledger-read",
        ),
        (
            console(&host, "betty"),
            "clerk hunter2",
            &["clerk"],
            "betty accounting",
        ),
    ] {
        betty.answer(QUESTION, answer);
        betty.prompt();
        assert_eq!(active(&betty.run(STATUS)), roles);
        betty.run("id -nG").prints(groups);
        betty.run("env").ok().lacks("RBAC_");
        assert_eq!(betty.transcript().matches(QUESTION).count(), 1);
        betty.logout();
        await_no_logins(&host);
    }
    host.sh("journalctl --sync; journalctl")
        .ok()
        .lacks("hunter2");
    for auth in [Auth::Key, Auth::Password] {
        has_bettys_defaults(&host.ssh_by(auth, "betty", "report"), "sshd");
    }
    has_bettys_defaults(&cron(&host, "betty", "report"), "cron");
    let mut root = host.terminal_running("exec bash");
    root.run("echo input | su betty -c cat").prints("input");
    root.start("su betty -c 'id -nG'");
    root.answer(QUESTION, "clerk");
    root.finish().ok().says("betty accounting");
}

#[test]
fn auth_hook_never_authenticates() {
    let host = host();
    for control in ["required", "sufficient", "optional"] {
        host.write("/etc/pam.d/probe", format!("auth {control} pam_rbac.so\n"));
        for user in ["betty", "root"] {
            host.sh(&format!("pamtester probe {user} authenticate"))
                .exits(1);
        }
    }
    prepend_pam(&host, "probe", "auth required pam_permit.so");
    host.sh("pamtester probe betty authenticate").ok();
    prepend_pam(&host, "su", "auth sufficient pam_rbac.so");
    host.ssh_with_input("allison", "su betty -c true", "wrong\n")
        .exits(1)
        .warns("Authentication failure");
}
