//! What a role process must not take from the daemon, and what it reports when it is cut short.

use rbac_tests::{Host, eventually};

const POLICY: &str = r#"
[role.clerk]
groups = ["accounting"]
command = [{ path = "/usr/local/bin/graceful", run_as = "root" }]
[role.reader]
groups = ["ledger-read"]
[user.betty]
roles = ["clerk", "reader"]
[user.carol]
roles = ["clerk"]
"#;

fn host() -> Host {
    let host = Host::with_policy(POLICY);
    host.write_program(
        "/usr/local/bin/graceful",
        "#!/bin/sh\ntrap 'exit 0' TERM HUP\necho started $$\nwhile :; do sleep 0.05; done\n",
    );
    host
}

#[test]
fn a_command_that_we_end_never_reports_success() {
    let host = host();
    let run = "rbacctl assume-role clerk && rbacctl run graceful";
    let report = "; echo status $?";
    for (command, ending) in [
        (format!("{run}{report}"), "rbacctl revoke betty"),
        (
            format!("rbacctl assume-role clerk -- graceful{report}"),
            "rbacctl revoke betty",
        ),
        (
            format!("rbacctl assume-role clerk --for 3s -- graceful{report}"),
            "true",
        ),
        // The role of the script ends, and not that of the command.
        (
            format!("rbacctl assume-role reader -- sh -c 'trap : TERM HUP; {run}{report}'"),
            "rbacctl revoke betty reader",
        ),
        (
            format!("{run}{report}"),
            "rbacctl ungrant clerk 'command:run_as=root /usr/local/bin/graceful'",
        ),
    ] {
        let mut login = host.ssh_spawn("betty", &command);
        login.expect("started");
        host.sh(ending).ok();
        login.finish().says("status 143");
    }
}

#[test]
fn sighup_to_the_unit_reloads_and_leaves_role_commands_running() {
    let host = host();
    let mut betty = host.login("betty");
    let job = "rbacctl assume-role clerk -- sh -c 'echo $$; exec sleep 1000'";
    let work = betty.run(&format!("head -n 1 <({job})")).number();
    let reloads = || host.log_with(&["event=reload "]).len();
    let before = reloads();
    host.sh("systemctl kill -s HUP rbacd").ok();
    eventually("the policy is reloaded", || reloads() > before);
    betty.run("rbacctl assume-role reader -- true").ok();
    assert!(host.is_alive(work));
}

#[test]
fn users_do_not_share_the_daemons_session_keyring() {
    let host = host();
    // Under LXC the daemon inherits one from pid 1.
    host.write(
        "/etc/systemd/system/rbacd.service.d/keyring.conf",
        "[Service]\nKeyringMode=private\n",
    );
    host.sh("systemctl daemon-reload && systemctl restart rbacd")
        .ok();
    let in_role =
        |user, command| host.ssh(user, &format!("rbacctl assume-role clerk -- {command}"));
    in_role(
        "betty",
        "sh -c 'keyctl add user bettys secret @s && keyctl show'",
    )
    .ok()
    .says("bettys");
    in_role("carol", "keyctl show")
        .ok()
        .lacks("bettys")
        .lacks("invocation_id");
}
