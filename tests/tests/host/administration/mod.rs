//! Changing the policy, as root and as a delegate, through the real commands.

mod changes;
mod delegation;
mod editing;
mod faults;
mod planning;

use rbac_tests::{Host, Login};

const MAIN: &str = "/etc/rbac/policy.toml";

/// Carol is the delegate.
const POLICY: &str = r#"# The accounts office.
version = 1

[role.trainee]
groups = ["ledger-read"]
actions = ["ledger.read"]

[role.bookkeeper]
contains = ["trainee"]
groups = ["ledger-write"]

[role.controller]
contains = ["approver"]

[role.approver]
[role.auditor]

[admin_role.personnel]
can_assign = ["trainee", "bookkeeper", "controller"]
can_grant = { trainee = ["action:ledger.*"], approver = ["action:ledger.*"] }
can_revoke = ["bookkeeper"]

[admin_role.reviewer]
can_review = true

[separation.own-books]
kind = "static"
roles = ["bookkeeper", "auditor"]

[group.accounting]
roles = ["auditor"]

[user.betty]
roles = ["bookkeeper"]  # since March

[user.carol]
roles = ["personnel", "reviewer"]
"#;

/// A login with `role` active.
fn acting<'h>(host: &'h Host, user: &str, role: &str) -> Login<'h> {
    let mut login = host.login(user);
    login.run(&format!("rbacctl assume-role {role}")).ok();
    login
}

/// Starts a process that holds the groups of `role`, and returns its pid.
fn sleeper(login: &mut Login, role: &str) -> u64 {
    login.run("mkfifo pid").ok();
    login.background(&format!(
        "rbacctl assume-role {role} -- sh -c 'echo $$ >pid; exec sleep 600'"
    ));
    login.run("cat pid; rm pid").number()
}
