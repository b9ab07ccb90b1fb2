//! Reading what `rbacctl status` and the kernel say about a login, for the tests of logins and roles.

use rbac_tests::{Host, Output, eventually};
use serde_json::Value;

pub const STATUS: &str = "rbacctl status --json";
pub const FREEZE: &str = "systemctl kill --kill-who=main --signal=STOP rbacd";
pub const THAW: &str = "systemctl kill --kill-who=main --signal=CONT rbacd";

/// The active roles in the output of [`STATUS`], in order of name.
#[track_caller]
pub fn active(status: &Output) -> Vec<String> {
    let status = status.ok().json();
    let active = status["session"]["active"].as_array().into_iter().flatten();
    let name = |activation: &Value| activation["role"].as_str().map(str::to_owned);
    let mut roles: Vec<String> = active.filter_map(name).collect();
    roles.sort();
    roles
}

/// The session's id in the output of [`STATUS`].
#[track_caller]
pub fn session_id(status: &Output) -> String {
    status.ok().json()["session"]["id"].to_string()
}

/// Waits until exactly `count` processes have this command line.
#[track_caller]
pub fn await_processes(host: &Host, command: &str, count: usize) {
    eventually(&format!("{count} processes run `{command}`"), || {
        let found = host.sh(&format!("pgrep -xf '{command}'"));
        found.stdout.lines().count() == count
    });
}

/// Puts a line first in a service's PAM file.
#[track_caller]
pub fn prepend_pam(host: &Host, service: &str, line: &str) {
    host.sh(&format!("sed -i '1i {line}' /etc/pam.d/{service}"))
        .ok();
}

/// Has cron run a command as `user` now. Its output goes to `/tmp/cron-USER`, which appears when it is over.
#[track_caller]
pub fn start_cron_job(host: &Host, user: &str, command: &str) {
    let job = format!(
        "@reboot {user} ({command}) >/tmp/part-{user} 2>&1; mv /tmp/part-{user} /tmp/cron-{user}\n"
    );
    host.write("/etc/cron.d/job", job);
    host.sh("rm -f /run/crond.reboot && systemctl restart cron")
        .ok();
}

/// Runs a command through cron, and returns its output.
#[track_caller]
pub fn cron(host: &Host, user: &str, command: &str) -> Output {
    start_cron_job(host, user, command);
    host.sh(&format!("until test -e /tmp/cron-{user}; do sleep 0.05; done; cat /tmp/cron-{user} && rm /tmp/cron-{user}"))
}
