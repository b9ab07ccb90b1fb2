//! Each way in which a process, or a file, might keep a role's groups after the role has ended.

use rbac_tests::story::{self, LEDGER, POLICY};
use rbac_tests::{Host, Login, eventually};

fn host_with(settings: &str) -> Host {
    let policy = POLICY.replace("version = 1", "[settings]\ngrace = \"300ms\"");
    let host = story::host_with(&policy.replace(
        "[role.bookkeeper]",
        &format!("[role.bookkeeper]\n{settings}"),
    ));
    host.add_program("holders");
    host.add_c_program("hopper");
    // Counts up for as long as it can write to the ledger.
    let loiter = format!(
        "#!/bin/bash\nwhile :; do : >>{LEDGER} && echo $((n++)) 1<>/tmp/witness; sleep 0.02; done\n"
    );
    host.write_program("/usr/local/bin/loiter", &loiter);
    host
}

/// Leaves `command` behind in the role, drops the role, and races the drop for the conflicting one.
fn is_ended(host: &Host, betty: &mut Login, command: &str) {
    host.write("/tmp/command", command);
    betty
        .run("rm -f /tmp/witness; rbacctl assume-role bookkeeper --no-shell")
        .ok();
    betty
        .run("rbacctl assume-role bookkeeper -- bash /tmp/command &>/tmp/said")
        .ok();
    eventually(&format!("`{command}` has reached the ledger"), || {
        host.sh("test -s /tmp/witness").succeeded()
    });
    betty
        .run("rbacctl assume-role auditor --no-shell")
        .exits(1)
        .warns("own-books");
    let race = "rbacctl drop-role bookkeeper >/dev/null & drop=$!
        until rbacctl assume-role auditor --no-shell &>/dev/null; do sleep 0.01; done
        last=$(</tmp/witness); holders ledger-write; wait $drop && sleep 0.1 && test $last = $(</tmp/witness)";
    let outcome = betty.run(race);
    assert!(
        outcome.succeeded() && outcome.stdout.is_empty(),
        "`{command}` stayed behind: {outcome:?}"
    );
    betty.run(&format!("cat {LEDGER}")).exits(1);
    betty.run("rbacctl drop-role auditor").ok();
}

fn each_way_is_ended(host: &Host) {
    let mut betty = host.login("betty");
    let scope = "systemd-run --user --quiet --scope";
    let hopper = format!("hopper {LEDGER} /tmp/witness");
    // Made outside the role: orphans in there are not the keeper's children.
    betty.background("unshare --user --map-current-user --pid --fork sleep 700");
    eventually("the namespace is there", || {
        host.sh("pgrep -fx 'sleep 700'").succeeded()
    });
    let enter = "nsenter --preserve-credentials --user --pid --target $(pgrep -fx 'sleep 700')";
    for command in [
        "nohup loiter &",
        "setsid -f loiter",
        "( (loiter &) & )",
        "trap '' TERM HUP; loiter &",
        "loiter & until test -s /tmp/witness; do sleep 0.01; done; kill -STOP $!",
        &hopper,
        "tmux -L role new -d loiter",
        &format!("{scope} setsid -f loiter"),
        &format!("trap '' TERM HUP; {scope} setsid -f loiter"),
        &format!("{scope} {hopper}"),
        "unshare --user setsid -f loiter",
        "trap '' TERM HUP; unshare --user --map-root-user --pid --fork loiter &",
        &format!("trap '' TERM HUP; {scope} {enter} setsid -f loiter"),
        &format!("{scope} {enter} {hopper}"),
    ] {
        is_ended(host, &mut betty, command);
    }
    host.sh("pgrep -fx 'sleep 700'").ok();
}

#[test]
fn no_process_of_a_sealed_role_stays_behind() {
    each_way_is_ended(&host_with(""));
}

#[test]
fn no_process_of_an_unsealed_role_stays_behind() {
    each_way_is_ended(&host_with("seal = false"));
}

#[test]
fn a_hopping_process_of_a_login_does_not_keep_its_standing_group() {
    let host = host_with("");
    host.set_policy("[settings]\ngrace = \"300ms\"\n[role.r]\ngroups = [\"ledger-write\"]\n[user.betty]\nroles = [\"r\"]\ndefault_roles = [\"r\"]");
    host.ssh(
        "betty",
        &format!("hopper {LEDGER} /tmp/witness </dev/null &>/dev/null"),
    )
    .ok();
    eventually("it has hopped for a while after logout", || {
        host.sh("test $(</tmp/witness) -gt 2000").succeeded()
    });
    host.sh("rbacctl revoke betty").ok().says("Ended r");
    host.sh("last=$(</tmp/witness); sleep 0.2; test $last = $(</tmp/witness)")
        .ok();
}

/// What each route to a setgid file achieves in the role.
fn setgid_routes(host: &Host) -> Vec<String> {
    host.add_c_program("setgid-routes");
    // Debian 13's sg asks for the group's password unless /etc/group lists the user.
    host.sh("echo ledger-read:secret | chgpasswd").ok();
    let mut betty = host.login("betty");
    betty.run("mkdir -m 2755 routes && cd routes && for f in cat acl; do cp /bin/cat $f; done && chmod 2705 acl").ok();
    let script = "chgrp ledger-read . cat acl; setgid-routes; chmod g+s cat; setfacl -m g::rx acl; echo secret | sg ledger-read 'echo; echo sg' | grep -x sg";
    let worked = betty
        .run(&format!(
            "rbacctl assume-role bookkeeper -- sh -c \"{script}\""
        ))
        .stdout;
    let mut worked: Vec<String> = worked.lines().map(str::to_owned).collect();
    for copy in ["cat", "acl"] {
        if betty.run(&format!("./{copy} {LEDGER}")).succeeded() {
            worked.push(copy.to_owned());
        }
    }
    betty.run("rbacctl assume-role auditor --no-shell").ok();
    worked
}

#[test]
fn a_sealed_role_leaves_no_setgid_file_by_any_route() {
    let host = host_with("");
    assert_eq!(setgid_routes(&host), [""; 0]);
    host.sh("find /home/betty -type f -perm -2010").prints("");
}

/// Without this, the test above could pass with routes that never worked.
#[test]
fn without_the_seal_the_routes_do_work() {
    let worked = setgid_routes(&host_with("seal = false"));
    let mut expected = vec![
        "fchmod",
        "fchmodat",
        "mknodat",
        "openat",
        "openat2",
        "O_TMPFILE",
        "sg",
        "cat",
        "acl",
    ];
    if cfg!(target_arch = "x86_64") {
        expected.extend([
            "chmod",
            "creat",
            "mknod",
            "open",
            "i386-chmod",
            "i386-creat",
            "i386-mknod",
            "i386-open",
        ]);
    }
    // fchmodat2, io_uring and x32 are there only on some kernels.
    println!("these routes work on this kernel: {worked:?}");
    expected.retain(|route| !worked.iter().any(|name| name == route));
    assert_eq!(expected, [""; 0]);
}

#[test]
fn a_sealed_role_leaves_no_mount_that_acts_with_its_groups() {
    let routes = |settings| {
        let host = host_with(settings);
        host.add_c_program("mount-routes");
        let unshare = "unshare --map-root-user --mount";
        let script =
            format!("mkdir a b c && rbacctl assume-role bookkeeper -- {unshare} mount-routes");
        host.ssh("betty", &script).ok().text()
    };
    assert_eq!(routes("seal = false"), "bind private overlay magic fsopen");
    assert_eq!(routes(""), "bind private");
}

#[test]
fn ordinary_work_and_sudo_go_on_under_the_seal() {
    let host = host_with("");
    host.write("/etc/sudoers.d/betty", "betty ALL=(ALL) NOPASSWD: ALL\n");
    let work = "grep Seccomp: /proc/self/status && cp -a /etc/skel a && tar cf a.tar a && tar xf a.tar && mv a /tmp \
        && chmod 4755 a.tar && install -m 600 a.tar b && sed -i s/x/y/ b && sudo touch /etc/from-role /usr/from-role";
    host.ssh(
        "betty",
        &format!("rbacctl assume-role bookkeeper -- sh -c '{work}'"),
    )
    .prints("Seccomp:\t2");
    host.sh("test -e /etc/from-role -a -e /usr/from-role").ok();
}
