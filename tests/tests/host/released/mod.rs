//! The two promises of CONTRIBUTING.md, checked against the last release and the samples taken from it.

mod interface;
mod upgrade;

use std::collections::BTreeSet;

use rbac_tests::{Host, repository};
use serde_json::Value;

const SAMPLES: &str = "tests/released/0.1.0";
const RELEASE: &str = "target/released";
const THIS_BUILD: &str = "target/stage";

fn sample(name: &str) -> String {
    std::fs::read_to_string(repository(&format!("{SAMPLES}/{name}"))).unwrap()
}

/// A host on which the release is installed and running with `policy`.
#[track_caller]
fn released_host(policy: &str) -> Host {
    assert!(
        repository(RELEASE).join("usr/sbin/rbacd").exists(),
        "the release is not built; run `make released`"
    );
    let host = Host::bare();
    host.put(RELEASE, "/");
    host.write("/etc/rbac/policy.toml", policy);
    host.sh("systemctl daemon-reload && systemctl reload dbus")
        .ok();
    host.sh("systemctl enable --now rbacd && pam-auth-update --enable rbac")
        .ok();
    host
}

/// Replaces the release with this build and restarts the daemon, as `make install` does.
#[track_caller]
fn upgrade(host: &Host) {
    host.put(format!("{THIS_BUILD}/usr"), "/usr");
    host.sh("systemctl daemon-reload && systemctl reload dbus && systemctl restart rbacd")
        .ok();
    assert!(runs(host, host.daemon(), THIS_BUILD));
}

/// Whether the process `pid` is the rbacd of `build`.
#[track_caller]
fn runs(host: &Host, pid: u64, build: &str) -> bool {
    let running = host.sh(&format!("cksum </proc/{pid}/exe")).text();
    let built = std::fs::File::open(repository(build).join("usr/sbin/rbacd")).unwrap();
    let built = std::process::Command::new("cksum")
        .stdin(built)
        .output()
        .unwrap();
    running.as_bytes() == built.stdout.trim_ascii()
}

/// Each value in `json` that is not an object or an array, with its path in jq's notation.
fn leaves<'j>(path: &str, json: &'j Value) -> Vec<(String, &'j Value)> {
    match json {
        Value::Object(fields) if !fields.is_empty() => (fields.iter())
            .flat_map(|(key, value)| leaves(&format!("{path}.{key}"), value))
            .collect(),
        Value::Array(items) if !items.is_empty() => (items.iter())
            .flat_map(|item| leaves(&format!("{path}[]"), item))
            .collect(),
        _ => vec![(path.to_owned(), json)],
    }
}

/// Asserts that this build has all that the release had. It may have more.
#[track_caller]
fn assert_keeps(released: &BTreeSet<String>, current: &BTreeSet<String>) {
    assert!(!released.is_empty());
    let lost: Vec<_> = released.difference(current).collect();
    assert!(
        lost.is_empty(),
        "the release had these, and this build does not: {lost:#?}"
    );
}
