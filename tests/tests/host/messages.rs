//! Messages that must say what is true of the shell in which they are read.

use rbac_tests::Host;

const POLICY: &str = r#"
[role.reader]
groups = ["ledger-read"]
[role.writer]
contains = ["reader"]
[role.typo]
groups = ["ledger-wirte"]
[role.vault]
approval = { by = ["director", "auditor"] }
[role.director]
[role.auditor]
[user.betty]
roles = ["writer", "typo", "vault"]
[user.carol]
roles = ["auditor", "vault"]
default_roles = ["vault"]
"#;

#[test]
fn messages_name_what_is_missing_and_the_way_out() {
    let host = Host::with_policy(POLICY);
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role writer").ok();
    betty
        .run("rbacctl why group:ledger-read")
        .ok()
        .says("this shell lacks the group; `rbacctl assume-role writer`");
    betty
        .run("rbacctl assume-role writer -- rbacctl why group:ledger-read")
        .ok()
        .lacks("this shell");

    const MISSING: &str = "group ledger-wirte does not exist";
    host.sh("rbacctl policy reload").ok().warns(MISSING);
    host.sh("rbacctl grant auditor group:ledger-wirte")
        .ok()
        .warns(MISSING);
    betty.run("rbacctl assume-role typo").ok().warns(MISSING);
    betty.run("rbacctl why group:ledger-wirte").says(MISSING);
    host.sh("groupadd ledger-wirte && rbacctl policy reload")
        .ok()
        .lacks("exist");
    betty.run("rbacctl assume-role typo").ok().lacks("exist");

    host.sh("rbacctl grant auditor /usr/bin/id")
        .exits(2)
        .warns("command:/usr/bin/id");
    host.sh("rbacctl grant auditor /api/orders")
        .ok()
        .warns("command:/api/orders");
    host.sh("rbacctl grant auditor action:/usr/bin/id")
        .ok()
        .lacks("command:");

    betty.background("rbacctl assume-role vault --reason audit");
    host.expect_log(&["event=request "]);
    let mut carol = host.login("carol");
    for command in ["rbacctl requests", "rbacctl approve 1"] {
        carol.run(command).warns("`rbacctl assume-role auditor`");
    }
    host.ssh("dave", "rbacctl requests").ok().lacks("auditor");
    carol
        .run("rbacctl assume-role auditor && rbacctl requests")
        .ok()
        .says("betty")
        .lacks("assume-role auditor` first");

    const UNLOADED: &str = "edits that are not loaded yet";
    betty
        .run("rbacctl assume-role novel")
        .exits(1)
        .lacks(UNLOADED);
    host.write("/etc/rbac/policy.d/novel.toml", "[role.novel]\n");
    betty
        .run("rbacctl assume-role novel")
        .exits(1)
        .warns(UNLOADED);
    host.sh("rbacctl revoke betty novel")
        .exits(1)
        .warns(UNLOADED);
}

#[test]
fn su_shows_notices_before_a_login_shell_and_never_with_a_command() {
    let host = Host::with_policy(POLICY);
    let mut root = host.terminal("root");
    for su in ["su carol", "su - carol"] {
        let command = format!("{su} -c 'echo hello'");
        root.run(&command).prints("hello");
        host.sh(&format!("{command} 2>&1")).prints("hello");
        host.sh(&format!("echo 'echo hello' | {su} 2>&1"))
            .prints("hello");
    }
    root.send_line("su - carol");
    root.expect("role vault was skipped");
}
