//! `rbac-sudo`: what sudo does, with roles activated on demand.

use rbac_tests::{Host, Output, eventually, password, repository};

use crate::manual::page;
use crate::observe::{STATUS, active};

const ANYTHING: &str = "command = [{ path = '*', args = ['...'], run_as = '*' }]";

/// What is compared. The usage message lists other flags than sudo's, and sudo adds a line about its
/// plugins to some errors.
fn outcome(output: &Output) -> (i32, String, String) {
    let stderr = output.stderr.split_inclusive("usage: sudo").next();
    let stderr = stderr.unwrap_or_default().lines();
    let stderr = stderr.filter(|line| !line.contains("error initializing audit plugin"));
    (
        output.status,
        output.stdout.clone(),
        Vec::from_iter(stderr).join("\n"),
    )
}

#[test]
fn rbac_sudo_does_what_sudo_does() {
    let host = Host::with_policy(&page("tests/sudo/policy.toml"));
    host.write("/etc/sudoers.d/same", page("tests/sudo/sudoers"));
    // As on an installed Debian. sudo shows the name that the host's own resolves to.
    host.write("/etc/hosts", "127.0.0.1 localhost\n127.0.1.1 testhost\n");
    host.write_program("/root/private", "#!/bin/sh\necho private\n");
    host.write_program("/usr/local/bin/no-interpreter", "echo $0 $# \"$2\"\n");
    // A nested sudo is looked up on the fixed PATH, where /usr/local/bin comes first.
    let switches = [
        "rm -f /usr/local/bin/sudo",
        "ln -s /usr/bin/rbac-sudo /usr/local/bin/sudo",
    ];
    let (mut count, mut differences) = (0, Vec::new());
    for section in page("tests/sudo/invocations").split("\n[").skip(1) {
        let (user, lines) = section.split_once("]\n").unwrap();
        let lines = Vec::from_iter(
            lines
                .lines()
                .filter(|line| !line.is_empty() && !line.starts_with('#')),
        );
        let [theirs, ours] = switches.map(|switch| {
            host.sh(switch).ok();
            let mut login = host.login(user);
            let is_ours = login.run("sudo -V").ok().stdout.starts_with("rbac-sudo");
            assert_eq!(is_ours, switch.starts_with("ln"));
            Vec::from_iter(
                lines
                    .iter()
                    .map(|line| outcome(&login.run(&format!("( {line} )")))),
            )
        });
        count += lines.len();
        for ((line, theirs), ours) in lines.iter().zip(theirs).zip(ours) {
            if theirs != ours {
                differences.push(format!(
                    "{user}$ {line}\n  sudo: {theirs:?}\n  ours: {ours:?}"
                ));
            }
        }
    }
    assert!(count >= 150, "only {count} invocations");
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn rbac_sudo_takes_the_role_that_asks_least_with_all_its_conditions() {
    let id = "command = [{ path = '/usr/bin/id', args = ['...'], run_as = 'root' }]";
    let host = Host::with_policy(&format!(
        "[role.approved]\napproval = {{ by = ['boss'], count = 1 }}\n{ANYTHING}\n\
         [role.checked]\nreauthenticate = true\n{id}\n[role.plain]\n{id}\n\
         [role.elsewhere]\nhosts = ['other']\ncommand = [{{ path = '/usr/bin/whoami', run_as = 'root' }}]\n\
         [role.auditor]\n[role.boss]\n[role.unassigned]\n{ANYTHING}\n\
         [separation.apart]\nkind = 'dynamic'\nroles = ['plain', 'auditor']\n\
         [user.betty]\nroles = ['approved', 'checked', 'plain', 'elsewhere', 'auditor']\n\
         [user.ledger]\nservice_account = true\nroles = ['plain']\ndefault_roles = ['plain']\n\
         [user.carol]\nroles = ['boss']\ndefault_roles = ['boss']"
    ));
    let mut betty = host.login("betty");
    betty.run("rbac-sudo -n id -un").prints("root");
    eventually("the role is dropped", || {
        active(&betty.run(STATUS)).is_empty()
    });
    host.expect_log(&["event=command", "role=plain"]);
    betty
        .run("rbac-sudo -nr checked id")
        .exits(1)
        .warns("a password is required");
    betty
        .run("rbac-sudo -r unassigned id")
        .exits(1)
        .warns("unassigned");
    betty
        .run("rbac-sudo -r plain whoami")
        .exits(1)
        .warns("is not allowed to execute");
    betty
        .run("rbac-sudo -n whoami")
        .exits(1)
        .warns("approval is required for role approved");
    betty
        .run("rbac-sudo -ll")
        .says("Role plain:\n    (root) NOPASSWD: /usr/bin/id")
        .says("(ALL) APPROVAL: NOPASSWD: ALL")
        .lacks("whoami");
    betty
        .run("rbac-sudo -l -U carol")
        .exits(1)
        .warns("can_review");
    betty
        .run("rbac-sudo -l -U carol id")
        .exits(1)
        .warns("can_review");

    betty.run("rbacctl assume-role auditor").ok();
    betty.run("rbac-sudo -r plain id").exits(1).warns("apart");
    betty
        .run("rbac-sudo -n id")
        .exits(1)
        .warns("a password is required");

    let mut waiting = host.terminal("betty");
    waiting.start("rbac-sudo whoami");
    waiting.expect("`rbacctl approve ");
    let request = waiting.expect("`");
    host.ssh("carol", "rbacctl requests")
        .says("sudo -u root /usr/bin/whoami");
    host.ssh(
        "carol",
        &format!("rbacctl approve {}", request.trim_end_matches('`')),
    )
    .ok();
    waiting.finish().ok().says("root");

    host.ssh("dave", "rbac-sudo -v")
        .exits(1)
        .warns("Sorry, user dave may not run sudo on testhost.");
    host.ssh("dave", "rbac-sudo -P id")
        .exits(1)
        .warns("does not support -P");
    host.sh_as("ledger", "rbac-sudo -n id -un").prints("root");
    // Root needs no login, as in a unit or a package's script.
    host.sh("rbac-sudo -u ledger id -un").prints("ledger");
}

#[test]
fn rbac_sudo_keeps_a_password_for_the_timeout_which_ends_no_command() {
    let policy = |timeout: &str| {
        format!(
            "[settings]\nsudo_timeout = '{timeout}'\n[role.admin]\nreauthenticate = true\n{ANYTHING}\n\
             [user.betty]\nroles = ['admin']"
        )
    };
    let host = Host::with_policy(&policy("15m"));
    let mut betty = host.terminal("betty");
    betty.start("rbac-sudo -i");
    betty.answer("[sudo] password for betty: ", "wrong");
    betty.expect("Sorry, try again.");
    betty.answer("[sudo] password for betty: ", &password("betty"));
    betty.prompt();
    betty.run("pwd").prints("/root");
    betty.run("exit 3").exits(3);
    assert!(!betty.transcript().contains(&password("betty")));
    host.sh("systemctl restart rbacd").ok();
    betty.run("rbac-sudo -n id -un").prints("root");
    host.ssh("betty", "rbac-sudo -n id").exits(1);
    betty.run("rbac-sudo -k").ok();
    assert!(active(&betty.run(STATUS)).is_empty());

    let mut betty = host.login("betty");
    let with_password = |rest: &str| format!("rbac-sudo -S {rest} <<<betty-password");
    let is_running = || host.sh("pgrep -u ledger -x sleep").succeeded();
    betty
        .run(&with_password("-b -u ledger sleep 600 &>/dev/null"))
        .ok();
    eventually("the command runs", is_running);
    host.set_policy(&policy("1s"));
    eventually("the password has lapsed", || {
        !betty.run("rbac-sudo -nN true").succeeded()
    });
    betty.run("rbacctl run id").exits(126);
    betty
        .run("rbacctl assume-role admin")
        .exits(1)
        .warns("authenticate again");
    betty.run(&with_password("id -un")).prints("root");
    betty.run("rbac-sudo -k").ok();
    assert!(is_running());
    host.sh("rbacctl revoke betty").ok();
    assert!(!is_running());

    betty.run(&with_password("-v")).ok();
    eventually("the role is dropped", || {
        active(&betty.run(STATUS)).is_empty()
    });
    host.set_policy(&policy("0"));
    betty.run(&with_password("true")).ok();
    betty.run("rbac-sudo -n true").exits(1);
}

#[test]
fn ansible_and_rsync_work_through_rbac_sudo() {
    let host = Host::with_policy(&page("tests/sudo/policy.toml"));
    host.sh("rm /usr/bin/sudo").ok();
    host.write(
        "/root/inventory",
        "[all]\n\
         plain ansible_user=betty\n\
         piped ansible_user=betty ansible_pipelining=true\n\
         password ansible_user=carol ansible_become_password=carol-password\n\
         piped-password ansible_user=carol ansible_become_password=carol-password ansible_pipelining=true\n\
         no-password ansible_user=carol\n\
         [all:vars]\nansible_host=localhost\nansible_python_interpreter=/usr/bin/python3\n\
         ansible_ssh_args=\nansible_become_exe=rbac-sudo\n",
    );
    host.write(
        "/root/play.yml",
        "- hosts: all\n  gather_facts: false\n  become: true\n  tasks:\n\
         \x20   - shell: id -un >/tmp/{{ inventory_hostname }}.first\n\
         \x20   - shell: id -un >/tmp/{{ inventory_hostname }}.second\n      become_user: dave\n",
    );
    let play = |name: &str| {
        host.sh(&format!(
            "cd /root; LC_ALL=C.UTF-8 ANSIBLE_TIMEOUT=50 ansible-playbook -i inventory -l {name} play.yml </dev/null 2>&1 | cat"
        ))
    };
    for name in ["plain", "piped", "password", "piped-password"] {
        play(name).says("ok=2").says("failed=0");
        host.sh(&format!("cat /tmp/{name}.first /tmp/{name}.second"))
            .prints("root\ndave");
    }
    play("no-password").says("Missing sudo password");

    host.sh("mkdir /tmp/tree && seq 100000 >/tmp/tree/file && chown ledger /tmp/tree/file && chmod 600 /tmp/tree/file").ok();
    let rsync = "rsync -a --rsync-path='rbac-sudo rsync'";
    host.sh(&format!("{rsync} /tmp/tree/ betty@localhost:/root/copy"))
        .ok();
    host.sh(&format!("{rsync} betty@localhost:/root/copy/ /tmp/back"))
        .ok();
    host.sh("cmp /tmp/tree/file /tmp/back/file && stat -c '%U %a' /root/copy/file")
        .prints("ledger 600");
    host.sh(&format!("{rsync} /tmp/tree/ allison@localhost:/root/other"))
        .fails()
        .warns("is not allowed to execute");
}

#[test]
fn optional_package_puts_rbac_sudo_in_sudos_place() {
    let packages = repository("target/deb");
    assert!(packages.exists(), "there is no package; run `make deb`");
    let host = Host::bare();
    host.put(packages, "/src");
    host.sh("dpkg --install /src/*.deb && pam-auth-update --enable rbac")
        .ok();
    host.set_policy(&page("tests/sudo/policy.toml"));
    host.ssh("betty", "rbac-sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y /src/optional/rbac-sudo_*.deb").ok();
    host.sh("dpkg --status sudo").lacks("ok installed");
    host.ssh("betty", "sudo id -un").prints("root");
    host.ssh(
        "betty",
        "EDITOR='echo new >' sudoedit /etc/motd && cat /etc/motd",
    )
    .prints("new");
    host.sh("man sudo").says("rbac-sudo");
    host.sh("dpkg --remove rbac-sudo && ! test -L /usr/bin/sudo && test -x /usr/bin/rbac-sudo")
        .ok();
}
