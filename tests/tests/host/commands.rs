//! `rbacctl run`: only the listed program, with the listed arguments, as the listed user.

use rbac_tests::{Host, story};

use crate::observe::{STATUS, active, session_id};

/// Betty's default role `tools` has these command rules.
fn host_with(rules: &[&str]) -> Host {
    let rules: Vec<String> = rules.iter().map(|rule| format!("{{ {rule} }}")).collect();
    story::host_with(&format!(
        "[role.tools]\nactions = ['tools.use']\ncommand = [{}]\n[role.clerk]\ngroups = ['accounting']\n\
         [user.betty]\nroles = ['tools', 'clerk']\ndefault_roles = ['tools']",
        rules.join(", ")
    ))
}

#[test]
fn run_matches_the_program_and_its_arguments() {
    let host = host_with(&[
        "path = '/bin/whoami', run_as = 'ledger'",
        "path = '/usr/bin/echo', args = ['--month', '*']",
        "path = '/usr/bin/echo', args = ['/var/log/*.log', '...']",
    ]);
    let mut betty = host.login("betty");
    betty.run("mkdir bin && cp /usr/bin/false bin/whoami && ln -s /usr/bin/whoami link && PATH=~/bin:$PATH").ok();
    for spelling in [
        "whoami",
        "/bin/whoami",
        "/usr/bin/whoami",
        "../../usr/bin/whoami",
    ] {
        betty
            .run(&format!("rbacctl run {spelling}"))
            .prints("ledger");
    }
    betty
        .run("rbacctl run /bin/echo --month 'a b'")
        .prints("--month a b");
    betty
        .run("rbacctl run echo /var/log/a.log -n ../x")
        .prints("/var/log/a.log -n ../x");
    for command in [
        "bin/whoami",
        "./link",
        "whoami --version",
        "echo",
        "echo --month",
        "echo --month a b",
        "echo --month -n",
        "echo --month ..",
        "echo --month a/b",
        "echo /var/log/../../etc/a.log",
    ] {
        betty
            .run(&format!("rbacctl run {command}"))
            .exits(126)
            .warns("no effective role of yours lists");
    }
    host.ssh("allison", "rbacctl run whoami").exits(126);
}

#[test]
fn run_gives_the_listed_user_or_capabilities_and_no_say_in_the_session() {
    let host = host_with(&[
        "path = '/usr/bin/sh', args = ['...'], run_as = 'ledger'",
        "path = '/usr/bin/python3', args = ['...'], capabilities = ['cap_net_bind_service']",
    ]);
    host.add_program("identity");
    let mut betty = host.login("betty");
    let bind = "python3 -c 'import socket; socket.socket().bind((\"127.0.0.1\", 81))'";
    betty.run(bind).exits(1).warns("Permission denied");
    betty.run(&format!("rbacctl run {bind}")).ok();
    betty
        .run("rbacctl run python3 -c 'print(open(\"/proc/self/status\").read())'")
        .ok()
        .says("Uid:\t1001\t1001")
        .says("CapPrm:\t0000000000000400");

    let id = session_id(&betty.run(STATUS));
    betty
        .run("cd /tmp; umask 0; rbacctl assume-role clerk")
        .ok();
    let mut as_ledger = |script: &str| {
        betty.run(&format!(
            "rbacctl assume-role clerk -- rbacctl run sh -c '{script}'"
        ))
    };
    as_ledger("id -un; id -nG; umask; echo $HOME $RBAC_USER")
        .prints("ledger\nledger\n0022\n/srv/ledger betty");
    assert_eq!(as_ledger("identity").json()["loginuid"], 1001);
    as_ledger("rbacctl check tools.use").prints("yes");
    for (order, code) in [
        ("assume-role clerk", 1),
        ("drop-role clerk", 1),
        ("assume-role clerk -- id", 126),
    ] {
        as_ledger(&format!("rbacctl {order}"))
            .exits(code)
            .warns("cannot act for the session");
    }
    as_ledger(&format!("rbacctl drop-role clerk --session {id}")).exits(1);
    assert_eq!(active(&betty.run(STATUS)), ["clerk", "tools"]);
}

#[test]
fn run_refuses_a_program_that_its_caller_could_have_replaced() {
    let host = host_with(&["path = '/opt/app/bin/tool', run_as = 'ledger'"]);
    let mut betty = host.login("betty");
    let lay_out = "rm -rf /opt/app /opt/other; mkdir -p /opt/app/bin /opt/other; cd /opt/app; \
                   cp /usr/bin/whoami bin/tool; cp bin/tool /opt/other/tool";
    let link = "ln -sf /opt/other/tool bin/tool";
    let script = "cp /usr/bin/dash /opt/other/sh; printf '#! /opt/other/sh -e\\nwhoami' >bin/tool";
    for harmless in [
        "true",
        link,
        script,
        "chgrp ledger-write bin; chmod g+w bin",
        "setfacl -m u:betty:rx bin",
    ] {
        host.sh(&format!("set -e; {lay_out}; {harmless}")).ok();
        betty.run("rbacctl run /opt/app/bin/tool").prints("ledger");
    }
    for (weakness, named) in [
        (
            "chown betty bin/tool; chmod 555 bin/tool",
            "tool belongs to you",
        ),
        ("chmod o+w bin/tool", "tool is writable by everyone"),
        (
            "chgrp betty bin/tool; chmod g+w bin/tool",
            "tool is writable by a group",
        ),
        (
            "chgrp accounting bin; chmod g+w bin",
            "bin is writable by a group",
        ),
        ("setfacl -m u:betty:rwx bin/tool", "tool has an access list"),
        ("chown betty .", "/opt/app belongs to you"),
        ("chmod 1777 bin", "bin is writable by everyone"),
        (
            &format!("{link}; chown betty /opt/other"),
            "/opt/other belongs to you",
        ),
        (&format!("{link}; chown betty bin"), "bin belongs to you"),
        (
            "rm -r bin; ln -s ../other bin; chmod o+w /opt/other/tool",
            "/opt/other/tool is writable",
        ),
        (
            &format!("{script}; chown betty /opt/other/sh"),
            "/opt/other/sh belongs to you",
        ),
        (
            "echo '#!sh' >bin/tool",
            "interpreter sh is looked for in your directory",
        ),
    ] {
        host.sh(&format!("set -e; {lay_out}; {weakness}")).ok();
        betty
            .run("rbacctl run /opt/app/bin/tool")
            .exits(126)
            .warns("you could have replaced")
            .warns(named);
    }
}
