//! Asking whether a session has a permission: as a command beside pkcheck, and as a call beside Ping.

use crate::policies::SMALL;
use crate::race::{self, Samples, race};
use crate::table::Row;

const ACTION: &str = "org.freedesktop.hostname1.set-hostname";

pub fn measure() -> Vec<Row> {
    let host = race::host(SMALL);
    let rule = format!(
        "polkit.addRule(function (action, subject) {{
            if (action.id == '{ACTION}' && subject.user == 'betty') return polkit.Result.YES;
        }});"
    );
    host.write("/etc/polkit-1/rules.d/00-betty.rules", rule);
    // Our own rule would have polkit run rbacctl.
    host.sh("rm /usr/share/polkit-1/rules.d/50-rbac.rules && systemctl restart polkit")
        .ok();
    let mut betty = host.login("betty");
    let shell = betty.run("echo $$").number();
    let lanes = [
        "rbacctl check ledger.read",
        &format!("pkcheck --action-id {ACTION} --process {shell}"),
    ];
    let [command, pkcheck] = Samples::new().add(betty.run(&race(100, &lanes))).medians();
    // Fewer than the burst that the daemon allows one user.
    let [call, ping] = Samples::new()
        .add(betty.run("probe calls 5000 ledger.read"))
        .medians();
    vec![
        Row::relative("`rbacctl check`", command, &[("pkcheck", pkcheck)], 0.25),
        Row::relative(
            "A check over an open bus connection",
            call,
            &[("Ping", ping)],
            1.5,
        ),
    ]
}
