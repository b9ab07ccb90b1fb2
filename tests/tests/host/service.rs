//! The daemon as a system service: who may call what, its unit, its log, reloads, and rbacctl's answers.

use rbac_tests::{JOURNAL_FILTER, eventually, quote, story};
use serde_json::json;

use crate::observe::{STATUS, active, session_id};

#[test]
fn ordinary_user_on_the_bus_cannot_act_for_root_or_another_user() {
    let host = story::host();
    host.add_program("bus-calls");
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role bookkeeper").ok();
    let (id, pid) = (
        session_id(&betty.run(STATUS)),
        betty.run("echo $$").number(),
    );
    let mut allison = host.login("allison");
    let own = session_id(&allison.run(STATUS));
    let mut call = |call: &str| allison.run(&format!("bus-calls <<<{}", quote(call)));
    for (request, why) in [
        (
            r#"OpenSession ssssbas ["betty", "sshd", "", "", false, []]"#,
            "only root may open",
        ),
        (
            r#"OpenSession ssssbas ["allison", "sshd", "", "", false, []]"#,
            "only root may open",
        ),
        (&format!("ConfirmSession t [{id}]"), "only root may confirm"),
        (&format!("CloseSession t [{id}]"), "only root may close"),
        (&format!("CloseSession t [{own}]"), "only root may close"),
        (
            &format!(r#"Drop st ["bookkeeper", {id}]"#),
            "you have no session",
        ),
        (r#"Revoke ss ["betty", ""]"#, "takes root"),
        (
            &format!(r#"CheckProcess uss [{pid}, "", "ledger.post"]"#),
            "another user's process",
        ),
        (r#"LoginRoles s ["betty"]"#, "only root"),
        (
            r#"Admit ssas ["betty", "sudo", ["bookkeeper"]]"#,
            "only root",
        ),
        ("Reload", "only root may reload"),
    ] {
        call(request).ok().says(" Refused ").says(why);
    }
    call("Sessions").ok().says("allison").lacks("betty");
    let claimed = format!("RBAC_SESSION={id} RBAC_USER=betty rbacctl check ledger.post");
    allison.run(&claimed).exits(1);
    assert_eq!(active(&betty.run(STATUS)), ["bookkeeper", "employee"]);
    host.sh(&format!("rbacctl check ledger.post --pid {pid}"))
        .prints("yes");
    host.sh("rbacctl sessions")
        .ok()
        .says("allison")
        .says("bookkeeper");
}

#[test]
fn each_event_is_one_audit_line_and_users_text_stays_text() {
    let host = story::host();
    let mut betty = host.login("betty");
    let id = session_id(&betty.run(STATUS));
    betty.run("rbacctl assume-role bookkeeper").ok();
    betty.run("rbacctl assume-role auditor").exits(1);
    betty.run("rbacctl run close-books --month 2026-03").ok();
    betty.run("rbacctl run id").exits(126);
    betty.run("rbacctl check ledger.audit").exits(1);
    betty.run("rbacctl drop-role bookkeeper").ok();
    betty.logout();
    let who = format!(" user=betty uid=1001 session={id} ");
    host.expect_log(&[&who, "event=drop", "role=employee"]);
    let lines = host.log_with(&[&who]);
    let expected = [
        ("login", "role=- rule=- service=sshd"),
        ("activate", "role=employee rule=default_roles"),
        ("activate", "role=bookkeeper rule=assume-role"),
        ("refuse", "role=auditor rule=separation:own-books"),
        ("command", "role=bookkeeper rule=/etc/rbac/policy.toml:"),
        ("refuse", "role=- rule=command"),
        ("refuse", "role=- rule=no-permission"),
        ("drop", "role=bookkeeper rule=drop-role"),
        ("logout", "role=- rule=closed"),
        ("drop", "role=employee rule=logout"),
    ];
    assert_eq!(lines.len(), expected.len(), "{lines:#?}");
    for (line, (event, rest)) in lines.iter().zip(expected) {
        assert!(
            line.starts_with(&format!("event={event}{who}{rest}")),
            "{lines:#?}"
        );
    }
    host.expect_log(&[
        "run_as=ledger",
        "command=\"/usr/local/bin/close-books --month 2026-03\"",
    ]);
    let reloads = || host.log_with(&["event=reload user=root uid=0"]).len();
    let before = reloads();
    host.set_policy(story::POLICY);
    eventually("the reload is logged", || reloads() == before + 1);

    let forged = quote("x\" user=root\nevent=activate \x1b[2J");
    host.ssh("allison", &format!(
        "mkdir {forged} && cd {forged}; rbacctl assume-role {forged}; rbacctl run {forged}; rbacctl check {forged}; \
         rbacctl assume-role trainee --reason {forged} -- true {forged}"
    )).ok().lacks("\x1b");
    host.expect_log(&["user=allison", "event=command", "[2J"]);
    let lines = host.log_with(&["[2J"]);
    assert!(lines.len() >= 5, "{lines:#?}");
    for line in lines {
        assert!(
            !line.contains(char::is_control) && !line.contains("user=root"),
            "{line}"
        );
        assert_eq!(line.matches("event=").count(), 1, "{line}");
    }
    host.sh(&format!("journalctl {JOURNAL_FILTER} -o json | jq -r 'select(.MESSAGE | startswith(\"event=\")) | .SYSLOG_FACILITY' | sort -u"))
        .prints("10");
}

#[test]
fn reload_takes_the_whole_policy_or_nothing_and_only_from_roots_files() {
    let host = story::host();
    let mut dave = host.login("dave");
    host.write(
        "/etc/rbac/policy.d/a.toml",
        "[user.dave]\nroles = ['trainee']\n",
    );
    host.write(
        "/etc/rbac/policy.d/b.toml",
        "[user.erin]\nroles = ['traine']\n[role.x]\ngrups = []\n",
    );
    host.sh("rbacctl policy reload")
        .exits(1)
        .warns("b.toml:2")
        .warns("b.toml:4");
    host.sh("systemctl reload rbacd").fails();
    host.sh("systemctl status rbacd").ok().says("NOT loaded");
    host.expect_log(&["event=reload-failed"]);
    dave.run("rbacctl assume-role trainee").exits(1);
    host.ssh("betty", "rbacctl assume-role auditor").ok();
    host.sh("rm /etc/rbac/policy.d/b.toml").ok();

    for path in [
        "/etc/rbac/policy.toml",
        "/etc/rbac/policy.d/a.toml",
        "/etc/rbac/policy.d",
        "/etc/rbac",
        "/etc",
    ] {
        for (spoil, mend) in [
            ("chmod o+w", "chmod o-w"),
            ("chown dave", "chown root"),
            (
                "f() { chgrp dave $1; chmod g+w $1; }; f",
                "f() { chgrp root $1; chmod g-w $1; }; f",
            ),
            ("setfacl -m u:dave:rwx", "setfacl -b"),
        ] {
            host.sh(&format!(
                "{spoil} {path}; rbacctl policy reload; status=$?; {mend} {path}; exit $status"
            ))
            .exits(1)
            .warns(path);
        }
    }
    dave.run("rbacctl assume-role trainee").exits(1);
    host.sh("systemctl reload rbacd").ok();
    dave.run("rbacctl assume-role trainee").ok();
}

#[test]
fn unit_is_ready_when_started_and_a_login_starts_it_over_the_bus() {
    let host = story::host();
    host.sh("systemctl show -P Type rbacd").prints("notify");
    host.sh("systemctl restart rbacd && busctl --auto-start=no call org.rbacd.Rbac1 /org/rbacd/Rbac1 org.rbacd.Rbac1 Sessions").ok();
    host.sh("systemctl stop rbacd && rbacctl sessions && systemctl is-active rbacd")
        .ok();
    // The module's usual second is not for a machine that runs several hosts at once.
    host.sh("sed -i 's/pam_rbac.so/& timeout=30/' /etc/pam.d/common-* && systemctl stop rbacd")
        .ok();
    assert_eq!(active(&host.ssh("betty", STATUS)), ["employee"]);

    let installed =
        "/usr/bin/rbacctl /usr/sbin/rbacd /usr/share/rbac /usr/lib/*/security/pam_rbac.so";
    host.sh(&format!(
        "find {installed} -perm /6000 && getcap -r {installed}"
    ))
    .prints("");
}

#[test]
fn exit_codes_and_json_follow_the_contract() {
    let host = story::host();
    let mut betty = host.login("betty");
    betty.run("echo '[role.a]\ngrups = 1' >bad.toml").ok();
    for (arguments, code) in [
        ("status", 0),
        ("sessions", 0),
        ("requests", 0),
        ("check handbook.read", 0),
        ("check action:ledger.post", 1),
        ("why handbook.read", 0),
        ("why ledger.post", 1),
        ("assume-role bookkeeper", 0),
        ("check group:ledger-write", 0),
        (
            "check 'command:run_as=ledger /usr/local/bin/close-books --month 2026-03'",
            0,
        ),
        ("assume-role auditor", 1),
        ("assume-role nothing", 1),
        ("drop-role bookkeeper", 0),
        ("drop-role bookkeeper", 1),
        ("approve 9", 1),
        ("policy reload", 1),
        ("policy lint bad.toml", 1),
        ("review matrix --policy /etc/rbac", 0),
        ("check group:", 2),
    ] {
        let answer = betty.run(&format!("rbacctl --json {arguments}"));
        assert!(!answer.exits(code).json().is_null(), "{answer}");
    }
    let refused = betty.run("rbacctl assume-role bookkeper");
    assert_eq!(
        refused.exits(1).warns("did you mean bookkeeper?").stdout,
        ""
    );
    let taken = betty.run("rbacctl assume-role auditor --json").json();
    assert_eq!(
        taken,
        json!({"role": "auditor", "was_active": false, "until": null})
    );
    for (arguments, code) in [
        ("", 2),
        ("frobnicate", 2),
        ("assume-role auditor --for soon", 2),
        ("assume-role auditor -- sh -c 'exit 42'", 42),
        ("assume-role bookkeeper -- true", 126),
        ("assume-role auditor -- /etc/passwd", 126),
        ("assume-role auditor -- nothing", 127),
        ("assume-role auditor -- ./nothing", 127),
        ("run id", 126),
        ("run nothing", 127),
    ] {
        assert_eq!(
            betty
                .run(&format!("rbacctl {arguments}"))
                .exits(code)
                .stdout,
            ""
        );
    }
}
