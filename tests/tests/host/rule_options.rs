//! The keys of a command rule that sudo's rules need: any target, a group, `env`, `noexec`, `glob`.

use rbac_tests::{Host, eventually};

fn policy(rules: &[&str]) -> String {
    let rules: Vec<String> = rules.iter().map(|rule| format!("{{ {rule} }}")).collect();
    format!(
        "[role.tools]\ncommand = [{}]\n[user.betty]\nroles = ['tools']\ndefault_roles = ['tools']",
        rules.join(", ")
    )
}

#[test]
fn rule_gives_its_user_group_and_variables() {
    let host = Host::with_policy(&policy(&[
        "path = '/usr/bin/whoami', run_as = '*'",
        "path = '/usr/bin/id', args = ['...'], run_as = 'ledger', run_as_group = 'accounting'",
        "path = '/usr/bin/dash', args = ['...'], run_as_group = 'accounting'",
        "path = '/usr/bin/true', run_as_group = 'missing'",
        "path = '/usr/bin/env', run_as = 'root', env = ['KEEP_*', 'PATH', 'RBAC_*', '*']",
        "path = '/usr/bin/echo', args = ['wlan[0-9]', '**', '...'], glob = true, run_as = 'root'",
    ]));
    let mut betty = host.login("betty");
    betty.run("rbacctl run whoami").prints("root");
    betty.run("rbacctl run --as carol whoami").prints("carol");
    betty
        .run("rbacctl run --as nemo whoami")
        .exits(126)
        .warns("no user nemo");
    betty.run("rbacctl run id -Gn").prints("accounting ledger");
    betty.run("rbacctl run --as root id").exits(126);
    betty
        .run("rbacctl run true")
        .exits(126)
        .warns("no group missing");
    betty
        .run("rbacctl run dash -c 'id -un; id -gn; cp /usr/bin/cat cat && chmod g+s cat'")
        .fails()
        .says("betty\naccounting")
        .warns("Operation not permitted");
    betty
        .run("KEEP_A='a b' KEEP_F='() { :; }' OTHER=1 RBAC_USER=root PATH=/own:$PATH rbacctl run env")
        .says("KEEP_A=a b")
        .says("RBAC_USER=betty")
        .lacks("KEEP_F")
        .lacks("OTHER")
        .lacks("/own");
    betty
        .run("rbacctl run echo wlan0 -x y")
        .prints("wlan0 -x y");
    betty.run("rbacctl run echo wlan0").exits(126);
    betty.run("rbacctl run echo wlanx up").exits(126);
}

#[test]
fn noexec_program_runs_but_executes_no_other() {
    let host = Host::with_policy(&policy(&[
        "path = '/usr/bin/python3', args = ['...'], run_as = '*', noexec = true",
        "path = '/usr/local/bin/script', run_as = 'root', noexec = true",
    ]));
    host.write_program("/usr/local/bin/script", "#!/bin/sh\necho started\nid\n");
    let mut betty = host.login("betty");
    betty
        .run("rbacctl check command:/usr/local/bin/script")
        .prints("yes");
    betty
        .run("rbacctl run script")
        .exits(126)
        .says("started")
        .warns("id: Permission denied");
    // Python executes a path with execve, and a descriptor with execveat.
    for program in ["\"/usr/bin/id\"", "os.open(\"/usr/bin/id\", 0)"] {
        for user in ["root", "ledger"] {
            let code = format!("import os; os.execve({program}, [\"id\"], {{}})");
            betty
                .run(&format!("rbacctl run --as {user} python3 -c '{code}'"))
                .exits(1)
                .warns("PermissionError");
        }
    }
}

#[test]
fn reload_ends_a_command_only_if_its_rule_no_longer_gives_what_it_has() {
    let rule = |keys: &str| policy(&[&format!("path = '/usr/bin/sleep', args = ['*'], {keys}")]);
    let first = rule("run_as = '*', run_as_group = 'accounting'");
    let host = Host::with_policy(&first);
    let mut betty = host.login("betty");
    let is_running = || host.sh("pgrep -u ledger -x sleep").succeeded();
    for (keys, goes_on) in [
        ("run_as = '*'", false),
        ("run_as = 'root', run_as_group = 'accounting'", false),
        (
            "run_as = '*', run_as_group = 'accounting', noexec = true",
            false,
        ),
        ("run_as = 'ledger', run_as_group = '*'", true),
    ] {
        host.set_policy(&first);
        betty.background("rbacctl run --as ledger sleep 600");
        eventually("the command runs", is_running);
        host.set_policy(&rule(keys));
        assert_eq!(is_running(), goes_on, "{keys}");
    }
}

#[test]
fn run_says_on_a_terminal_which_of_several_targets_it_picked() {
    let host = Host::with_policy(&policy(&[
        "path = '/usr/bin/whoami', run_as = 'ledger'",
        "path = '*', run_as = 'root'",
    ]));
    let mut betty = host.terminal("betty");
    betty
        .run("rbacctl run whoami")
        .says("running as ledger; your roles also allow root");
    betty.run("rbacctl run --as root whoami").prints("root");
    betty.run("rbacctl run id").ok().lacks("running as");
    assert_eq!(
        host.ssh("betty", "rbacctl run whoami 2>&1").text(),
        "ledger"
    );
}
