//! Running a command as root, beside sudo, sudo-rs and doas.
//!
//! A host has one set of rules at a time, so the two sizes take turns in blocks.

use rbac_tests::Host;

use crate::policies::{SMALL, repeat};
use crate::race::{self, Samples, race};
use crate::table::Row;

const LAUNCHERS: [&str; 4] = ["rbacctl run", "sudo -n", "sudo-rs -n", "doas -n"];

/// Gives betty `count` rules in each tool's language, the last of them for `program`.
fn allow(host: &Host, count: usize, program: &str) {
    let rules = |rule: fn(&str) -> String| {
        repeat(count - 1, |n| rule(&format!("/usr/local/bin/tool{n}")))
            + rule(program).as_str()
            + "\n"
    };
    host.write(
        "/etc/sudoers",
        rules(|path| format!("betty ALL=(root) NOPASSWD: {path}")),
    );
    host.write(
        "/etc/doas.conf",
        rules(|path| format!("permit nopass betty as root cmd {path}")),
    );
    let ours = rules(|path| format!("[[role.reader.command]]\npath = '{path}'\nrun_as = 'root'"));
    host.set_policy(&(SMALL.to_owned() + ours.as_str()));
}

pub fn measure() -> Vec<Row> {
    let host = race::host(SMALL);
    race::put_neighbour(&host, "sudo-rs");
    host.sh("chmod 4755 /usr/local/bin/sudo-rs").ok();
    let mut betty = host.login("betty");

    allow(&host, 10_000, "/usr/bin/whoami");
    for launcher in LAUNCHERS {
        betty
            .run(&format!("{launcher} /usr/bin/whoami"))
            .prints("root");
        betty.run(&format!("{launcher} /usr/bin/true")).fails();
    }

    let lanes = LAUNCHERS.map(|launcher| format!("{launcher} /usr/bin/true"));
    let lanes = lanes.each_ref().map(String::as_str);
    let mut beside_peers = [Samples::<4>::new(), Samples::new()];
    // After a peer's long run the caches are cold, so our two sizes are compared without peers.
    let mut alone = [Samples::<1>::new(), Samples::new()];
    for _ in 0..3 {
        for (size, (rules, rounds)) in [(1, 25), (10_000, 6)].into_iter().enumerate() {
            allow(&host, rules, "/usr/bin/true");
            alone[size].add(betty.run(&race(50, &lanes[..1])));
            beside_peers[size].add(betty.run(&race(rounds, &lanes)));
        }
    }
    let row = |work, samples: &Samples<4>, at_most| {
        let [ours, sudo, sudo_rs, doas] = samples.medians();
        Row::relative(
            work,
            ours,
            &[("sudo", sudo), ("sudo-rs", sudo_rs), ("doas", doas)],
            at_most,
        )
    };
    let [[few], [many]] = alone.map(|samples| samples.medians());
    vec![
        row("`rbacctl run true` as root, 1 rule", &beside_peers[0], 0.5),
        row("The same, 10,000 rules", &beside_peers[1], 0.1),
        Row::relative(
            "The same, without peers between runs",
            many,
            &[("1 rule", few)],
            1.1,
        ),
    ]
}
