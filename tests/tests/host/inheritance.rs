//! A role process is the user's own: it has what a plain child of the caller has, or one under sudo.

use rbac_tests::{Host, Login, NOBODY, eventually, quote};

const POLICY: &str = r#"
[role.clerk]
groups = ["accounting"]
[role.operator]
command = [
  { path = "/bin/bash", args = ["-c", "..."], run_as = "ledger" },
  { path = "/bin/bash", args = ["-c", "..."], run_as = "root" },
  { path = "/usr/bin/id", args = ["-un"], run_as = "carol" },
]
[role.other]
command = [{ path = "/usr/bin/whoami", run_as = "root" }]
[user.betty]
roles = ["clerk", "operator", "other"]
default_roles = ["operator"]
"#;

fn host() -> Host {
    let host = Host::with_policy(POLICY);
    host.write("/etc/sudoers.d/betty", "betty ALL=(ALL) NOPASSWD: ALL\n");
    host
}

/// Runs `script` after `before` with no wrapper and in a role, and returns what both print.
#[track_caller]
fn same_in_role(login: &mut Login<'_>, before: &str, script: &str) -> String {
    let script = format!("bash -c {}", quote(script));
    let plain = login.run(&format!("({before} {script})")).text();
    login
        .run(&format!("({before} rbacctl assume-role clerk -- {script})"))
        .prints(&plain);
    plain
}

/// The same for sudo and `run`.
#[track_caller]
fn same_as_sudo(login: &mut Login<'_>, before: &str, user: &str, script: &str) -> String {
    let script = format!("/bin/bash -c {}", quote(script));
    let sudos = login
        .run(&format!("({before} sudo -u {user} {script})"))
        .text();
    login
        .run(&format!("({before} rbacctl run --as {user} {script})"))
        .prints(&sudos);
    sudos
}

#[test]
fn shell_keeps_the_environment_and_a_command_keeps_the_usual_variables() {
    let host = host();
    let mut betty =
        host.terminal_running("eval $(ssh-agent) && ssh-add && exec ssh -A betty@localhost");
    betty.prompt();
    let usual = "DISPLAY=:1 https_proxy=http://proxy EDITOR=ed PAGER=cat TZ=Asia/Tokyo KRB5CCNAME=FILE:/tmp/k";
    betty
        .run(&format!(
            "export {usual} MINE=$'a\\xffb' PATH=~/bin:$PATH; install -D /bin/true ~/bin/mine"
        ))
        .ok();
    let all =
        "env | grep -avE '^(RBAC_|debian_chroot=|SHLVL=|_=|OLDPWD=|TMUX_TMPDIR=)' | sort | md5sum";
    let (outside, keys) = (betty.run(all).text(), betty.run("ssh-add -l").text());

    let command = betty.run("rbacctl assume-role clerk -- env");
    usual
        .split(' ')
        .fold(command.ok(), |seen, variable| seen.says(variable))
        .lacks("MINE");
    betty
        .run("rbacctl assume-role clerk -- ssh-add -l")
        .prints(&keys);
    betty
        .run("rbacctl assume-role clerk -E -- env")
        .says("MINE=a");
    betty.run("rbacctl assume-role clerk -E -- mine").ok();
    let clean = betty.run("rbacctl run --as root bash -c env");
    clean
        .ok()
        .lacks("MINE")
        .lacks("SSH_AUTH_SOCK")
        .lacks("EDITOR");

    betty.run("rbacctl assume-role clerk").ok();
    betty.run(all).prints(&outside);
    betty.run("ssh-add -l").prints(&keys);
}

#[test]
fn priority_limits_keys_and_descriptors_are_the_callers_and_not_the_units() {
    let host = host();
    host.write(
        "/etc/systemd/system/rbacd.service.d/odd.conf",
        "[Service]\nNice=7\nIOSchedulingClass=idle\nCPUSchedulingPolicy=batch\nOOMScoreAdjust=300\nCPUAffinity=0\nLimitFSIZE=1G:infinity\n",
    );
    host.write(
        "/etc/security/limits.d/ledger.conf",
        "ledger - nofile 777\n",
    );
    host.sh("systemctl daemon-reload && systemctl restart rbacd")
        .ok();
    let mut betty = host.login("betty");
    let scheduling = "nice; ionice; chrt -p $$ | cut -d: -f2; taskset -p $$ | cut -d: -f2; cat /proc/self/oom_score_adj";
    for before in [
        "",
        "nice -n 19 ionice -c 2 -n 6 choom -n 500 -- taskset 1",
        "chrt --idle 0",
    ] {
        same_in_role(&mut betty, before, scheduling);
        same_as_sudo(&mut betty, before, "root", scheduling);
    }
    same_in_role(&mut betty, "ulimit -n 500;", "ulimit -a; ulimit -Ha");
    let limits = same_as_sudo(&mut betty, "", "ledger", "ulimit -n; ulimit -f");
    assert_eq!(limits, "777\nunlimited");
    same_as_sudo(
        &mut betty,
        "",
        "ledger",
        "echo $SUDO_USER $SUDO_UID $SUDO_GID",
    );
    betty
        .run("rbacctl run --as ledger bash -c 'echo $SUDO_COMMAND'")
        .prints("/bin/bash -c echo $SUDO_COMMAND");
    same_as_sudo(
        &mut betty,
        "git init -q repo && cd repo &&",
        "root",
        "git status --short",
    );

    betty.run("keyctl add user mine secret @s").ok();
    assert_eq!(
        same_in_role(&mut betty, "", "keyctl print %user:mine"),
        "secret"
    );
    betty
        .run("rbacctl run --as ledger bash -c 'keyctl print %user:mine'")
        .fails();

    let open = "exec 3</etc/hostname 4<&3 5<&3 6<&3 7<&3 8<&3 9<&3 10<&3 200< <(echo piped);";
    assert_eq!(
        same_in_role(&mut betty, open, "cat <&9; cat /dev/fd/200"),
        "testhost\npiped"
    );
    same_in_role(&mut betty, open, "ls /proc/self/fd");
    same_as_sudo(&mut betty, open, "root", "ls /proc/self/fd");
}

#[test]
fn it_starts_in_a_directory_that_is_deleted_on_fuse_or_closed_to_the_caller() {
    let host = host();
    let mut betty = host.login("betty");
    let deleted = "mkdir gone && cd gone && rmdir ../gone &&";
    same_in_role(&mut betty, deleted, "readlink /proc/self/cwd");
    same_as_sudo(&mut betty, deleted, "root", "readlink /proc/self/cwd");
    betty
        .run("mkdir -p real fused && echo hello >real/file && bindfs --no-allow-other real fused")
        .ok();
    assert_eq!(same_in_role(&mut betty, "cd fused &&", "cat file"), "hello");
    same_as_sudo(&mut betty, "cd fused &&", "root", "readlink /proc/self/cwd");
    host.sh("cd /root && sudo -u betty rbacctl assume-role clerk -- sh -c 'readlink /proc/self/cwd; ! ls'")
        .prints("/root");
}

#[test]
fn it_stays_in_the_namespaces_that_root_gave_the_login_and_in_no_others() {
    let host = host();
    host.sh(
        "mkdir -m 000 /tmp-inst && echo '/tmp /tmp-inst/ user root' >/etc/security/namespace.conf \
         && echo 'session required pam_namespace.so' >>/etc/pam.d/sshd && touch /tmp/hosts-own",
    )
    .ok();
    let mut betty = host.login("betty");
    betty.run("touch /tmp/bettys-own").ok();
    assert_eq!(
        same_in_role(&mut betty, "", "ls /tmp | grep own"),
        "bettys-own"
    );
    same_as_sudo(&mut betty, "", "root", "ls /tmp | grep own");

    // Standing in a mount of her own namespace, from inside it and from outside.
    betty.run("mkdir -p work/cache").ok();
    let mount = "mount --bind /etc work/cache && cd work";
    let look = "rbacctl run --as root bash -c \"ls cache | wc -l\"";
    betty
        .run(&format!("unshare -rm sh -c '{mount} && {look}'"))
        .prints("0");
    let holder = betty.background(&format!("unshare -rm sh -c '{mount} && exec sleep 100'"));
    eventually("it is mounted", || {
        betty
            .run(&format!("test -e /proc/{holder}/cwd/cache/passwd"))
            .succeeded()
    });
    betty.run(&format!("(cd -P /proc/{holder}/cwd 2>&-; python3 -c 'import os; os.chdir(\"/proc/{holder}/cwd\"); os.system(\"\"\"ls cache/passwd && {look} \"\"\")')"))
        .prints("cache/passwd\n0");
}

#[test]
fn run_works_inside_run_and_for_root() {
    let host = host();
    let mut betty = host.login("betty");
    betty
        .run("rbacctl run whoami")
        .exits(126)
        .warns("other does, so run `rbacctl assume-role other` first");
    betty
        .run("rbacctl run --as dave id -un")
        .exits(126)
        .warns("as dave")
        .warns("command:run_as=dave /usr/bin/id -un");
    betty.run("rbacctl assume-role other").ok();
    let inside = |user: &str, command: &str| {
        format!("rbacctl run --as {user} bash -c 'rbacctl run {command}'")
    };
    betty.run(&inside("ledger", "id -un")).prints("carol");
    betty.run(&inside("ledger", "whoami")).exits(126);
    betty.run(&inside("root", "id -un")).prints("carol");
    betty
        .run(&inside("root", "--as dave whoami"))
        .prints("dave");
    for (command, user) in [
        ("rbacctl run whoami", "root"),
        ("rbacctl run --as dave whoami", "dave"),
    ] {
        host.ssh("root", command).prints(user);
        host.sh(command).prints(user);
    }
    host.expect_log(&["event=command user=root", "rule=root", "run_as=dave"]);
    host.sh_as("betty", "rbacctl run whoami").exits(126);
}

#[test]
fn run_inside_run_refuses_a_program_that_the_outer_user_could_replace() {
    let rule = r#"{ path = "/opt/tool", run_as = "root" },"#;
    let host = Host::with_policy(&POLICY.replacen("command = [", &format!("command = [{rule}"), 1));
    host.sh("install /usr/bin/whoami /opt/tool").ok();
    let mut betty = host.login("betty");
    let nested = "rbacctl run --as ledger bash -c 'rbacctl run /opt/tool'";
    betty.run(nested).prints("root");
    host.sh("chown ledger /opt/tool").ok();
    betty.run(nested).exits(126).warns("could have replaced");
}

#[test]
fn a_priority_that_children_lose_does_not_pass_to_a_job() {
    let host = host();
    let raised = "nice -n -5 chrt --reset-on-fork --other 0";
    host.sh(&format!("{raised} nice")).prints("-5");
    host.sh(&format!("{raised} rbacctl run nice")).prints("0");
    host.sh("nice -n -5 rbacctl run nice").prints("-5");
}

#[test]
fn it_belongs_to_the_user_in_logind() {
    let host = host();
    let mut betty = host.login("betty");
    let unit = "cut -d/ -f2-4 /proc/self/cgroup | tail -1";
    assert!(same_in_role(&mut betty, "", unit).starts_with("user.slice/user-1001.slice/session-"));
    same_as_sudo(&mut betty, "", "root", unit);
    betty.run("rbacctl assume-role clerk && ipcmk -Q").ok();
    betty
        .run("rbacctl assume-role clerk -- tmux new -d 'sleep 1000'")
        .ok();
    let plain = betty.background("nohup sleep 2000");
    betty.logout();
    // logind waits UserStopDelaySec, 10 seconds, after a user's last session is gone.
    host.sh("sleep 12; test -d /run/user/1001 && ipcs -q | grep betty && pgrep -xf 'sleep 1000'")
        .ok();

    let mut again = host.login("betty");
    again.run("tmux new -d 'id -nG >groups; sleep 1000' && until test -s groups; do sleep 0.05; done; cat groups").prints("betty");
    again
        .run("rbacctl assume-role clerk -- tmux ls | wc -l")
        .prints("1");
    again.run("rbacctl assume-role clerk").ok();
    let live = again
        .run("rbacctl assume-role clerk -- sh -c 'nohup sleep 3000 >&- 2>&- & echo $!'")
        .number();
    host.sh("loginctl terminate-user betty").ok();
    eventually("her role process is gone", || !host.is_alive(live));
    // Some versions of logind terminate only the sessions that have not logged out.
    eventually("a role process fares as a plain one does", || {
        host.holders("accounting").is_empty() != host.is_alive(plain)
    });
    host.sh("loginctl kill-user betty; true").ok();
    eventually("her role processes are gone", || {
        host.holders("accounting") == NOBODY
    });
}
