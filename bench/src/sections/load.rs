//! Loading a large policy into the real daemon, while a user keeps asking it questions.

use rbac_tests::Host;

use crate::policies::{SMALL, organisation};
use crate::race::{self, Samples, median, memory, race};
use crate::table::{Row, Unit};

const LARGE: &str = "/etc/rbac/policy.d/large.toml";
const ROUNDS: usize = 7;

/// Starts the daemon afresh on the small policy, so that its peak memory is that of the next load.
fn prepare(host: &Host, users: usize) {
    host.sh(&format!(
        "rm -f {LARGE} && rbacctl policy reload && systemctl restart rbacd && cp /root/{users} {LARGE}"
    ))
    .ok();
}

pub fn measure() -> Vec<Row> {
    let host = race::host(SMALL);
    for users in [100_000, 1_000_000] {
        host.write(&format!("/root/{users}"), organisation(users));
    }
    let reload = race(1, &["rbacctl policy reload"]);
    let (mut large, mut larger) = (Samples::new(), Samples::new());
    let (mut first_peaks, mut second_peaks, mut waits) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        prepare(&host, 100_000);
        large.add(host.sh(&reload));
        first_peaks.push(memory(&host, "VmHWM"));

        let mut asker = host.ssh_spawn("betty", "probe longest-wait ledger.read");
        asker.expect("asking\n");
        host.sh(&format!(
            "echo '[role.new]' >>{LARGE} && rbacctl policy reload"
        ))
        .ok();
        let printed = asker.finish().ok().text();
        waits.push(
            printed
                .lines()
                .last()
                .and_then(|line| line.parse().ok())
                .expect("a time"),
        );
        second_peaks.push(memory(&host, "VmHWM"));

        prepare(&host, 1_000_000);
        larger.add(host.sh(&reload));
    }
    assert_eq!(
        host.log_with(&["event=reload", "roles=10002"]).len(),
        ROUNDS
    );
    assert_eq!(
        host.log_with(&["event=reload", "roles=100002"]).len(),
        ROUNDS
    );
    let ([large], [larger]) = (large.medians(), larger.medians());
    vec![
        Row::absolute(
            "Loading 100,000 users and 10,000 roles",
            large,
            1.0,
            Unit::Seconds,
        ),
        Row::absolute(
            "The daemon's peak memory for that",
            median(first_peaks),
            150.0,
            Unit::Mebibytes,
        ),
        Row::absolute(
            "Its peak when one such policy replaces another",
            median(second_peaks),
            150.0,
            Unit::Mebibytes,
        ),
        Row::absolute(
            "The slowest check meanwhile",
            waits.into_iter().fold(0.0, f64::max),
            0.1,
            Unit::Seconds,
        ),
        Row::relative(
            "Loading ten times that policy",
            larger,
            &[("100,000 users", large)],
            12.0,
        ),
    ]
}
