//! Well-known failures of sudo, polkit and pam_group, tried against us. docs/security.md lists the tests for the rest.

use rbac_tests::{Host, repository};

use crate::observe::{FREEZE, THAW};

const POLICY: &str = r#"
[role.operator]
command = [
  { path = "/usr/bin/id", args = ["-u"], run_as = "ledger" },
  { path = "/usr/bin/whoami", run_as = "minus-one" },
  { path = "/usr/bin/printf", args = ["..."], run_as = "root" },
  { path = "/usr/bin/env", run_as = "root" },
  { path = "/usr/bin/python3", args = ["/usr/local/lib/type-ahead"], run_as = "ledger" },
]

[user.betty]
roles = ["operator"]
default_roles = ["operator"]
"#;

const CALL: &str = "busctl call org.rbacd.Rbac1 /org/rbacd/Rbac1 org.rbacd.Rbac1";

#[test]
fn odd_arguments_and_ids_gain_nothing() {
    let host = Host::with_policy(POLICY);
    host.sh("echo minus-one:x:4294967295:100::/:/bin/sh >>/etc/passwd")
        .ok();
    let mut betty = host.login("betty");
    for target in ["#-1", "#4294967295", "root", "0"] {
        betty
            .run(&format!("rbacctl run --as '{target}' id -u"))
            .exits(126);
    }
    betty.run("rbacctl run whoami").fails().lacks("root");
    betty
        .run(r"rbacctl run printf '%s|' 'a\' '' $'\xff' -- | od -An -c | tr -d ' \n'")
        .prints(r"a\||377|--|");
    betty
        .run(&format!("{CALL} Run aaysayas 0 '' 1 47 0"))
        .fails()
        .warns("name a command");
}

#[test]
fn the_callers_environment_and_mounts_do_not_reach_the_command() {
    let host = Host::with_policy(POLICY);
    let mut betty = host.login("betty");
    let poison = "LD_LIBRARY_PATH=/tmp BASH_ENV=/tmp/x GCONV_PATH=/tmp TZ=:/tmp/x LANG=/tmp/x LC_TIME=../x TERM=vt100";
    betty
        .run(&format!("{poison} rbacctl run env"))
        .ok()
        .says("TERM=vt100")
        .lacks("/tmp")
        .lacks("../x");
    let in_own_mounts = "mount --bind /usr/bin/false /usr/bin/id && ! id -u && rbacctl run id -u";
    betty
        .run(&format!(
            "unshare --map-root-user --mount sh -c '{in_own_mounts}'"
        ))
        .prints(&host.sh("id -u ledger").text());
}

#[test]
fn a_refusal_tells_nothing_of_folders_that_the_caller_cannot_read() {
    let host = Host::with_policy(POLICY);
    host.sh("mkdir /root/there && ln -s /usr/bin /root/link")
        .ok();
    let mut betty = host.login("betty");
    for path in [
        "there/id",
        "absent/id",
        "link/id",
        "there/../../usr/bin/id",
        "absent/../../usr/bin/id",
    ] {
        betty
            .run(&format!("rbacctl run /root/{path} -u"))
            .exits(126)
            .warns("no effective role");
    }
}

#[test]
fn a_command_cannot_type_into_its_callers_terminal() {
    let host = Host::with_policy(POLICY);
    let type_ahead = "import os\nprint(os.ttyname(0), os.ttyname(1), os.ttyname(2), os.popen('ps -o tty= -p $$').read())\n";
    host.write("/usr/local/lib/type-ahead", type_ahead);
    let mut betty = host.terminal("betty");
    let own = betty.run("tty").text();
    // TIOCSTI works only on a terminal that the process has.
    betty
        .run("rbacctl run python3 /usr/local/lib/type-ahead")
        .ok()
        .says("/dev/pts/")
        .lacks(own.trim_start_matches("/dev/"));
}

#[test]
fn a_caller_who_disconnects_in_mid_request_is_not_root() {
    let host = Host::with_policy(POLICY);
    host.write("/etc/rbac/policy.toml", "version = 1\n");
    host.sh(FREEZE).ok();
    for caller in ["betty", "root"] {
        host.sh_as(caller, &format!("{CALL} --timeout=1 Reload"))
            .fails();
    }
    host.sh(THAW).ok();
    rbac_tests::eventually("both are refused", || {
        host.log_with(&["event=refuse", "rule=no-credentials", "call=Reload"])
            .len()
            == 2
    });
    host.ssh("betty", "rbacctl run id -u").ok();
}

#[test]
fn nothing_installed_is_setuid_or_has_capabilities() {
    let stage = repository("target/stage");
    let host = Host::bare();
    host.put(&stage, "/opt/stage");
    host.sh(
        "test -x /opt/stage/usr/bin/rbacctl && find /opt/stage -perm /6000 && getcap -r /opt/stage",
    )
    .prints("");
}

#[test]
fn the_tests_that_the_security_page_names_exist() {
    let page = std::fs::read_to_string(repository("docs/security.md")).unwrap();
    let folders = [repository("tests/tests/host")];
    let files = folders
        .iter()
        .flat_map(|folder| std::fs::read_dir(folder).unwrap());
    let sources: String = files
        .filter_map(|file| std::fs::read_to_string(file.unwrap().path()).ok())
        .collect();
    let is_test = |word: &&str| word.matches('_').count() >= 4 && !word.contains(' ');
    let named: Vec<&str> = page.split('`').skip(1).step_by(2).filter(is_test).collect();
    assert!(named.len() > 20, "{named:?}");
    for name in named {
        assert!(
            sources.contains(&format!("fn {name}(")),
            "there is no test {name}"
        );
    }
}
