//! A process that takes a dead one's pid gains none of its roles and gets none of its signals.

use rbac_tests::story::{self, POLICY};
use rbac_tests::{Host, eventually};

fn host() -> Host {
    let host = story::host();
    host.add_c_program("with-pid");
    host.sh("chmod u+s /usr/local/bin/with-pid").ok();
    host
}

#[test]
fn a_new_owner_of_a_leaders_pid_gets_no_session() {
    let host = host();
    let su = host.spawn("su betty -c 'rbacctl check handbook.read && exec sleep 600'; true");
    eventually("su's command runs", || {
        host.sh("pgrep -fx 'sleep 600'").succeeded()
    });
    let leader = host.sh("pgrep -x su").number();
    host.stop_daemon();
    host.sh(&format!("kill -KILL {leader}; pkill -fx 'sleep 600'"))
        .ok();
    su.finish().ok();
    let ask = "until test -e /tmp/go; do sleep 0.02; done; rbacctl check handbook.read 2>/tmp/said; echo \\$? >/tmp/status";
    host.sh_as("betty", &format!("with-pid {leader} sh -c \"{ask}\""))
        .prints(&leader.to_string());
    host.start_daemon();
    host.sh("touch /tmp/go; until test -s /tmp/status; do sleep 0.02; done; cat /tmp/status")
        .prints("1");
    assert!(host.read("/tmp/said").contains("in no RBAC session"));
}

#[test]
fn new_owners_of_a_jobs_pids_are_not_signalled() {
    let host = host();
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role bookkeeper --no-shell").ok();
    betty.background("rbacctl assume-role bookkeeper -- sleep 600");
    eventually("it runs", || host.sh("pgrep -fx 'sleep 600'").succeeded());
    let command = host.sh("pgrep -fx 'sleep 600'").number();
    let keeper = host.sh(&format!("ps -o ppid= -p {command}")).number();
    host.stop_daemon();
    host.sh(&format!("kill {command}")).ok();
    for pid in [command, keeper] {
        betty
            .run(&format!("with-pid {pid} sleep 601"))
            .prints(&pid.to_string());
    }
    host.write(
        "/etc/rbac/policy.toml",
        POLICY.replace(r#""employee", "bookkeeper""#, r#""employee""#),
    );
    host.start_daemon();
    eventually("the role has ended", || {
        betty
            .run("rbacctl assume-role auditor --no-shell")
            .succeeded()
    });
    assert!(host.is_alive(command) && host.is_alive(keeper));
}

#[test]
fn a_bus_connection_does_not_gain_the_session_of_its_pids_next_owner() {
    let host = host();
    let outlive_connector = "
import dbus, os, time
bus = dbus.SystemBus()
if os.fork():
    print('connected by', os.getpid(), flush=True)
    open('/tmp/pid', 'w').write(str(os.getpid()))
    os._exit(0)
while not os.path.exists('/tmp/go'):
    time.sleep(0.02)
try:
    print(bus.call_blocking('org.rbacd.Rbac1', '/org/rbacd/Rbac1', 'org.rbacd.Rbac1', 'Check', 's', ['handbook.read']))
except dbus.DBusException as error:
    print(error.get_dbus_name())
";
    host.write("/tmp/script", outlive_connector);
    let mut outsider =
        host.spawn("setpriv --reuid betty --regid betty --clear-groups python3 /tmp/script | cat");
    outsider.expect("connected by");
    let mut betty = host.login("betty");
    betty
        .run("rbacctl check handbook.read && with-pid $(</tmp/pid) sleep 600 && touch /tmp/go")
        .ok();
    outsider.finish().says("Error.NoSession");
}
