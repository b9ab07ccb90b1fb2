//! Whatever works with a plain group works in a role shell, and comes out the same.
//!
//! The operations are in `tests/everyday/operations`.

use std::time::Duration;

use rbac_tests::Host;
use serde_json::Value;

const POLICY: &str =
    "[role.bookkeeper]\ngroups = [\"books\"]\n[user.betty]\nroles = [\"bookkeeper\"]";

/// Logs Betty in, types `first`, and runs every operation below `folder`.
fn outcomes(host: &Host, first: &str, folder: &str) -> Vec<Value> {
    let mut betty = host.terminal("betty");
    betty.set_patience(Duration::from_secs(300));
    betty.run(first).ok();
    // Nothing reaches the terminal, so the seal has refused nothing.
    let run =
        format!("ls /srv/books && run-operations /srv/operations {folder}/work >/tmp/outcomes");
    betty.run(&run).prints("");
    let outcomes = host.sh(&format!(
        "cat /tmp/outcomes && rm -r /tmp/outcomes {folder}/work"
    ));
    outcomes.json().as_array().unwrap().clone()
}

/// Lists each value in which two JSON objects differ.
fn differences(plain: &Value, role: &Value) -> String {
    let (Some(plain_fields), Some(role_fields)) = (plain.as_object(), role.as_object()) else {
        return format!("\n    plain group: {plain}\n    role shell:  {role}");
    };
    let added = role_fields
        .keys()
        .filter(|key| !plain_fields.contains_key(*key));
    (plain_fields.keys().chain(added))
        .filter(|key| plain[key] != role[key])
        .map(|key| format!("\n  {key}{}", differences(&plain[key], &role[key])))
        .collect()
}

fn compare_in(folder: &str) {
    let host = Host::with_policy(POLICY);
    host.sh(include_str!("../../everyday/set-up")).ok();
    host.put("tests/everyday/operations", "/srv/operations");
    host.add_program("run-operations");

    host.sh("gpasswd --add betty books").ok();
    let plain = outcomes(&host, "true", folder);
    host.sh("gpasswd --delete betty books").ok();
    host.ssh("betty", "ls /srv/books").fails();
    let role = outcomes(&host, "rbacctl assume-role bookkeeper", folder);

    assert!(plain.len() >= 100 && plain.len() == role.len());
    let mut faults = Vec::new();
    for (plain, role) in plain.iter().zip(&role) {
        let operation = plain["operation"].as_str().unwrap();
        if plain["status"] != 0 {
            faults.push(format!(
                "{operation}\n  fails even with a plain group: {}",
                plain["stderr"]
            ));
        } else if plain != role {
            faults.push(format!("{operation}{}", differences(plain, role)));
        }
    }
    let (count, total) = (faults.len(), plain.len());
    assert!(
        faults.is_empty(),
        "{count} of {total}:\n{}",
        faults.join("\n")
    );
}

#[test]
fn a_role_works_like_a_plain_group_in_a_setgid_folder() {
    compare_in("/srv/books");
}

#[test]
fn a_role_works_like_a_plain_group_in_a_folder_shared_by_acl() {
    compare_in("/srv/by-acl");
}

#[test]
fn a_role_works_like_a_plain_group_in_the_home_folder() {
    compare_in("/home/betty");
}
