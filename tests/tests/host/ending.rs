//! Every cause that ends an activation ends its processes, says why, and leaves everything else running.

use rbac_tests::story::{self, LEDGER};
use rbac_tests::{Host, Login, NOBODY, eventually};

const POLICY: &str = r#"
[settings]
grace = "300ms"
directory_refresh = "1s"

[role.trainee]
groups = ["ledger-read"]

[role.bookkeeper]
contains = ["trainee"]
groups = ["ledger-write"]

[[role.bookkeeper.command]]
path = "/usr/bin/sleep"
args = ["*"]
run_as = "ledger"

[role.visitor]
groups = ["games"]

[role.auditor]

[user.betty]
roles = ["visitor", "bookkeeper", "auditor"]
"#;

/// Starts a command with the role's groups, and gives its pid.
fn sleep_as(login: &mut Login, role: &str) -> u64 {
    login
        .run(&format!("rbacctl assume-role {role} --no-shell"))
        .ok();
    let detach = "setsid sleep 600 </dev/null >/dev/null 2>&1 & echo $!";
    login
        .run(&format!("rbacctl assume-role {role} -- sh -c '{detach}'"))
        .number()
}

#[test]
fn each_cause_ends_the_role_and_its_processes_and_nothing_else() {
    let host = story::host_with(POLICY);
    let mut bystander = host.login("betty");
    let other_role = sleep_as(&mut bystander, "visitor");
    let mut betty = host.terminal("betty");
    let reload = |old: &str, new: &str| {
        assert!(POLICY.contains(old));
        host.try_policy(&POLICY.replace(old, new))
            .ok()
            .says("Ended bookkeeper");
    };
    let session = betty.run("rbacctl status --json | jq .session.id").number();
    let causes: [(&str, &str, &dyn Fn()); 8] = [
        ("drop-role", "dropped by betty", &|| {
            host.ssh(
                "betty",
                &format!("rbacctl drop-role bookkeeper --session {session}"),
            )
            .ok();
        }),
        ("revoke", "revoked by root", &|| {
            host.sh("rbacctl revoke betty trainee")
                .ok()
                .says("Ended bookkeeper");
        }),
        ("not-authorized", "not authorized for bookkeeper", &|| {
            reload(r#""bookkeeper", "#, "")
        }),
        ("role-removed", "removed from the policy", &|| {
            reload("bookkeeper", "accountant")
        }),
        ("containment-removed", "no longer contains trainee", &|| {
            reload(
                "contains = [\"trainee\"]\ngroups = [",
                "groups = [\"ledger-read\", ",
            );
        }),
        (
            "group-removed",
            "no longer gives group ledger-write",
            &|| reload(r#"["ledger-write"]"#, "[]"),
        ),
        ("condition-added", "now contains auditor", &|| {
            let guarded = POLICY.replace("[role.auditor]", "[role.auditor]\nreauthenticate = true");
            host.try_policy(&guarded.replace(r#"["trainee"]"#, r#"["trainee", "auditor"]"#))
                .ok();
        }),
        ("separation:new", "conflicts with visitor", &|| {
            let set = "[separation.new]\nkind = \"dynamic\"\nroles = [\"bookkeeper\", \"visitor\"]\n[role.auditor]";
            reload("[role.auditor]", set);
        }),
    ];
    for (rule, why, cause) in causes {
        betty.run("rbacctl assume-role bookkeeper").ok();
        betty
            .run(&format!("cat {LEDGER}; sleep 600 &"))
            .ok()
            .says("opening balance");
        assert_eq!(host.holders("ledger-write").len(), 2, "{rule}");
        cause();
        assert_eq!(
            host.holders("ledger-write"),
            NOBODY,
            "{rule} returned too early"
        );
        betty.finish().says("role bookkeeper has ended").says(why);
        betty.run(&format!("cat {LEDGER}")).exits(1);
        host.expect_log(&[
            "event=drop user=betty",
            "role=bookkeeper",
            &format!("rule={rule}"),
        ]);
        assert!(host.is_alive(other_role), "{rule}");
        host.set_policy(POLICY);
    }
    bystander.run("rbacctl check group:games").ok();
}

#[test]
fn leaving_a_unix_group_ends_its_roles() {
    let host = story::host_with(&format!(
        "{POLICY}[group.accounting]\nroles = [\"trainee\"]\n"
    ));
    host.sh("gpasswd -a carol accounting").ok();
    let mut carol = host.terminal("carol");
    carol.run("rbacctl assume-role trainee").ok();
    host.sh("gpasswd -d carol accounting").ok();
    carol.finish().says("carol is not authorized for trainee");
    eventually("her role shell is gone", || {
        host.holders("ledger-read").is_empty()
    });
    carol.run("rbacctl assume-role trainee").exits(1);
}

#[test]
fn a_command_that_is_no_longer_listed_ends_and_its_role_stays() {
    let host = story::host_with(POLICY);
    let mut betty = host.login("betty");
    let with_groups = sleep_as(&mut betty, "bookkeeper");
    betty
        .run("rbacctl run sleep 600 2>/tmp/said & command=$!")
        .ok();
    eventually("it runs", || {
        host.sh("pgrep -u ledger -x sleep").succeeded()
    });
    host.try_policy(&POLICY.replace(r#"["*"]"#, r#"["1"]"#))
        .ok()
        .says("command /usr/bin/sleep 600");
    host.sh("pgrep -u ledger -x sleep").fails();
    betty.run("wait $command").fails();
    assert!(
        host.read("/tmp/said")
            .contains("no longer lists this command")
    );
    assert!(host.is_alive(with_groups));

    // Long arguments are not saved, so the rule is what is compared.
    host.set_policy(POLICY);
    betty.background("rbacctl run sleep $(printf %09000d 600)");
    eventually("it runs", || {
        host.sh("pgrep -u ledger -x sleep").succeeded()
    });
    host.sh("find /run/rbacd/sessions -size +8k").prints("");
    host.set_policy(&POLICY.replace(r#"["*"]"#, r#"["..."]"#));
    host.sh("pgrep -u ledger -x sleep").ok();
    host.set_policy(&POLICY.replace(r#"["*"]"#, r#"["1"]"#));
    host.sh("pgrep -u ledger -x sleep").fails();
}

#[test]
fn revoking_a_standing_role_ends_the_logins_that_hold_its_group() {
    let entry = "[user.carol]\nroles = [\"trainee\"]\ndefault_roles = [\"trainee\"]\n";
    let host = story::host_with(POLICY);
    let mut before_the_role = host.login("carol");
    host.set_policy(&format!(
        "{POLICY}{entry}{}",
        entry.replace("carol", "dave")
    ));
    host.sh("gpasswd -a erin ledger-read").ok();
    let (mut dave, mut erin) = (host.login("dave"), host.login("erin"));
    let mut carol = host.terminal("carol");
    carol.run(&format!("cat {LEDGER}")).ok();
    carol
        .run("(setsid sh -c 'trap \"\" TERM HUP; sleep 600' &)")
        .ok();
    let mut through_su = host.terminal_running("exec su - carol");
    through_su
        .run(&format!("cat {LEDGER} && (setsid sleep 600 &)"))
        .ok();
    host.ssh("carol", "nohup sleep 600 </dev/null >/dev/null 2>&1 &")
        .ok();

    host.sh("rbacctl revoke carol trainee").ok();
    for pid in host.holders("ledger-read") {
        host.sh(&format!("ps -o user= -p {pid}")).lacks("carol");
    }
    host.sh("pgrep -u carol -x sleep").fails();
    carol.wait().says("role trainee has ended: revoked by root");
    through_su.wait().says("revoked by root");
    before_the_role.run("true").ok();
    dave.run(&format!("cat {LEDGER}")).ok();
    erin.run(&format!("cat {LEDGER}")).ok();
}

#[test]
fn a_stopped_su_cannot_carry_a_standing_group_past_its_revocation() {
    let host = story::host_with(&format!(
        "{POLICY}[user.carol]\nroles = [\"trainee\"]\ndefault_roles = [\"trainee\"]\n"
    ));
    host.write_program(
        "/usr/local/bin/stop-su",
        "#!/bin/sh\nkill -STOP $PPID; touch /tmp/stopped\n",
    );
    host.sh("echo 'session optional pam_exec.so type=open_session /usr/local/bin/stop-su' >>/etc/pam.d/su").ok();
    let su = host.spawn(&format!("su carol -c 'cat {LEDGER}'; echo over"));
    eventually("su is stopped", || {
        host.sh("test -e /tmp/stopped").succeeded()
    });
    host.sh("rbacctl revoke carol && ! pkill -CONT -x su").ok();
    su.finish().says("over").lacks("opening balance");
}

#[test]
fn what_survives_logout_keeps_its_place_and_stays_revocable() {
    let host = story::host();
    let mut betty = host.terminal("betty");
    betty.run("rbacctl assume-role bookkeeper").ok();
    betty.run("nohup sleep 600 >/dev/null 2>&1 &").ok();
    betty.run("tmux new -d 'sleep 601'").ok();
    betty.hang_up();
    let lingering = || {
        host.sessions()
            .into_iter()
            .find(|session| session["service"] == "sshd")
    };
    eventually("only the held role is left", || {
        lingering().is_some_and(|session| {
            session["logged_out"] == true
                && session["effective"] == serde_json::json!(["bookkeeper", "trainee"])
        })
    });
    host.sh("pgrep -fx 'sleep 600' && pgrep -fx 'sleep 601'")
        .ok();
    host.ssh("betty", "rbacctl assume-role auditor")
        .exits(1)
        .warns("own-books");

    host.sh("pkill -fx 'sleep 600'; pkill -fx 'sleep 601'").ok();
    eventually("the session is gone with its last process", || {
        lingering().is_none()
    });

    let mut betty = host.login("betty");
    let pid = sleep_as(&mut betty, "auditor");
    betty.logout();
    assert!(host.is_alive(pid));
    host.sh("rbacctl revoke betty auditor").ok();
    assert!(!host.is_alive(pid));
}

#[test]
fn leaving_a_role_shell_ends_what_it_left_running() {
    let host = story::host();
    let mut betty = host.terminal("betty");
    betty.run("rbacctl assume-role bookkeeper").ok();
    betty.run("(setsid sleep 600 &)").ok();
    betty.run("exit").ok();
    assert_eq!(host.holders("ledger-write"), NOBODY);
    betty.run("rbacctl assume-role auditor --no-shell").ok();
}

#[test]
fn a_killed_or_failed_login_frees_its_places() {
    let only_one = "[role.night]\nmax_active = 1\n[group.users]\nroles = [\"night\"]\ndefault_roles = [\"night\"]\n";
    let host = Host::with_policy(only_one);
    host.sh("gpasswd -M betty,carol users").ok();
    let carol_has_it = || {
        host.ssh(
            "carol",
            "rbacctl status --json | jq -e '.session.effective == [\"night\"]'",
        )
        .succeeded()
    };
    let betty = host.login("betty");
    assert!(!carol_has_it());
    host.sh(&format!("kill -KILL {}", betty.leader())).ok();
    eventually("the place is free", carol_has_it);

    host.sh("echo 'session required pam_succeed_if.so user != betty' >>/etc/pam.d/sshd")
        .ok();
    eventually("carol has left", || {
        host.sessions()
            .iter()
            .all(|session| session["service"] != "sshd")
    });
    host.ssh("betty", "true").fails();
    eventually("both of her logins had the role", || {
        host.log_with(&["event=activate user=betty"]).len() == 2
    });
    eventually("the place is free", carol_has_it);
}

#[test]
fn on_revoke_log_reports_and_ends_nothing_until_it_is_switched_off() {
    let trial = POLICY.replace("[settings]", "[settings]\non_revoke = \"log\"");
    let standing = "[user.carol]\nroles = [\"trainee\"]\ndefault_roles = [\"trainee\"]\n";
    let host = story::host_with(&format!("{trial}{standing}"));
    let (mut betty, mut carol) = (host.login("betty"), host.login("carol"));
    let pid = sleep_as(&mut betty, "bookkeeper");
    let carols_shell = carol.run("echo $$").number();
    host.try_policy(&trial.replace(r#""bookkeeper", "#, ""))
        .ok()
        .warns("would have ended")
        .warns(&pid.to_string());
    host.expect_log(&[
        "event=would-end user=betty",
        "role=bookkeeper",
        &format!("pids={pid}"),
    ]);
    host.expect_log(&[
        "event=would-end user=carol",
        "role=trainee",
        &carols_shell.to_string(),
    ]);
    betty.run("rbacctl check group:ledger-write").exits(1);
    carol.run(&format!("cat {LEDGER}")).ok();
    assert!(host.is_alive(pid));

    host.set_policy(&POLICY.replace(r#""bookkeeper", "#, ""));
    assert_eq!(host.holders("ledger-read"), NOBODY);
}

#[test]
fn a_job_whose_keeper_is_killed_or_stopped_still_ends() {
    let host = story::host_with(POLICY);
    let mut betty = host.login("betty");
    let keeper_of = |pid| host.sh(&format!("ps -o ppid= -p {pid}")).number();
    let pid = sleep_as(&mut betty, "bookkeeper");
    host.sh(&format!("kill -KILL {}", keeper_of(pid))).ok();
    eventually("the job is gone", || !host.is_alive(pid));

    let pid = sleep_as(&mut betty, "bookkeeper");
    host.sh(&format!("kill -STOP {}", keeper_of(pid))).ok();
    betty.run("rbacctl drop-role bookkeeper").ok();
    assert!(!host.is_alive(pid));
}
