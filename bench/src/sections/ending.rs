//! Ending a role that live processes hold: an interactive bash on a terminal, and a job of its own.

use rbac_tests::{Host, Terminal};

use crate::policies::SMALL;
use crate::race::{self, Samples, race};
use crate::table::{Row, Unit};

const ROUNDS: usize = 7;

/// The command that times `ending`, and fails unless the shell and a job that it starts now are gone
/// by the time that returns.
fn time_ending(shell: &mut Terminal, ending: &str) -> String {
    shell.run("id -nG").says("ledger-write");
    shell.run("sleep 1000 &").ok();
    let pids = shell.run("echo $$ $!").ok().text();
    race(1, &[&format!("{ending} && gone {pids}")])
}

/// Has betty open a role shell, and gives the command that times dropping it from another login.
pub fn open_role_shell(terminal: &mut Terminal) -> String {
    let session = terminal
        .run("rbacctl status --json | jq -M .session.id")
        .number();
    terminal.run("rbacctl assume-role bookkeeper").ok();
    time_ending(
        terminal,
        &format!("rbacctl drop-role bookkeeper --session {session}"),
    )
}

fn by_root(host: &Host, policy: &str, is_standing: bool, ending: &str) -> f64 {
    let mut samples = Samples::new();
    for _ in 0..ROUNDS {
        host.set_policy(policy);
        let mut terminal = host.terminal("betty");
        if !is_standing {
            terminal.run("rbacctl assume-role bookkeeper").ok();
        }
        let timed = time_ending(&mut terminal, ending);
        // Writing the file changes nothing until the policy is reloaded.
        host.write(
            "/etc/rbac/policy.toml",
            "[role.bookkeeper]\ngroups = ['ledger-write']",
        );
        samples.add(host.sh(&timed));
    }
    let [time] = samples.medians();
    time
}

pub fn measure() -> Vec<Row> {
    let host = race::host(SMALL);
    let (mut terminal, mut other) = (host.terminal("betty"), host.login("betty"));
    let mut samples = Samples::new();
    for _ in 0..ROUNDS {
        samples.add(other.run(&open_role_shell(&mut terminal)));
        terminal.prompt();
    }
    let [dropping] = samples.medians();
    let standing = SMALL.replace(
        "default_roles = ['reader']",
        "default_roles = ['bookkeeper']",
    );
    let (revoke, reload) = ("rbacctl revoke betty bookkeeper", "rbacctl policy reload");
    let times = [
        ("Ending a role shell with `drop-role`", dropping),
        (
            "The same with `revoke`",
            by_root(&host, SMALL, false, revoke),
        ),
        (
            "The same with `policy reload`",
            by_root(&host, SMALL, false, reload),
        ),
        (
            "Ending a login's standing group with `revoke`",
            by_root(&host, &standing, true, revoke),
        ),
        (
            "The same with `policy reload`",
            by_root(&host, &standing, true, reload),
        ),
    ];
    times
        .map(|(work, time)| Row::absolute(work, time, 0.1, Unit::Seconds))
        .into()
}
