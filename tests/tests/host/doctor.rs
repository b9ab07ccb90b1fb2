//! `rbacctl doctor` on a good host, and on one broken in each way that it knows.

use rbac_tests::Host;

const DOCTOR: &str = "rbacctl doctor";

/// Damages `file` with `command`, expects a problem that says `expected`, and puts the file back.
#[track_caller]
fn finds(host: &Host, file: &str, command: &str, expected: &str) {
    host.sh(&format!("cp -a {file} /root/saved && {command} {file}"))
        .ok();
    let report = host.sh(DOCTOR);
    report.exits(1).says(expected);
    host.sh(&format!("mv /root/saved {file} && {DOCTOR}")).ok();
}

#[test]
fn doctor_leads_from_an_install_to_a_working_host() {
    let host = Host::installed();
    host.sh(DOCTOR)
        .exits(1)
        .says("systemctl enable --now rbacd")
        .says("sshd has no auth or session line")
        .says("pam-auth-update --enable rbac");
    host.sh("systemctl enable --now rbacd && pam-auth-update --enable rbac")
        .ok();
    host.sh(DOCTOR)
        .ok()
        .says("No problems.")
        .says("ok      policy");
    assert_eq!(host.sh(&format!("{DOCTOR} --json")).json()["problems"], 0);
    host.sh("chmod 700 /etc/rbac").ok();
    host.ssh("betty", DOCTOR).ok().says("you may not read it");
}

#[test]
fn doctor_finds_each_broken_pam_stack() {
    let host = Host::boot();
    for (file, edit, expected) in [
        (
            "common-auth",
            "1i auth sufficient pam_unix.so",
            "common-auth:1: `sufficient pam_unix.so` skips pam_rbac",
        ),
        (
            "login",
            "1i session [success=done default=ignore] pam_permit.so",
            "login:1: `[success=done",
        ),
        ("sshd", "/pam_loginuid/d", "sshd does not run pam_loginuid"),
        ("cron", "/common-session/d", "cron has no session line"),
        (
            "sudo",
            "1i account optional pam_rbac.so require_role=x",
            "discards the refusals",
        ),
        (
            "sshd",
            "$a account required pam_rbac.so",
            "password has expired",
        ),
    ] {
        finds(
            &host,
            &format!("/etc/pam.d/{file}"),
            &format!("sed -i '{edit}'"),
            expected,
        );
    }
}

#[test]
fn doctor_agrees_with_what_su_and_sudo_really_give() {
    let host = Host::with_policy(
        "[role.clerk]\ngroups = ['accounting']\n[user.betty]\nroles = ['clerk']\ndefault_roles = ['clerk']\n",
    );
    let switches = [
        "su betty -c id",
        "su - betty -c id",
        "sudo -u betty id",
        "sudo -i -u betty id",
    ];
    for edit in ["true", "sed -i /pam_rbac/d /etc/pam.d/common-auth"] {
        host.sh(edit).ok();
        for switch in switches {
            host.sh(switch).ok().says("accounting");
        }
        host.sh(DOCTOR).lacks("pam_rootok").lacks("pam: su");
    }
    host.sh("sed -i /pam_rbac/d /etc/pam.d/common-session*")
        .ok();
    for switch in switches {
        host.sh(switch).ok().lacks("accounting");
    }
    host.sh(DOCTOR)
        .says("su has no session line")
        .says("sudo has no session line");
}

#[test]
fn doctor_asks_for_a_gpo_mapping_under_sssd_with_active_directory() {
    let host = Host::boot();
    host.write(
        "/etc/sssd/sssd.conf",
        "[domain/corp.example]\nid_provider = ad\naccess_provider = ad\n",
    );
    // Until PAM uses SSSD, its settings do not matter.
    host.sh(&format!("chmod 600 /etc/sssd/sssd.conf && {DOCTOR}"))
        .ok();
    host.sh("pam-auth-update --enable sss").ok();
    host.sh(DOCTOR)
        .exits(1)
        .says("add `ad_gpo_map_permit = +rbacd` to [domain/corp.example]");
    host.sh_as("betty", DOCTOR)
        .ok()
        .says("sssd.conf was not checked");
    host.write(
        "/etc/sssd/conf.d/rbac.conf",
        "[domain/corp.example]\nad_gpo_map_permit = +rbacd\n",
    );
    host.sh(DOCTOR).ok().lacks("ad_gpo_map_permit");
}

#[test]
fn doctor_finds_each_broken_file() {
    let host = Host::boot();
    let module = host.sh("ls /usr/lib/*/security/pam_rbac.so").text();
    for (file, command, expected) in [
        (
            "/usr/bin/rbacctl",
            "chmod u+s",
            "chmod ug-s /usr/bin/rbacctl",
        ),
        (
            "/usr/sbin/rbacd",
            "chown betty",
            "chown -h root /usr/sbin/rbacd",
        ),
        (&module, "chmod o+w", "chmod go-w"),
        (&module, "rm", "pam_rbac.so is not installed"),
        (
            "/etc/rbac/policy.toml",
            "chmod g+w",
            "chmod go-w /etc/rbac/policy.toml",
        ),
        (
            "/etc/rbac/policy.toml",
            "echo '[rol.a]' >",
            "policy.toml:1:2",
        ),
        (
            "/usr/share/dbus-1/system-services/org.rbacd.Rbac1.service",
            "rm",
            "activation file",
        ),
    ] {
        finds(&host, file, command, expected);
    }
    host.sh(&format!(
        "rm /usr/share/dbus-1/system.d/org.rbacd.Rbac1.conf && {DOCTOR}"
    ))
    .exits(1)
    .says("the bus's policy file");
}

#[test]
fn doctor_finds_a_refused_policy_a_stopped_daemon_and_no_cgroup2() {
    let host = Host::boot();
    host.try_policy("[rol.a]").exits(1);
    host.write("/etc/rbac/policy.toml", "[role.a]");
    host.sh(DOCTOR)
        .exits(1)
        .says("was NOT loaded")
        .says("is not the one in force");
    host.sh(&format!("rbacctl policy reload && {DOCTOR}")).ok();
    host.sh(&format!(
        "unshare --mount sh -c 'umount --lazy --all --types cgroup2; {DOCTOR}'"
    ))
    .exits(1)
    .says("cgroup2 is not mounted");
    host.sh(&format!("systemctl mask --runtime --now rbacd && {DOCTOR}"))
        .exits(1)
        .says("problem daemon: ");
}
