//! Roles end on time whatever happens to the daemon, and no user can stall it.

use rbac_tests::{Host, Login, NOBODY, eventually};

use crate::observe::{FREEZE, STATUS, THAW, active};

fn policy(clerk: &str) -> String {
    format!(
        "[settings]\ngrace = '200ms'\n[role.clerk]\ngroups = ['accounting']\n{clerk}\n\
         [role.reader]\ngroups = ['ledger-read']\n\
         [user.betty]\nroles = ['clerk', 'reader']\n[user.carol]\nroles = ['clerk']\n"
    )
}

/// The pid of a role process that only SIGKILL ends.
fn start_work(login: &mut Login<'_>, role: &str) -> u64 {
    let job = format!(
        "rbacctl assume-role {role} -- sh -c 'trap \"\" TERM HUP; echo $$; exec sleep 1000'"
    );
    login.run(&format!("head -n 1 <({job} 2>&-)")).number()
}

#[test]
fn keeper_ends_its_job_at_the_deadline_and_follows_a_reload_that_moves_it() {
    let host = Host::with_policy(&policy("max_duration = '6s'"));
    let mut betty = host.login("betty");
    let extended = start_work(&mut betty, "clerk");
    host.set_policy(&policy("max_duration = '1h'"));
    let short = start_work(&mut betty, "reader --for 8s");
    host.sh(FREEZE).ok();
    eventually("the keeper ends its job", || !host.is_alive(short));
    assert!(host.is_alive(extended));
    host.sh(THAW).ok();
    host.expect_log(&["event=drop", "role=reader rule=for"]);

    betty.run("rbacctl drop-role clerk").ok();
    host.set_policy(&policy(""));
    let shortened = start_work(&mut betty, "clerk");
    host.set_policy(&policy("max_duration = '6s'"));
    host.stop_daemon();
    eventually("the keeper ends its job", || !host.is_alive(shortened));
    host.start_daemon();
    host.expect_log(&["event=drop", "role=clerk rule=max_duration"]);
}

#[test]
fn caller_cannot_outlast_the_deadline_by_stalling_the_keeper() {
    let host = Host::with_policy(&policy(""));
    host.add_program("stall-keeper");
    let mut betty = host.login("betty");
    betty.background("stall-keeper clerk 8");
    eventually("the job runs", || !host.holders("accounting").is_empty());
    let keeper = format!("$(ps -o ppid= -p {})", host.holders("accounting")[0]);
    host.sh(&format!(
        "{FREEZE} && kill -STOP {keeper} && touch /tmp/keeper-stopped \
         && until test -e /tmp/socket-sent; do sleep 0.02; done && kill -CONT {keeper}"
    ))
    .ok();
    eventually("the job is gone", || host.holders("accounting") == NOBODY);
    // Its main thread is still in close(2).
    host.sh("cat $(pgrep -x rbacd-keeper | sed 's,.*,/proc/&/wchan,')")
        .says("wait_woken");
    host.sh(THAW).ok();
}

#[test]
fn watchdog_restarts_a_daemon_that_hangs_and_leaves_a_working_one() {
    let host = Host::with_policy(&policy(""));
    host.sh("systemctl show -P WatchdogUSec rbacd")
        .prints("30s");
    host.write(
        "/etc/systemd/system/rbacd.service.d/sooner.conf",
        "[Service]\nWatchdogSec=4s\n",
    );
    host.sh("systemctl daemon-reload && systemctl restart rbacd")
        .ok();
    let (first, mut betty) = (host.daemon(), host.login("betty"));
    let work = start_work(&mut betty, "clerk");
    host.sh("sleep 5").ok();
    assert_eq!(host.daemon(), first);
    host.sh(FREEZE).ok();
    eventually("systemd restarts it", || {
        ![0, first].contains(&host.daemon())
    });
    assert!(host.is_alive(work));
    host.sh("rbacctl revoke betty").ok();
    assert!(!host.is_alive(work));
}

#[test]
fn reads_in_proc_that_hang_delay_nobody_else() {
    let host = Host::with_policy(&policy(""));
    let (mut betty, mut carol) = (host.login("betty"), host.login("carol"));
    let daemon = host.daemon();
    let (shell, work) = (
        betty.run("echo $$").number(),
        start_work(&mut betty, "clerk"),
    );
    // Opening a FIFO that has no writer hangs on every kernel, as a stalled process does on some.
    host.sh(&format!(
        "mkfifo /run/hang && mount --bind /run/hang /proc/{shell}/stat && mount --bind /run/hang /proc/{shell}/status"
    ))
    .ok();
    let check = format!("rbacctl check group:accounting --pid {shell}");
    host.sh(&check).exits(3).warns("hangs");
    betty
        .run(&format!("for _ in {{1..20}}; do {check} & done; sleep 1"))
        .ok();

    carol.run("rbacctl assume-role clerk -- true").ok();
    host.sh("rbacctl sessions").ok().says("betty");
    host.sh("rbacctl revoke betty").ok();
    // `ps` would hang.
    host.sh(&format!("test -e /proc/{work}")).exits(1);
    eventually("one thread is left waiting for her process", || {
        let waiting = format!("grep -l -e partner -e fifo /proc/{daemon}/task/*/wchan | wc -l");
        host.sh(&waiting).number() == 1
    });
    assert_eq!(host.daemon(), daemon);
}

#[test]
fn duration_ends_by_the_boot_clock_when_the_wall_clock_is_stepped_back() {
    // The host cannot set the time, so the daemon's wall clock is shifted by a preloaded library.
    let host = Host::with_policy(&policy("max_duration = '8s'"));
    host.compile(
        "clock-back",
        "/usr/lib/clock-back.so",
        &["-shared", "-fPIC"],
    );
    host.write(
        "/etc/systemd/system/rbacd.service.d/clock.conf",
        "[Service]\nEnvironment=LD_PRELOAD=/usr/lib/clock-back.so\n",
    );
    let mut betty = host.login("betty");
    for after_the_step in ["true", "systemctl restart rbacd"] {
        host.sh("rm -f /run/clock-back && systemctl daemon-reload && systemctl restart rbacd")
            .ok();
        betty.run("rbacctl assume-role clerk").ok();
        host.sh(&format!("touch /run/clock-back && {after_the_step}"))
            .ok();
        assert_eq!(active(&betty.run(STATUS)), ["clerk"]);
        eventually("the role ends", || active(&betty.run(STATUS)).is_empty());
    }
}

#[test]
fn a_caller_who_waits_past_the_deadline_starts_nothing() {
    let host = Host::with_policy(&policy(""));
    let script = "import dbus, json, os, socket, struct, time\n\
        name = 'org.rbacd.Rbac1'\n\
        call = ('clerk', 2, [b'touch', b'/tmp/ran'], b'/', [])\n\
        link = dbus.SystemBus().call_blocking(name, '/org/rbacd/Rbac1', name, 'Assume', 'staayayas', call)[1]\n\
        print('granted', flush=True)\n\
        time.sleep(4)\n\
        keeper, start = socket.socket(fileno=link.take()), json.dumps({'Start': {'foreground': False}}).encode()\n\
        keeper.setblocking(True)\n\
        socket.send_fds(keeper, [struct.pack('<I', len(start)) + start], [0, 1, 2])\n\
        print(keeper.recv(999))";
    let mut caller = host.ssh_spawn(
        "betty",
        &format!("python3 -c {}", rbac_tests::quote(script)),
    );
    caller.expect("granted");
    host.sh(FREEZE).ok();
    caller.expect("its role has ended");
    host.sh(&format!("{THAW} && test ! -e /tmp/ran")).ok();
}
