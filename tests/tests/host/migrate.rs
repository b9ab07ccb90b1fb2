//! `rbacctl migrate` on a real host, with sudo itself as the judge.

use rbac_tests::{Host, password};

use crate::manual::blocks;

const RULES: &str = r#"
Defaults:dave env_keep += "TZ"
dave     ALL = (ledger) NOPASSWD: /usr/bin/whoami, /usr/bin/echo wlan[0-9] up
dave     ALL = (root) NOPASSWD: /usr/bin/ls /run/x/*, /usr/bin/printf conf *, /usr/bin/seq ^-w [0-9]+$
erin     ALL = (ledger : accounting) /usr/bin/id, (root) NOEXEC: /usr/bin/more, sudoedit /etc/mo*
erin     ALL = NOTAFTER=20200101000000Z /usr/bin/true
erin     elsewhere = NOPASSWD: ALL
carol    ALL = (ALL, !root) NOPASSWD: /usr/bin/sha*sum, !/usr/bin/sha1sum
www-data ALL = (ALL) NOPASSWD: /usr/bin/uptime ""
"#;

fn host_with(rules: &str) -> Host {
    let host = Host::boot();
    host.write("/etc/sudoers.d/office", rules);
    host.sh("chmod 440 /etc/sudoers.d/office && visudo -c").ok();
    host
}

#[test]
fn the_documented_steps_keep_access_and_passwords_when_followed_twice() {
    let host =
        host_with("dave ALL = (ledger) NOPASSWD: /usr/bin/whoami\ndave ALL = (root) /usr/bin/id\n");
    host.sh("gpasswd -M betty,erin sudo && passwd -l erin && gpasswd -M betty,dave ledger-read")
        .ok();
    let steps = blocks("docs/role-engineering.md", "sh").remove(0);
    let mut written = Vec::new();
    for round in 0..2 {
        let output = host.sh(&format!("set -e; cd /root\n{steps}"));
        output.ok().says(" 0 differences");
        let printed = output.stdout.lines().map(str::trim);
        let removals: Vec<_> = printed
            .filter(|line| line.starts_with("gpasswd "))
            .collect();
        assert_eq!(removals.len(), [2, 0][round]);
        host.sh(&removals.join(" && ")).ok();
        written.push(host.read("/etc/rbac/policy.d/migrated.toml"));

        host.sh("id -Gn betty").prints("betty sudo");
        let login = host.ssh("betty", "id -Gn");
        assert_eq!(login.ok().says("ledger-read").stderr, "");
        host.ssh("dave", "rbacctl run whoami").prints("ledger");
        for user in ["betty", "dave", "erin"] {
            host.ssh(user, "rbacctl run id").exits(126);
        }
    }
    assert_eq!(written[0], written[1]);

    let mut dave = host.terminal("dave");
    dave.start("rbacctl assume-role sudo-id --no-shell");
    dave.answer("Password: ", &password("dave"));
    dave.finish().ok();
    dave.run("rbacctl run id -un").prints("root");

    // Erin's password is locked, so sudo never let her in, and the group's role does not either.
    for (user, is_let_in) in [("betty", true), ("erin", false)] {
        let mut terminal = host.terminal(user);
        terminal.start("rbacctl assume-role sudo-any-command --no-shell");
        terminal.answer("Password: ", &password(user));
        assert_eq!(terminal.finish().succeeded(), is_let_in, "{user}");
        let check = terminal.run("rbacctl check 'command:run_as=root /usr/bin/id'");
        assert_eq!(check.succeeded(), is_let_in, "{user}");
    }

    host.sh("SUDO_FORCE_REMOVE=yes dpkg --purge --force-depends sudo")
        .ok();
    host.sh(&format!("set -e; cd /root\n{steps}"))
        .ok()
        .says("sudo is not installed");
    assert_eq!(host.read("/etc/rbac/policy.d/migrated.toml"), written[0]);
    host.ssh("dave", "rbacctl run whoami").prints("ledger");

    // The same people type what they did under sudo, and get the same answers.
    host.ssh("dave", "rbac-sudo -n -u ledger whoami")
        .prints("ledger");
    host.ssh("dave", "rbac-sudo -n whoami").exits(1);
    let with_password = |user: &str, command: &str| {
        let line = format!("echo {} | rbac-sudo -k -S {command}", password(user));
        host.ssh(user, &line)
    };
    with_password("dave", "id -un").prints("root");
    with_password("betty", "-u carol id -un").prints("carol");
    with_password("erin", "id -un").exits(1);
}

#[test]
fn verify_lists_just_what_was_narrowed_and_what_installed_roles_add() {
    let host = host_with(RULES);
    let verify = "rbacctl migrate --verify -o /root/migrated.toml";
    let report = host.sh(&format!("{verify} --json")).ok().json();
    assert_eq!(report["service_accounts"][0], "www-data");
    let verification = &report["verification"];
    let differences = verification["differences"].as_array().unwrap().iter();
    let lost: Vec<_> = differences
        .map(|one| format!("{} {}", one["kind"], one["command"]).replace('"', ""))
        .collect();
    assert_eq!(
        lost,
        [
            "sudo_allows [/usr/bin/ls,/run/x/../x]",
            "sudo_allows [/usr/bin/ls,/run/x/x,extra]",
            "sudo_allows [/usr/bin/ls,/run/x/x,y]",
        ]
    );
    assert!(verification["allowed_by_both"].as_u64().unwrap() >= 30);
    assert_eq!(verification["not_asked"][0], "sudoedit");

    host.set_policy("role.old.command = [{ path = '/usr/bin/true', run_as = 'root' }, { path = '/usr/bin/more', run_as = 'root' }]\nuser.erin.roles = ['old']");
    host.sh(verify)
        .ok()
        .says("dave as root: /usr/bin/ls /run/x/../x: only sudo allows it")
        .says("erin as root: /usr/bin/true: only the installed role old allows it")
        .says("erin as root: /usr/bin/more: sudo asks for a password, and the installed role old does not");
}

#[test]
fn verify_writes_nothing_if_sudo_refuses_what_a_new_role_allows() {
    // sudo is pointed at other rules than the ones that migrate reads.
    let host = host_with("dave ALL = NOPASSWD: /usr/bin/id\n");
    host.write("/etc/other-rules", "root ALL = (ALL) ALL\n");
    host.write("/etc/sudo.conf", "Plugin sudoers_policy sudoers.so sudoers_file=/etc/other-rules\nPlugin sudoers_audit sudoers.so sudoers_file=/etc/other-rules\n");
    host.sh("rbacctl migrate --verify -o /root/migrated.toml")
        .exits(1)
        .says("dave as root: /usr/bin/id: only the new role nopasswd-id allows it");
    host.sh("test -e /root/migrated.toml").fails();
}

#[test]
fn limits_outside_sudoers_stop_it_and_other_users_of_groups_are_named() {
    let host = Host::boot();
    let migrate = "rbacctl migrate -o /root/migrated.toml";
    host.sh("echo 'account required pam_access.so' >> /etc/pam.d/sudo; echo 'sudoers: files sss' >> /etc/nsswitch.conf").ok();
    host.sh(migrate)
        .exits(1)
        .warns("`sudoers: sss`")
        .warns("--local-rules-only");
    let migrate = format!("{migrate} --local-rules-only");
    host.sh(&migrate)
        .exits(1)
        .warns("has `account required pam_access.so`");
    host.sh("test -e /root/migrated.toml").fails();

    host.sh("gpasswd -a betty accounting && gpasswd -a betty ledger-read")
        .ok();
    host.write(
        "/etc/ssh/sshd_config.d/groups.conf",
        "AllowGroups accounting\n",
    );
    host.write(
        "/etc/systemd/system/report.service",
        "[Service]\nUser=betty\n",
    );
    host.sh(&format!("{migrate} --ignore-pam"))
        .ok()
        .says("accounting: /etc/ssh/sshd_config.d/groups.conf:1 looks its members up by name")
        .lacks("gpasswd -d betty accounting")
        .says("gpasswd -d betty ledger-read")
        .says("systemd --user of betty")
        .says("report.service runs as betty and loses ledger-read");
}

#[test]
fn import_and_mine_keep_the_password_of_the_sudo_group() {
    let host = Host::boot();
    host.sh("gpasswd -a betty sudo && gpasswd -a betty ledger-read")
        .ok();
    host.sh("cd /root && rbacctl import -o access.csv && rbacctl mine access.csv -o mined.toml")
        .ok();
    host.set_policy(&host.read("/root/mined.toml"));
    host.sh("gpasswd -d betty ledger-read").ok();
    let mut betty = host.terminal("betty");
    betty.run("id -Gn").says("ledger-read");
    betty.run("rbacctl run id").exits(126);
    betty.start("rbacctl assume-role sudo-any-command-root --no-shell");
    betty.answer("Password: ", &password("betty"));
    betty.finish().ok();
    betty.run("rbacctl run id -un").prints("root");
}
