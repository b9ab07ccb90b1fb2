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

const UNIT_POLICY: &str = r#"
[role.starter]
actions = ["systemd.start.backup.service"]
[role.every-verb]
actions = ["systemd.*"]
[role.unit-admin]
actions = ["polkit.org.freedesktop.systemd1.manage-units"]
[user.betty]
roles = ["starter", "every-verb", "unit-admin"]
"#;
const BACKUP_UNIT: &str = "/etc/systemd/system/backup.service";

/// A call to systemd's manager object, which never asks for a password.
fn manager_call(call: &str) -> String {
    format!(
        "busctl --allow-interactive-authorization=no call org.freedesktop.systemd1 \
         /org/freedesktop/systemd1 org.freedesktop.systemd1.Manager {call}"
    )
}

#[test]
fn starting_a_unit_does_not_include_writing_it() {
    let host = Host::with_policy(UNIT_POLICY);
    let transient =
        "systemd-run --no-ask-password --wait --unit=backup.service touch /root/written";
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role starter").ok();
    betty.run(transient).fails().warns(REFUSED);

    host.write(
        BACKUP_UNIT,
        "[Service]\nType=oneshot\nExecStart=touch /root/backed-up\n",
    );
    host.sh("systemctl daemon-reload").ok();
    betty.run(transient).fails().warns(REFUSED);
    betty
        .run("LANG=de_DE.UTF-8 systemctl --no-ask-password start backup")
        .ok();
    host.sh(&format!(
        "test -e /root/backed-up && rm {BACKUP_UNIT} && systemctl daemon-reload"
    ))
    .ok();

    betty.run("rbacctl assume-role every-verb").ok();
    // Every type that can be transient. A slice that exists has no file, so systemd would let it be redefined.
    let units = "backup.service backup.socket backup.timer backup.path backup.mount backup.automount \
                 backup.scope backup.slice system.slice";
    for unit in units.split(' ') {
        let with_auxiliary_unit =
            format!("StartTransientUnit 'ssa(sv)a(sa(sv))' {unit} fail 0 1 other.service 0");
        betty
            .run(&manager_call(&with_auxiliary_unit))
            .fails()
            .warns(REFUSED);
    }
    host.sh("test -e /root/written").fails();

    // polkit's own action is documented as root, and shows that only our rule stood in the way.
    betty.run("rbacctl assume-role unit-admin").ok();
    betty.run(transient).ok();
    host.sh("test -e /root/written").ok();
}

#[test]
fn every_verb_together_runs_a_unit_and_never_changes_it() {
    let host = Host::with_policy(UNIT_POLICY);
    host.write(
        BACKUP_UNIT,
        "[Service]\nExecStart=sleep 1000\nExecReload=true\nPrivateTmp=yes\nCacheDirectory=backup\n",
    );
    host.sh("systemctl daemon-reload").ok();
    let mut betty = host.login("betty");
    betty.run("rbacctl assume-role every-verb").ok();
    let verbs = [
        "start",
        "reload",
        "restart",
        "try-restart",
        "reload-or-restart",
        "try-reload-or-restart",
        "kill --signal=CONT",
        "reset-failed",
        "stop",
        "start",
    ];
    for verb in verbs {
        betty
            .run(&format!("systemctl --no-ask-password {verb} backup"))
            .ok();
    }
    for change in [
        "set-property backup TasksMax=5",
        "bind backup /home/betty /mnt",
        "mount-image backup /etc/hostname /mnt",
    ] {
        betty
            .run(&format!("systemctl --no-ask-password {change}"))
            .fails()
            .warns(REFUSED);
    }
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
