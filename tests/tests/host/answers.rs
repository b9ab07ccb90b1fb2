//! `why`, `review` and `policy lint` against the live daemon, as the user concerned.

use rbac_tests::Host;

const POLICY: &str = r#"role.trainee = { actions = ["ledger.read"], command = [{ path = "/usr/bin/id" }] }
role.bookkeeper = { contains = ["trainee"], actions = ["ledger.post"] }
role.auditor.actions = ["ledger.audit"]
admin_role.inspector.can_review = true
separation.own-books = { kind = "dynamic", roles = ["bookkeeper", "auditor"] }
group.accounting.roles = ["bookkeeper"]
user.betty.roles = ["auditor"]
user.carol.roles = ["inspector"]
"#;

/// Betty is listed in accounting, and it is Dave's primary group. Only root can read the policy.
fn office() -> Host {
    let host = Host::with_policy(POLICY);
    host.sh("gpasswd -a betty accounting && usermod -g accounting dave && chmod 700 /etc/rbac")
        .ok();
    host
}

#[test]
fn why_explains_the_live_session_to_a_user_who_cannot_read_the_policy() {
    let host = office();
    let mut betty = host.login("betty");
    betty
        .run("rbacctl why ledger.read")
        .exits(1)
        .says("rbacctl assume-role trainee");
    betty.run("rbacctl assume-role bookkeeper").ok();
    betty.run("rbacctl why ledger.read").prints(
        "yes: bookkeeper is active, and gives action:ledger.read
  user betty is in group accounting (/etc/rbac/policy.toml:6)
  group accounting is assigned bookkeeper (/etc/rbac/policy.toml:6)
  role bookkeeper contains trainee (/etc/rbac/policy.toml:2)
  role trainee grants action:ledger.read (/etc/rbac/policy.toml:1)",
    );
    betty
        .run("rbacctl check command:/bin/id && rbacctl why command:/bin/id")
        .ok();
    host.ssh("betty", "rbacctl why ledger.audit")
        .exits(1)
        .says("own-books")
        .says("rbacctl drop-role bookkeeper --session");
    host.sh_as("betty", "rbacctl why ledger.read")
        .exits(1)
        .warns("no RBAC session");
}

#[test]
fn an_auditor_reviews_only_while_can_review_is_active() {
    let host = office();
    let mut carol = host.login("carol");
    carol
        .run("rbacctl review matrix")
        .exits(1)
        .warns("can_review");
    host.expect_log(&["event=refuse", "user=carol", "rule=can_review"]);
    carol.run("rbacctl assume-role inspector").ok();
    // What is on disk and not loaded is not in force.
    host.write(
        "/etc/rbac/policy.d/later.toml",
        "user.erin.roles = ['auditor']",
    );
    carol.run("rbacctl review matrix").prints(
        "user,permission
betty,command:/usr/bin/id
betty,ledger.audit
betty,ledger.post
betty,ledger.read
dave,command:/usr/bin/id
dave,ledger.post
dave,ledger.read",
    );
    host.expect_log(&["event=review", "user=carol"]);
    carol
        .run("rbacctl review user dave --csv")
        .ok()
        .says("assigned-role,bookkeeper,group:accounting");
    carol
        .run("rbacctl review role trainee --csv")
        .ok()
        .says("authorized-user,dave,bookkeeper");
    carol
        .run("rbacctl review permission ledger.audit")
        .ok()
        .says("betty")
        .lacks("dave");
    carol
        .run("rbacctl review separation")
        .ok()
        .says("own-books");
    carol
        .run("rbacctl review session 999999")
        .exits(1)
        .warns("there is no session");
    host.ssh("carol", "rbacctl review matrix")
        .exits(1)
        .warns("can_review");
    carol.run("rbacctl drop-role inspector").ok();
    carol
        .run("rbacctl review role trainee")
        .exits(1)
        .warns("can_review");
}

#[test]
fn an_ordinary_user_reviews_only_themselves_and_their_own_sessions() {
    let host = office();
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role bookkeeper").ok();
    let id = betty.run("rbacctl status --json").json()["session"]["id"].to_string();
    let session = format!("rbacctl review session {id} --csv");
    for seen in [
        host.ssh("betty", &session),
        host.ssh(
            "carol",
            &format!("rbacctl assume-role inspector && {session}"),
        ),
        host.sh(&session),
    ] {
        seen.ok()
            .says("effective-role,trainee,bookkeeper")
            .says("permission,action:ledger.post")
            .lacks("ledger.audit");
    }
    let own = betty.run("rbacctl review user betty").text();
    assert_eq!(own, host.sh("rbacctl review user betty").text());
    assert!(own.contains("ledger.audit"), "{own}");
    for subject in [
        &format!("session {id}"),
        "session 999999",
        "user betty",
        "role auditor",
        "permission x",
        "separation",
        "matrix",
    ] {
        let seen = host.ssh("allison", &format!("rbacctl review {subject}"));
        assert_eq!(seen.exits(1).warns("can_review").stdout, "");
    }
}

#[test]
fn a_failed_look_up_is_a_fault_and_no_matrix() {
    let host = office();
    // SSSD is set up and not running.
    host.write("/etc/sssd/sssd.conf", "");
    host.sh("sed -i -E 's/^(passwd|group):.*/\\1: files sss/' /etc/nsswitch.conf")
        .ok();
    host.write(
        "/root/draft.toml",
        format!("{POLICY}group.on-the-server.roles = ['auditor']"),
    );
    let seen = host.sh("rbacctl review matrix --policy /root/draft.toml");
    assert_eq!(
        seen.exits(3)
            .warns("look-up of group on-the-server failed")
            .stdout,
        ""
    );
    host.sh("rbacctl policy lint /root/draft.toml")
        .ok()
        .says("were not looked up");
}

#[test]
fn lint_agrees_with_the_daemon_and_sees_the_hosts_groups() {
    let host = Host::boot();
    host.ssh("betty", "rbacctl policy lint --strict")
        .prints("The policy is valid.");
    host.set_policy("role.clerk.groups = ['ledger-read']\nuser.betty.roles = ['clerk']");
    host.sh("gpasswd -a dave ledger-read && usermod -g ledger-read erin")
        .ok();
    host.sh("rbacctl policy lint")
        .ok()
        .says("group ledger-read has members who hold it without any role: dave and erin");
    host.write("/home/betty/new", "user.dave.roles = ['clerk']");
    host.sh("chown betty /home/betty/new && rbacctl policy lint /home/betty/new --as 50-dave.toml")
        .ok();
    host.sh("chmod g+w /etc/rbac/policy.d").ok();
    for command in ["rbacctl policy lint", "rbacctl policy reload"] {
        host.sh(command)
            .exits(1)
            .says("chmod go-w /etc/rbac/policy.d");
    }
}
