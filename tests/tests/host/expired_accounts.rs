//! An account that has expired or is disabled gets no role and no command, as under sudo.

use rbac_tests::{Host, Login, eventually, password};

use crate::observe::{STATUS, active};

const SUDO: &str = "sudo -n id -un";
const RUN: &str = "rbacctl run id -un";

fn host(refresh: &str) -> Host {
    let host = Host::with_policy(&format!(
        "[settings]\ndirectory_refresh = '{refresh}'\n\
         [role.operator]\ncommand = [{{ path = '/usr/bin/id', args = ['-un'], run_as = 'root' }}]\n\
         [role.clerk]\ngroups = ['accounting']\n\
         [role.vault]\nreauthenticate = true\n\
         [user.erin]\nroles = ['operator', 'clerk', 'vault']\ndefault_roles = ['operator']\n\
         [user.alice]\nroles = ['operator', 'clerk']\ndefault_roles = ['operator']\n\
         [user.root]\nroles = ['operator']\ndefault_roles = ['operator']\n"
    ));
    host.write("/etc/sudoers.d/all", "ALL ALL=(root) NOPASSWD: ALL\n");
    host
}

#[track_caller]
fn is_refused_as_by_sudo(login: &mut Login<'_>, why: &str) {
    login.run(SUDO).fails();
    login.run(RUN).exits(126).warns(why);
    login.run("rbacctl assume-role clerk").exits(1).warns(why);
    login
        .run("rbacctl assume-role operator -- id")
        .exits(126)
        .warns(why);
}

/// The pid of a process that holds `clerk`.
fn start_work(login: &mut Login<'_>) -> u64 {
    let job = "rbacctl assume-role clerk -- sh -c 'echo $$; exec sleep 1000'";
    login.run(&format!("head -n 1 <({job} 2>&-)")).number()
}

#[test]
fn expiry_refuses_at_once_and_a_locked_or_aged_password_does_not() {
    let host = host("45s");
    let (mut erin, mut root) = (host.login("erin"), host.login("root"));
    for harmless in ["passwd -l erin", "chage -d 0 erin"] {
        host.sh(harmless).ok();
        erin.run(SUDO).prints("root");
        erin.run(RUN).prints("root");
        erin.run("rbacctl assume-role clerk -- true").ok();
    }
    host.sh("chage -d 20000 erin && usermod -e 1 erin").ok();
    is_refused_as_by_sudo(&mut erin, "Your account has expired");
    host.expect_log(&["event=refuse user=erin", "rule=account"]);
    // sudo checks its caller's account, and not its target's.
    assert!(active(&host.sh(&format!("sudo -u erin {STATUS}"))).is_empty());
    host.sh("usermod -e '' erin").ok();
    erin.run(RUN).prints("root");

    // Without Debian's pam_deny behind it, pam_unix has a code of its own for an inactive account.
    host.write("/etc/pam.d/rbacd", "account required pam_unix.so\n");
    host.sh("chage -d 1 -M 1 -I 1 erin").ok();
    erin.run(RUN).exits(126).warns("expired");

    host.write("/etc/pam.d/rbacd", "account required pam_deny.so\n");
    erin.run(RUN).exits(126).warns("/etc/pam.d/rbacd");
    root.run(RUN).prints("root");
}

#[test]
fn live_roles_end_when_the_account_is_refused_but_not_when_pam_cannot_tell() {
    let host = host("1s");
    let mut erin = host.login("erin");
    let work = start_work(&mut erin);
    let stack = host.read("/etc/pam.d/rbacd");
    host.write(
        "/etc/pam.d/rbacd",
        "account optional pam_exec.so /usr/bin/mktemp /tmp/asked.XXXXXX\n\
         account required pam_debug.so acct=authinfo_unavail\n",
    );
    erin.run(RUN).exits(126).warns("could not check");
    eventually("three refreshes have asked", || {
        host.sh("ls /tmp/asked.* | wc -l").number() > 3
    });
    assert!(host.is_alive(work));

    host.write("/etc/pam.d/rbacd", stack);
    host.sh("usermod -e 1 erin").ok();
    eventually("her role process ends", || !host.is_alive(work));
    assert!(active(&erin.run(STATUS)).is_empty());
    host.expect_log(&["event=drop user=erin", "role=clerk rule=account"]);
}

#[test]
fn an_account_that_sssd_denies_counts_and_an_outage_of_sssd_does_not() {
    let host = host("1s");
    host.put("tests/fleet/set-up", "/usr/local/bin/set-up");
    host.sh(
        "set-up 'files sss' 'access_provider = simple' 'simple_allow_groups = dba' \
         && sed -i 's/^services = nss/&, pam/' /etc/sssd/sssd.conf && systemctl restart sssd \
         && sed -i -E 's/^shadow:.*/& sss/' /etc/nsswitch.conf \
         && sed -i 1d /etc/pam.d/common-account && pam-auth-update --force --enable sss",
    )
    .ok();
    let mut alice = host.login("alice");
    let work = start_work(&mut alice);
    host.sh("systemctl stop sssd").ok();
    host.expect_log(&["event=lookup-failed user=alice"]);
    host.sh("systemctl start sssd").ok();
    eventually("SSSD answers again", || alice.run(RUN).succeeded());
    assert!(host.is_alive(work));

    host.sh_with_input(
        "ldapmodify -x -H ldap://127.0.0.1 -D cn=admin,dc=corp,dc=example -w admin-password",
        "dn: cn=dba,dc=corp,dc=example\nchangetype: modify\ndelete: memberUid\nmemberUid: alice\n",
    )
    .ok();
    eventually("her role process ends", || !host.is_alive(work));
    alice.run(SUDO).fails();
    alice
        .run("rbacctl assume-role clerk")
        .exits(1)
        .warns("refuses alice");
}

#[test]
fn right_password_passes_pam_access_and_never_counts_as_a_guess() {
    let host = host("45s");
    host.write(
        "/etc/security/access.conf",
        "+:root:ALL\n+:erin:127.0.0.1 ::1 systemd-user\n-:ALL:ALL\n",
    );
    host.sh("echo 'account required pam_access.so' >>/etc/pam.d/common-account")
        .ok();
    let mut erin = host.terminal("erin");
    let mut attempt = || {
        erin.start("rbacctl assume-role vault -- true");
        erin.answer("Password: ", &password("erin"));
        erin.finish()
    };
    attempt().ok();
    host.sh("chage -d 0 erin").ok();
    for _ in 0..5 {
        attempt()
            .exits(126)
            .says("your password has expired")
            .says("`passwd`")
            .lacks("try again");
    }
    host.sh("chage -d 20000 erin").ok();
    attempt().ok();
    erin.run("systemd-run --user --quiet --wait rbacctl assume-role clerk")
        .ok();

    // A console login has no remote host, so pam_access goes by its terminal.
    let mut console = host.terminal_running(
        "printf '%s\\n' \"+:erin:$(tty | cut -c6-) $(tty)\" -:ALL:ALL >/etc/security/access.conf; exec login -f erin",
    );
    console.prompt();
    console.start("rbacctl assume-role vault -- true");
    console.answer("Password: ", &password("erin"));
    console.finish().ok();
}
