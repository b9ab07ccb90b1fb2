//! The daemon's own socket: what it serves, and that whatever it declines goes over the bus.

use rbac_tests::{Host, eventually};

use crate::observe::{FREEZE, THAW, prepend_pam};

const POLICY: &str = r#"
[role.reader]
groups = ["ledger-read"]
actions = ["ledger.read"]
services = ["sshd"]
command = [{ path = "/usr/bin/readlink", args = ["/proc/self/fd/0"], run_as = "root" }]

[group.accounting]
roles = ["reader"]
default_roles = ["reader"]
"#;

fn host() -> Host {
    let host = Host::with_policy(POLICY);
    host.sh("gpasswd -M betty,carol accounting").ok();
    host.add_program("direct-calls");
    host
}

/// Makes each call that the socket serves.
#[track_caller]
fn everyday_calls_work(host: &Host) {
    prepend_pam(host, "sshd", "account required pam_rbac.so");
    let mut betty = host.login("betty");
    betty.run("id -nG").says("ledger-read");
    betty.run("rbacctl check ledger.read").prints("yes");
    betty.run("rbacctl check --pid $$ ledger.post").exits(1);
    betty
        .run("rbacctl run readlink /proc/self/fd/0 </etc/passwd")
        .prints("/etc/passwd");
    betty.logout();
    host.expect_log(&["event=logout user=betty", "rule=closed"]);

    let stack = "session required pam_rbac.so ask\n";
    host.sh("usermod -aG accounting dave").ok();
    host.write("/etc/pam.d/asking", stack);
    host.sh("echo | pamtester -I tty=pts/9 asking dave open_session 2>&1")
        .says("reader");
}

#[test]
fn logins_checks_and_commands_need_no_bus() {
    let host = host();
    host.sh("systemctl mask --runtime --now dbus.socket dbus.service")
        .ok();
    everyday_calls_work(&host);
    host.ssh("betty", "rbacctl status")
        .exits(3)
        .warns("cannot reach rbacd over the system bus");
}

#[test]
fn logins_checks_and_commands_need_no_socket() {
    let host = host();
    host.sh("rm /run/rbacd/socket").ok();
    everyday_calls_work(&host);
}

#[test]
fn users_can_reach_the_socket_and_nothing_beside_it() {
    let host = host();
    let _betty = host.login("betty");
    host.sh("rbacctl role add new && find /run/rbacd -perm /077 -printf '%m %p\n'")
        .says("711 /run/rbacd\n666 /run/rbacd/socket\n");
    host.sh("find /run/rbacd -perm /077 | wc -l").prints("2");
}

#[test]
fn the_socket_declines_what_is_malformed_and_believes_only_the_kernel() {
    let host = host();
    let daemon = host.daemon();
    let mut betty = host.login("betty");
    betty.run("direct-calls odd").prints(
        "plain True\nbytewise True\nsilent declined\nhalf declined\nnoise declined\nhuge declined\n\
         nul declined\nmistyped declined\nunlisted declined\nas-root Refused",
    );
    host.expect_log(&["user=betty", "rule=root-only", "call=OpenSession"]);
    betty.run("direct-calls orphaned").prints("NoSession");
    betty
        .run("direct-calls damaged")
        .says("True")
        .says("declined")
        .lacks("Fault");
    assert_eq!(host.daemon(), daemon);
    host.sh("journalctl -u rbacd | grep panicked").fails();
}

#[test]
fn a_user_who_holds_too_many_lines_is_sent_to_the_bus() {
    let host = host();
    let mut hog = host.ssh_spawn("betty", "direct-calls hog");
    hog.expect("held 64\nown 0\n");
    host.ssh("carol", "direct-calls odd").says("plain True");
    hog.finish().ok();
    eventually("her lines are free again", || {
        host.ssh("betty", "direct-calls odd").contains("plain True")
    });
}

#[test]
fn abandoned_calls_count_against_their_users_rate() {
    let host = host();
    let mut betty = host.login("betty");
    betty.run("direct-calls abandon").ok();
    host.expect_log(&["event=refuse user=betty", "rule=no-credentials"]);
    host.expect_log(&["event=refuse user=betty", "rule=limit:rate"]);
    host.ssh("carol", "rbacctl check ledger.read").prints("yes");
    assert_eq!(host.log_with(&["clogged"]), [""; 0]);
}

#[test]
fn a_call_that_a_dying_daemon_never_read_goes_to_the_next() {
    let host = host();
    let mut betty = host.login("betty");
    host.sh(FREEZE).ok();
    let asker = betty.background("rbacctl run readlink /proc/self/fd/0 >/tmp/ran");
    eventually("the call is waiting", || {
        host.sh("grep -c /run/rbacd/socket /proc/net/unix").text() == "2"
    });
    host.sh(&format!("kill -KILL {}", host.daemon())).ok();
    eventually("it is over", || !host.is_alive(asker));
    host.sh("cat /tmp/ran").prints("/dev/null");
    assert_eq!(host.log_with(&["event=command"]).len(), 1);
}

#[test]
fn the_socket_works_where_the_kernel_gives_no_pidfd() {
    let host = host();
    host.compile("no-peer-pidfd", "/usr/lib/old.so", &["-shared", "-fPIC"]);
    let preload = "[Service]\nEnvironment=LD_PRELOAD=/usr/lib/old.so\n";
    host.write("/etc/systemd/system/rbacd.service.d/old.conf", preload);
    host.sh("systemctl daemon-reload && systemctl restart rbacd")
        .ok();
    everyday_calls_work(&host);
    host.ssh("betty", "direct-calls orphaned")
        .prints("NoSession");
    host.sh("test -e /run/rbacd/asked").ok();
}

#[test]
fn descriptors_that_block_when_closed_do_not_stall_the_daemon() {
    let host = host();
    let mut betty = host.login("betty");
    let send = |noise: usize| {
        host.sh(FREEZE).ok();
        let as_carol = "setpriv --reuid carol --regid carol --clear-groups";
        let mut sender = host.spawn(&format!("{as_carol} direct-calls descriptors {noise}"));
        sender.expect("sent\n");
        host.sh(THAW).ok();
        sender.expect("all answered; a plain close still blocks: True\n");
        sender
    };
    let first = send(0);
    betty.run("direct-calls odd").says("plain True");
    host.sh("systemctl restart rbacd").ok();
    host.sh("journalctl -u rbacd | grep -i 'timed out'").fails();
    first.finish().ok();

    let second = send(300);
    let carol = host.sh("id -u carol").number();
    host.expect_log(&["event=fault", &format!("is clogged, first by uid {carol};")]);
    betty.run("direct-calls odd").warns("Connection refused");
    betty.run("rbacctl check ledger.read").prints("yes");
    second.finish().ok();
    eventually("the socket is back", || {
        betty.run("direct-calls odd").contains("plain True")
    });
}

#[test]
fn a_closed_stream_reaches_a_command_as_dev_null() {
    host()
        .ssh("betty", "rbacctl run readlink /proc/self/fd/0 <&-")
        .prints("/dev/null");
}
