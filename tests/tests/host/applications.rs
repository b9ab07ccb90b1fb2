//! The bus interface as other programs use it, and as docs/dbus.md describes it.

use std::collections::BTreeSet;

use rbac_tests::{Host, eventually};

use crate::manual::{blocks, page};

const PAGE: &str = "docs/dbus.md";
const CALL: &str = "busctl call org.rbacd.Rbac1 /org/rbacd/Rbac1 org.rbacd.Rbac1";

fn policy() -> String {
    blocks(PAGE, "toml").remove(1)
}

#[test]
fn the_page_lists_every_method_signal_and_error() {
    let host = Host::boot();
    host.add_program("bus-members");
    let members = host.sh_as("betty", "bus-members").text();
    let page = page(PAGE);
    let rows = page.lines().filter_map(|line| {
        let cells: Vec<_> = line
            .split('|')
            .map(|cell| cell.trim().trim_matches('`'))
            .collect();
        match cells.as_slice() {
            ["", method, returns, _, ""] if method.ends_with(')') => {
                Some(format!("{method} -> {returns}").trim().to_owned())
            }
            ["", signal, _, ""] if signal.ends_with(')') => Some((*signal).to_owned()),
            _ => None,
        }
    });
    let (rows, members): (BTreeSet<_>, BTreeSet<_>) =
        (rows.collect(), members.lines().map(str::to_owned).collect());
    let differences: Vec<_> = rows.symmetric_difference(&members).collect();
    assert!(
        members.contains("PolicyChanged()") && differences.is_empty(),
        "{differences:#?}"
    );

    let contract = crate::manual::page("common/src/bus/error.rs");
    let errors: Vec<_> = contract.split("\"org.rbacd.Rbac1.Error.").skip(1).collect();
    assert!(!errors.is_empty());
    for error in errors.iter().map(|rest| rest.split('"').next().unwrap()) {
        assert!(page.contains(&format!("| `{error}` |")), "{error}");
    }
}

#[test]
fn the_example_service_checks_its_callers() {
    let host = Host::with_policy(&policy());
    host.put("examples", "/src/examples");
    let [install, post] = blocks(PAGE, "sh").try_into().unwrap();
    host.sh(&format!("set -e; cd /src\n{install}")).ok();
    host.sh("ps -o user= -p $(busctl status org.example.Ledger | sed -n 's/^PID=//p')")
        .prints("ledger");

    let mut betty = host.login("betty");
    betty.run(&post).fails().warns("Access denied");
    betty.run("rbacctl assume-role bookkeeper").ok();
    betty.run(&post).ok();
    host.ssh("betty", &post).fails();
    host.sh_as("betty", &post).fails();
    betty
        .run("busctl call org.example.Ledger /org/example/Ledger org.example.Ledger Read")
        .prints(r#"as 1 "stamps -4.20""#);

    host.set_policy(&policy().replace(r#", "ledger"]"#, "]"));
    betty.run(&post).fails();
    host.expect_log(&["CheckCaller", "settings.checkers"]);
    host.set_policy(&policy());
    betty.run(&post).ok();
    betty.run("rbacctl drop-role bookkeeper").ok();
    betty.run(&post).fails();

    host.sh(&format!(
        "{CALL} CheckCaller ss org.example.Ledger ledger.post"
    ))
    .fails()
    .warns("unique name");
    host.sh(&format!("{CALL} CheckCaller ss :1.999999 ledger.post"))
        .fails()
        .warns("the caller has gone");
}

#[test]
fn a_socket_peer_and_a_process_are_judged_by_their_own_session() {
    let host = Host::with_policy(&policy());
    host.add_program("check-peer");
    let page = std::fs::read_to_string(rbac_tests::repository("docs/dbus.md")).unwrap();
    let mut blocks = page
        .split("```")
        .filter_map(|block| block.strip_prefix("xml\n"));
    let rule = blocks.find(|block| block.contains("CheckPeer")).unwrap();
    host.write("/etc/dbus-1/system.d/check-peer.conf", rule);
    host.sh("systemctl reload dbus").ok();
    host.sh("systemd-run --uid ledger --property Type=notify check-peer serve ledger.post")
        .ok();
    let mut betty = host.login("betty");
    let pid = betty.run("echo $$").number();
    let about = |user: &str| format!("{CALL} CheckProcess uss {pid} '{user}' ledger.post");

    betty.run("check-peer").prints("no");
    host.sh_as("ledger", &about("")).ok().says("false");
    betty.run("rbacctl assume-role bookkeeper").ok();
    betty.run("check-peer").prints("yes");
    host.ssh("betty", "check-peer").prints("no");
    host.sh_as("ledger", &about("")).ok().says("true");
    host.sh_as("ledger", &about("betty")).ok().says("true");
    host.sh_as("ledger", &about("carol")).ok().says("false");
    host.ssh("carol", &about(""))
        .fails()
        .warns("settings.checkers");
    betty.logout();
    host.sh(&about("")).ok().says("false").says("no process");
}

#[test]
fn changes_are_signalled_and_only_root_hears_who_asks_for_approval() {
    let policy = policy()
        + "[role.guarded]\napproval = { by = ['bookkeeper'] }\n[user.carol]\nroles = ['guarded']\n";
    let host = Host::with_policy(&policy);
    host.add_program("bus-members");
    let mut root = host.spawn("exec bus-members --listen");
    let mut dave = host.spawn("exec setpriv --reuid dave bus-members --listen");
    root.expect("listening");
    dave.expect("listening");

    let mut betty = host.login("betty");
    let session = betty.run("rbacctl status --json").json()["session"]["id"].clone();
    let changed = format!("SessionChanged {session}\n");
    dave.expect(&changed);
    // Each reload marks a place in the stream, so that an earlier signal cannot stand in for a later one.
    for command in ["assume-role", "drop-role", "assume-role"] {
        host.sh("echo >>/etc/rbac/policy.toml; rbacctl policy reload")
            .ok();
        dave.expect("PolicyChanged");
        betty.run(&format!("rbacctl {command} bookkeeper")).ok();
        dave.expect(&changed);
    }

    let carol = host.ssh_spawn("carol", "rbacctl assume-role guarded --reason audit");
    let mut request = serde_json::Value::Null;
    eventually("Carol waits", || {
        request = betty.run("rbacctl requests --json").json()[0]["id"].clone();
        !request.is_null()
    });
    root.expect(&format!(
        "ApprovalRequested {request} carol guarded audit\n"
    ));
    betty.run(&format!("rbacctl approve {request}")).ok();
    carol.finish().ok();
    dave.expect(&format!("ApprovalSettled {request} approved\n"));
    betty.logout();
    dave.expect(&changed);
    dave.finish().lacks("ApprovalRequested");
}

#[test]
fn one_users_requests_do_not_use_up_a_checkers_allowance() {
    let host = Host::with_policy(
        "settings.checkers = ['ledger']\nrole.r.actions = ['a']\nuser.carol = { roles = ['r'], default_roles = ['r'] }",
    );
    host.add_program("bus-calls");
    let (mut betty, mut carol) = (host.login("betty"), host.login("carol"));
    let question = |pid| format!("CheckProcess uss [{pid}, \"\", \"a\"]\n");
    let [flood, quiet] =
        [&mut betty, &mut carol].map(|login| question(login.run("echo $$").number()));
    let checker = "setpriv --reuid ledger --regid ledger --clear-groups bus-calls";
    let answers = host.sh_with_input(checker, (flood.repeat(20) + &quiet).repeat(300));
    answers.ok().says("CheckProcess Limit");
    assert_eq!(answers.stdout.matches("granted by r").count(), 300);
}
