//! Loads and uses very deep and very wide hierarchies in the real daemon. They would be slow for
//! code that recurses, or that follows every path to a shared junior.
//!
//! Each is measured at a tenth of its size too. Linear work takes at most about ten times as long
//! at full size, and quadratic work a hundred. The sizes are such that even at a tenth, starting
//! the commands does not hide the work.

use rbac_tests::Host;

use crate::policies::{SMALL, repeat};
use crate::race::{self, Samples, race};
use crate::table::Row;

const WIDTH: usize = 30;

/// Roles of which `r0` reaches all the others, and so `bottom`.
type Shape = fn(usize) -> String;

fn chain(length: usize) -> String {
    let link = |n| format!("[role.r{n}]\nactions = ['a{n}']\ncontains = ['r{}']", n + 1);
    repeat(length, link) + format!("[role.r{length}]\nactions = ['bottom']\n").as_str()
}

/// Each role contains the whole layer below it.
fn diamonds(layers: usize) -> String {
    let below = |layer: usize| repeat(WIDTH, |n| format!("'r{}',", layer * WIDTH + n + 1));
    let role = |n: usize| match n.div_ceil(WIDTH) {
        layer if layer == layers => format!("[role.r{n}]\nactions = ['bottom']"),
        layer => format!("[role.r{n}]\ncontains = [{}]", below(layer)),
    };
    repeat(layers * WIDTH + 1, role)
}

/// With `is_split`, each role gets a file of its own.
fn install(host: &Host, roles: &str, is_split: bool) {
    let write = if is_split {
        r#"awk '/^\[/ { close(file); file = NR ".toml" } { print >file }'"#
    } else {
        "cat >roles.toml"
    };
    let script = format!("cd /etc/rbac/policy.d && find . -type f -delete && {write}");
    host.sh_with_input(&script, format!("{roles}[user.betty]\nroles = ['r0']\n"))
        .ok();
}

pub fn measure() -> Vec<Row> {
    let shapes: [(&str, Shape, usize, bool); 3] = [
        ("a chain of 100,000 roles", chain, 100_000, false),
        (
            "1,000 layers of 30 roles, each containing the next layer",
            diamonds,
            1000,
            false,
        ),
        ("5,000 drop-in files", chain, 5000, true),
    ];
    let host = race::host(SMALL);
    let mut betty = host.login("betty");
    let visit = "rbacctl assume-role r0 --no-shell && rbacctl check bottom && rbacctl drop-role r0";
    let rows = shapes.map(|(name, shape, size, is_split)| {
        let [tenth, whole] = [size / 10, size].map(|size| {
            install(&host, &shape(size), is_split);
            let [load] = Samples::new()
                .add(host.sh(&race(5, &["rbacctl policy reload"])))
                .medians();
            let [visit] = Samples::new().add(betty.run(&race(9, &[visit]))).medians();
            (load, visit)
        });
        let row = |work: &str, whole, tenth| {
            Row::relative(work, whole, &[("a tenth of it", tenth)], 15.0)
        };
        let visit = "Activating its top role, checking its bottom one and dropping";
        // The number of files affects only loading, so use is not timed again for the split policy.
        let visit = (!is_split).then(|| row(visit, whole.1, tenth.1));
        [row(&format!("Loading {name}"), whole.0, tenth.0)]
            .into_iter()
            .chain(visit)
    });
    rows.into_iter().flatten().collect()
}
