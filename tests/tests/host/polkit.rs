//! Roles grant polkit actions, with the real polkitd, systemd and nginx.

use rbac_tests::{Host, eventually};

use crate::manual::blocks;

const RESTART: &str = "systemctl --no-ask-password restart nginx";
const REFUSED: &str = "Interactive authentication required";

fn host() -> Host {
    let more = r#"
[role.web-shell]
contains = ["web-operator"]
groups = ["accounting"]
[role.restarter]
actions = ["systemd.restart.*"]
[role.timekeeper]
actions = ["polkit.org.freedesktop.timedate1.set-timezone"]
[user.carol]
roles = ["web-shell", "restarter", "timekeeper"]
"#;
    let host = Host::with_policy(&(blocks("docs/dbus.md", "toml").remove(0) + more));
    host.sh("systemctl start nginx").ok();
    host
}

fn pkcheck(action: &str) -> String {
    format!("pkcheck --process $$ --action-id org.freedesktop.timedate1.{action}")
}

#[test]
fn a_role_grants_one_verb_on_one_unit_to_one_session() {
    let host = host();
    let nginx = || host.sh("systemctl show --value -p MainPID nginx").number();
    let mut betty = host.login("betty");
    betty.run(RESTART).fails().warns(REFUSED);
    betty.run("rbacctl assume-role web-operator").ok();
    let before = nginx();
    betty.run("systemctl restart nginx").ok();
    assert_ne!(nginx(), before);
    betty.run("systemctl reload nginx").ok();
    for other in [
        "systemctl restart cron",
        "systemctl stop nginx",
        "systemctl enable nginx",
        "systemd-run --unit nginx true",
    ] {
        betty.run(other).fails();
    }
    host.expect_log(&["betty", "systemd.stop.nginx.service", "no-permission"]);
    host.ssh("betty", RESTART).fails().warns(REFUSED);
    host.sh_as("betty", RESTART).fails().warns(REFUSED);
    betty.run("rbacctl drop-role web-operator").ok();
    betty.run(RESTART).fails().warns(REFUSED);

    let mut carol = host.terminal("carol");
    carol.run("rbacctl assume-role web-shell").ok();
    carol.run("id -nG").says("accounting");
    carol.run("systemctl restart nginx").ok();
    carol.run("exit").ok();
    carol.run(RESTART).fails().says(REFUSED);

    carol.run("rbacctl assume-role restarter").ok();
    carol.run("systemctl restart cron nginx").ok();
    carol
        .run("systemctl --no-ask-password stop cron")
        .fails()
        .says(REFUSED);

    carol.run(&pkcheck("set-timezone")).fails();
    carol.run("rbacctl assume-role timekeeper").ok();
    carol.run(&pkcheck("set-timezone")).ok();
    carol.run(&pkcheck("set-time")).fails();
}

#[test]
fn a_frozen_daemon_grants_nothing_and_later_rules_still_decide() {
    let host = host();
    host.write(
        "/etc/polkit-1/rules.d/60-later.rules",
        r#"polkit.addRule(function (action) { if (action.lookup("unit") == "cron.service") return "yes"; });"#,
    );
    host.sh("systemctl restart polkit").ok();
    let mut betty = host.login("betty");
    betty
        .run(&format!("rbacctl assume-role web-operator && {RESTART}"))
        .ok();
    let signal = |name| {
        host.sh(&format!("systemctl kill --kill-who=main -s {name} rbacd"))
            .ok()
            .clone()
    };

    let _ = signal("STOP");
    // Were each to wait for the daemon in turn, the later ones would pass the bus's 25 seconds.
    let all = betty.run(&format!(
        "for _ in $(seq 20); do {RESTART} 2>&1 & done | cat"
    ));
    assert_eq!(all.stdout.matches(REFUSED).count(), 20, "{all}");
    betty.run("systemctl restart cron").ok();
    let _ = signal("CONT");
    eventually("the role counts again", || betty.run(RESTART).succeeded());
}
