//! Role shells and commands feel like any other: on a terminal, in pipelines, and under signals.

use rbac_tests::{Host, Terminal, eventually, story};

use crate::observe::{STATUS, active, await_processes, session_id};

const AS: &str = "rbacctl assume-role bookkeeper --";

/// Types a command and waits until `sleep 700` runs.
fn start_sleep(host: &Host, terminal: &mut Terminal, command: &str) {
    terminal.start(command);
    await_processes(host, "sleep 700", 1);
}

#[track_caller]
fn await_sleep_state(host: &Host, state: &str) {
    eventually(&format!("sleep is in state {state}"), || {
        host.sh("ps -o state= -C sleep").contains(state)
    });
}

/// Stops `sleep 700`, sends it to the background, fetches it back and interrupts it.
fn stop_resume_and_interrupt(host: &Host, terminal: &mut Terminal) {
    terminal.control('z');
    terminal.finish().says("Stopped");
    await_sleep_state(host, "T");
    terminal.run("bg").ok();
    await_sleep_state(host, "S");
    terminal.start("fg");
    terminal.expect("sleep 700");
    eventually("the job is in the foreground", || {
        host.sh("ps -o stat= -C bash").stdout.matches('+').count() == 0
    });
    terminal.control('c');
    terminal.finish().exits(130);
    await_processes(host, "sleep 700", 0);
}

#[test]
fn role_shell_has_job_control_and_gives_the_terminal_back() {
    let host = story::host();
    let mut betty = host.terminal("betty");
    let modes = betty.run("stty erase ^H; stty -g").text();
    betty
        .run("rbacctl assume-role bookkeeper")
        .ok()
        .says("type `exit` to drop it");
    betty.run("stty -g").prints(&modes);
    start_sleep(&host, &mut betty, "sleep 700");
    betty.control('z');
    betty.finish().exits(148).says("Stopped");
    betty.start("fg");
    await_sleep_state(&host, "S");
    betty.control('c');
    betty.finish().exits(130);

    betty.run("stty size").prints("24 200");
    betty.start("sh -c 'trap \"stty size; exit\" WINCH; echo ready; while sleep 0.05; do :; done'");
    betty.expect("ready");
    betty.resize(40, 120);
    betty.finish().ok().says("40 120");

    betty.start(&format!("nano {}", story::LEDGER));
    betty.expect("opening balance");
    betty.send("typed in nano\r");
    betty.control('s');
    betty.expect("Wrote");
    betty.control('x');
    betty.finish().ok();
    host.sh(&format!("head -1 {}", story::LEDGER))
        .prints("typed in nano");

    betty.run("suspend").says("Stopped");
    betty
        .run("echo \"[$RBAC_ROLES]\"; stty -g")
        .prints(&format!("[]\n{modes}"));
    betty.start("fg");
    eventually("the role shell goes on", || {
        !host.sh("ps -o state= -C bash").contains("T")
    });
    betty.send_line("echo \"[$RBAC_ROLES]\"");
    betty.expect("[bookkeeper]");
    betty.prompt();
    betty.run("stty raw -echo; exit 7").exits(7);
    betty.run("stty -g").prints(&modes);
    assert_eq!(active(&betty.run(STATUS)), ["employee"]);
}

#[test]
fn role_shell_starts_in_the_callers_place_and_nests() {
    let host = story::host_with(&story::POLICY.replace(
        "[user.betty]\nroles = [",
        "[role.clerk]\ngroups = ['accounting']\n[user.betty]\nroles = ['clerk', ",
    ));
    host.add_program("identity");
    let mut betty = host.terminal("betty");
    betty.run("mkdir 'a b' && cd 'a b' && umask 027 && export MINE=1 PATH=~/bin:$PATH LC_TIME=C && exec 7</etc/passwd").ok();
    let own = [
        "tty",
        "tail -1 /proc/self/cgroup",
        "cat /proc/self/sessionid",
    ];
    let outside = own.map(|command| betty.run(command).text());
    let session = session_id(&betty.run(STATUS));

    betty.run("rbacctl assume-role bookkeeper").ok();
    assert!(
        betty
            .transcript()
            .ends_with("(bookkeeper)betty@testhost:~/a b$ ")
    );
    for (command, outside) in own.iter().zip(outside) {
        assert_ne!(betty.run(command).text(), outside);
    }
    betty
        .run("pwd; umask; stat -c %U $(tty)")
        .prints("/home/betty/a b\n0027\nbetty");
    betty
        .run("env")
        .ok()
        .says("LC_TIME=C")
        .says("TERM=xterm")
        .says("HOME=/home/betty")
        .says("MINE=1")
        .says("/home/betty/bin")
        .lacks("NOTIFY_SOCKET");
    betty.run("ls /proc/self/fd | xargs").prints("0 1 2 3 7");
    betty
        .run("grep -cE '^(SigBlk|CapEff|CapAmb|NoNewPrivs):\\s0+$' /proc/self/status")
        .prints("4");
    betty.run("touch ~/file /tmp/file").ok();
    let identity = betty.run("identity").json();
    assert_eq!([&identity["uid"], &identity["loginuid"]], [1001, 1001]);
    assert_eq!(session_id(&betty.run(STATUS)), session);

    betty.run("rbacctl assume-role clerk").ok();
    betty
        .run("echo $RBAC_ROLES; id -nG")
        .prints("clerk,bookkeeper\nbetty ledger-read ledger-write accounting");
    betty
        .run("rbacctl assume-role bookkeeper")
        .ok()
        .says("type `exit` to drop it");
    betty.run("exit").ok();
    betty.run("exit").ok();
    betty
        .run("echo $RBAC_ROLES; id -nG")
        .prints("bookkeeper\nbetty ledger-read ledger-write");
    assert_eq!(active(&betty.run(STATUS)), ["bookkeeper", "employee"]);
    betty.run("exit").ok();
    betty
        .run("rbacctl assume-role employee; echo \"[$RBAC_ROLES]\"")
        .ok()
        .says("[]");
}

#[test]
fn commands_share_a_terminal_with_pipelines_and_background_jobs() {
    let host = story::host();
    let mut betty = host.terminal("betty");
    let modes = betty.run("stty -g").text();
    betty
        .run(&format!("{AS} sh -c 'test -t 0 -a -t 1 -a -t 2'"))
        .ok();
    betty
        .run(&format!("{AS} seq 20000"))
        .ok()
        .says("\n19999\n20000\n");
    betty
        .run(&format!("echo in | {AS} tr a-z A-Z | {AS} rev"))
        .prints("NI");
    betty
        .run(&format!("{AS} printf 'a\\nb' | od -An -tx1"))
        .prints(" 61 0a 62");
    betty
        .run(&format!("{AS} yes | head -1; echo ${{PIPESTATUS[0]}}"))
        .prints("y\n141");
    betty
        .run(&format!(
            "{AS} sh -c 'echo out; echo err >&2' >file; cat file"
        ))
        .prints("err\nout");

    // What is typed goes to the end of the pipeline that reads it.
    betty.start(&format!(
        "{AS} sh -c 'echo go; exec yes' | (read word; echo $word?; head -1 /dev/tty | rev)"
    ));
    betty.answer("go?", "abc");
    betty.finish().ok().says("cba");

    let prompt = "python3 -c 'import getpass; print(getpass.getpass(\"Word: \")[::-1], input())'";
    betty.start(&format!("echo piped | {AS} {prompt}"));
    betty.answer("Word: ", "secret");
    betty.finish().ok().says("terces piped").lacks("secret");

    betty
        .run(&format!("{AS} echo behind & wait $!"))
        .ok()
        .says("behind");
    betty
        .run(&format!("{AS} sed 's/^/got /; q' & wait $!"))
        .says("Stopped");
    betty.start("fg");
    eventually("sed goes on", || {
        host.sh("ps -o state= -C sed").contains("S")
    });
    betty.send_line("this");
    betty.finish().ok().says("got this");

    for command in [
        format!("{AS} sleep 700"),
        format!("true | {AS} sleep 700 | cat"),
    ] {
        start_sleep(&host, &mut betty, &command);
        stop_resume_and_interrupt(&host, &mut betty);
        betty.run("stty -g").prints(&modes);
    }
    for redirection in ["", "</dev/null"] {
        let script = format!("bash -c '{AS} sleep 700 {redirection}; echo went on'");
        start_sleep(&host, &mut betty, &script);
        betty.control('c');
        betty.finish().exits(130).lacks("went on");
    }
}

#[test]
fn piped_data_and_signals_pass_through_and_nothing_outlives_rbacctl() {
    let host = story::host();
    let data: Vec<u8> = (0..3_000_000_u32).map(|n| (n ^ (n >> 9)) as u8).collect();
    assert!(
        host.ssh_with_input("betty", &format!("{AS} cat"), &data)
            .ok()
            .bytes
            == data
    );
    host.write("/tmp/data", &data);
    host.terminal("betty")
        .run(&format!("cat /tmp/data | {AS} cat | cmp - /tmp/data"))
        .ok();

    let mut betty = host.login("betty");
    betty
        .run(&format!("{AS} printf %s $'\\xff' '' 'a b' | od -An -tx1"))
        .prints(" ff 61 20 62");
    // Without job control, a shell has background jobs ignore SIGINT and SIGQUIT.
    betty.run("set -m").ok();
    for (signal, number) in [
        ("HUP", 1),
        ("INT", 2),
        ("QUIT", 3),
        ("USR1", 10),
        ("USR2", 12),
        ("TERM", 15),
    ] {
        betty
            .run(&format!("{AS} sh -c 'kill -{signal} $$'"))
            .exits(128 + number);
        let pid = betty.background(&format!(
            "{AS} bash -c 'trap \"kill \\$!; exit 9\" {signal}; sleep 700 & wait'"
        ));
        await_processes(&host, "sleep 700", 1);
        betty
            .run(&format!("kill -{signal} {pid}; wait {pid}"))
            .exits(9);
        await_processes(&host, "sleep 700", 0);
    }
    betty.run(&format!("{AS} sh -c 'kill -KILL $$'")).exits(137);

    for preparation in ["true", "rbacctl assume-role bookkeeper"] {
        betty.run(preparation).ok();
        let pid = betty.background(&format!(
            "{AS} sh -c 'trap \"\" TERM HUP; setsid -f sleep 700; sleep 700'"
        ));
        await_processes(&host, "sleep 700", 2);
        betty.run(&format!("kill -KILL {pid}")).ok();
        await_processes(&host, "sleep 700", 0);
    }
}
