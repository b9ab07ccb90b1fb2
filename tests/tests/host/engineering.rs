//! From a real sudoers to a running policy, with sudo itself as the judge of what was allowed.

use rbac_tests::Host;

const RULES: &str = r#"
User_Alias CLERKS = %accounting, !carol
Runas_Alias BOOKS = ledger
Cmnd_Alias LOOK = /usr/bin/id "", /usr/bin/echo a\,b \*, \
                  /usr/bin/whoami
CLERKS ALL = (BOOKS) NOPASSWD: LOOK
carol  ALL = ALL, !/usr/bin/whoami
dave   ALL = NOPASSWD: /usr/bin/true, NOTAFTER=20200101000000Z /usr/bin/whoami
dave   elsewhere = ALL
erin   ALL = /usr/bin/echo /var/log/*
#include ../sudoers.more
"#;

#[test]
fn imported_access_is_what_sudo_allows_and_outlives_the_static_groups() {
    let host = Host::boot();
    host.write("/etc/sudoers.d/10-office", RULES);
    host.write("/etc/sudoers.more", "allison ALL = (ALL) !/bin/whoami\n");
    host.write("/etc/sudoers.d/old.bak", "erin ALL = ALL\n");
    host.sh("gpasswd -M betty,allison,carol accounting && gpasswd -a betty ledger-read")
        .ok();
    host.sh("chmod 440 /etc/sudoers.d/* /etc/sudoers.more && visudo -c")
        .ok();
    host.write("/etc/sudoers.d/20-open", "erin ALL = ALL\n");
    host.sh("chmod 666 /etc/sudoers.d/20-open").ok();

    let import = host.sh("rbacctl import -o /root/access.csv");
    import
        .ok()
        .warns("10-office:7: ALL (for carol): a role cannot keep the exception !/usr/bin/whoami");
    import
        .warns("notafter")
        .warns("other hosts")
        .warns("wildcards")
        .warns("20-open: every rule");
    let steps = host.sh("rbacctl import --json").json()["steps"].clone();
    host.sh("rbacctl mine /root/access.csv -o /etc/rbac/policy.toml --force")
        .ok()
        .says("optimal");
    host.sh("rbacctl policy reload").ok();

    for (user, target, command, by_sudo, by_role) in [
        ("betty", "ledger", "/usr/bin/id", true, true),
        ("betty", "ledger", "/usr/bin/id -u", false, false),
        ("betty", "ledger", "/usr/bin/echo a,b '*'", true, true),
        ("betty", "ledger", "/usr/bin/echo a,b c", false, false),
        ("betty", "ledger", "/usr/bin/whoami --version", true, true),
        ("allison", "ledger", "/usr/bin/id", true, true),
        ("allison", "ledger", "/usr/bin/whoami", false, false),
        ("carol", "ledger", "/usr/bin/id", false, false),
        ("carol", "root", "/usr/bin/whoami", false, false),
        ("carol", "root", "/usr/bin/true", true, false),
        ("dave", "root", "/usr/bin/true", true, true),
        ("dave", "root", "/usr/bin/whoami", false, false),
        ("erin", "root", "/usr/bin/true", false, false),
        ("erin", "root", "/usr/bin/echo /var/log/x", true, false),
    ] {
        let sudo = host.sh(&format!("sudo -l -U {user} -u {target} {command}"));
        assert_eq!(sudo.succeeded(), by_sudo, "sudo, {user}: {command}");
        host.ssh(user, &format!("rbacctl run {command}"))
            .exits(if by_role { 0 } else { 126 });
    }

    for step in steps.as_array().unwrap() {
        host.sh(step.as_str().unwrap()).ok();
    }
    host.sh("id -Gn betty").prints("betty");
    host.ssh("betty", "id -Gn")
        .says("accounting")
        .says("ledger-read");
    host.ssh("betty", "rbacctl run /usr/bin/whoami")
        .prints("ledger");
    host.sh_as("betty", "rbacctl import")
        .exits(1)
        .warns("--no-sudoers");
}

#[test]
fn a_long_search_shows_progress_and_ctrl_c_keeps_its_result() {
    // Everyone lacks one permission, so the lower bound stays below the fewest roles.
    let pairs = (0..20).flat_map(|u| {
        (0..20)
            .filter(move |&p| p != u)
            .map(move |p| format!("u{u},p{p}\n"))
    });
    let host = Host::installed();
    host.write(
        "/srv/access.csv",
        format!("user,permission\n{}", pairs.collect::<String>()),
    );
    let mut betty = host.terminal("betty");
    betty.start("rbacctl mine /srv/access.csv -o policy.toml --time-limit 1h");
    betty.expect("Ctrl-C keeps this result");
    betty.control('c');
    betty.finish().ok().says("before the interrupt");
    betty
        .run("rbacctl review matrix --policy policy.toml | sort | diff - <(sort /srv/access.csv)")
        .ok();
}

#[test]
fn mining_around_a_kept_policy_does_not_defeat_its_separation() {
    let keep = |kind: &str| {
        format!(
            "role.pay.actions = ['pay']\nrole.approve.actions = ['approve']\n\
             separation.four-eyes = {{ kind = '{kind}', roles = ['pay', 'approve'] }}\n"
        )
    };
    let host = Host::boot();
    host.write(
        "/root/access.csv",
        "user,permission\nbetty,pay\nbetty,approve\n",
    );
    let mine = "rbacctl mine /root/access.csv --keep /root/keep.toml -o /root/mined.toml";

    host.write("/root/keep.toml", keep("static"));
    host.sh(mine)
        .exits(1)
        .warns("user betty would gain the permissions of approve and pay")
        .warns("separation four-eyes (/root/keep.toml:3)");
    host.sh("test -e /root/mined.toml").fails();

    host.write("/root/keep.toml", keep("dynamic"));
    host.sh(mine).ok();
    host.set_policy(&host.read("/root/mined.toml"));
    let mut betty = host.terminal("betty");
    betty.run("rbacctl assume-role pay").ok();
    betty.run("rbacctl check pay").ok();
    betty.run("rbacctl check approve").exits(1);
    betty
        .run("rbacctl assume-role approve")
        .exits(1)
        .says("four-eyes");
}
