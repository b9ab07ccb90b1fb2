//! Programs that use PAM only to check a password are no logins.

use rbac_tests::{Host, password};

const POLICY: &str = r#"
[role.reader]
groups = ["ledger-read"]
[user.betty]
roles = ["reader"]
default_roles = ["reader"]
"#;

#[test]
fn cupsd_gets_no_session_and_no_groups_and_survives_a_revocation() {
    let host = Host::with_policy(POLICY);
    host.sh("usermod -aG lpadmin betty && systemctl start cups.service")
        .ok();
    let cupsd = host.sh("systemctl show -P MainPID cups").number();
    let fetch = |password: &str| {
        let script = format!(
            "import base64, http.client\n\
             server = http.client.HTTPConnection('localhost', 631)\n\
             basic = 'Basic ' + base64.b64encode(b'betty:{password}').decode()\n\
             server.request('GET', '/admin/conf/cupsd.conf', headers={{'Authorization': basic}})\n\
             print(server.getresponse().status)"
        );
        host.sh_with_input("python3", script)
    };
    rbac_tests::eventually("cupsd listens", || fetch(&password("betty")).succeeded());
    fetch(&password("betty")).prints("200");
    fetch("wrong").prints("401");
    assert_eq!(host.sessions().len(), 0);
    assert_eq!(host.holders("ledger-read"), rbac_tests::NOBODY);
    host.sh("rbacctl deassign betty reader").ok();
    assert!(host.is_alive(cupsd));
}

#[test]
fn setcred_gives_groups_only_once_a_session_is_open() {
    let host = Host::with_policy(POLICY);
    // pam_exec does not run for setcred, so the account stack reports for the calling program.
    host.write_program(
        "/usr/local/bin/report",
        "#!/bin/sh\necho $(id -nG) $(rbacctl sessions --json | jq length)\n",
    );
    host.write(
        "/etc/pam.d/probe",
        "auth required pam_permit.so\nauth optional pam_rbac.so timeout=30\n\
         session optional pam_rbac.so timeout=30\n\
         account required pam_exec.so stdout /usr/local/bin/report\n",
    );
    let after = |steps: &str| host.sh(&format!("pamtester probe betty {steps} acct_mgmt"));
    for flag in ["ESTABLISH", "REINITIALIZE", "REFRESH"] {
        after(&format!("authenticate 'setcred(PAM_{flag}_CRED)'"))
            .ok()
            .says("root 0");
    }
    assert_eq!(host.log_with(&["event=login"]), [""; 0]);
    after("setcred open_session")
        .ok()
        .says("root ledger-read 1");
}
