//! Separation across a hierarchy, on cases from Apache Fortress's test suite.

use rbac_common::policy::{Policy, Sources};

use crate::{FIRST, SECOND, assume, engine, identity, noon};

/// The set, `at_most`, the roles in the order taken, and whether the last is allowed.
const CASES: [(&[u8], u8, &[u8], bool); 9] = [
    (&[1, 2, 4, 7], 3, &[1, 3, 5, 8], false),
    (&[1, 2, 4, 7], 3, &[3, 6, 9], true),
    (&[1, 2, 4, 7], 3, &[6, 10], true),
    (&[3, 5, 8], 2, &[3, 6, 9], false),
    (&[3, 5, 8], 2, &[3, 5, 8], false),
    (&[3, 5, 8], 2, &[2, 4, 7], true),
    (&[1, 6, 9], 1, &[5, 8], true),
    (&[1, 6, 9], 1, &[1, 3, 8], true),
    (&[1, 6, 9], 1, &[10, 1], false),
];

fn names(roles: &[u8]) -> Vec<String> {
    roles.iter().map(u8::to_string).collect()
}

fn text(kind: &str, set: &[u8], at_most: u8, assigned: &[u8]) -> String {
    let role = |role: u8| {
        let juniors = if [3, 5, 6, 8, 9, 10].contains(&role) {
            names(&[role - 1])
        } else {
            Vec::new()
        };
        format!("role.{role}.contains = {juniors:?}\n")
    };
    let roles: String = (1..=10).map(role).collect();
    let (set, assigned) = (names(set), names(assigned));
    format!(
        "{roles}user.betty.roles = {assigned:?}\n[separation.s]\nkind = '{kind}'\nroles = {set:?}\nat_most = {at_most}\n"
    )
}

#[test]
fn static_sets_judge_written_assignments() {
    for (set, at_most, taken, allowed) in CASES {
        for count in 1..=taken.len() {
            let compiled = Policy::compile(&Sources::from_text(
                "p",
                text("static", set, at_most, &taken[..count]),
            ));
            assert_eq!(
                compiled.is_ok(),
                allowed || count < taken.len(),
                "{set:?} {taken:?} {count}"
            );
        }
    }
}

#[test]
fn static_sets_suspend_what_a_group_adds() {
    for (set, at_most, taken, allowed) in CASES {
        let (last, earlier) = taken.split_last().unwrap();
        let engine = engine(&format!(
            "{}[group.staff]\nroles = ['{last}']",
            text("static", set, at_most, earlier)
        ));
        let authorized = engine.authorized(&identity(1000, "betty"), noon());
        assert_eq!(
            authorized.roles.contains(&last.to_string()),
            allowed,
            "{set:?} {taken:?}"
        );
        assert_eq!(authorized.suspended.is_empty(), allowed);
    }
}

#[test]
fn dynamic_sets_judge_activations_in_one_session_and_across_two() {
    for (set, at_most, taken, allowed) in CASES {
        for (scope, last_in, allowed) in [
            ("user", FIRST, allowed),
            ("user", SECOND, allowed),
            ("session", FIRST, allowed),
            ("session", SECOND, true),
        ] {
            let mut engine = engine(&format!(
                "{}scope = '{scope}'",
                text("dynamic", set, at_most, taken)
            ));
            let (last, earlier) = taken.split_last().unwrap();
            for role in names(earlier) {
                assume(&mut engine, FIRST, &role).unwrap();
            }
            let refusal = assume(&mut engine, last_in, &last.to_string())
                .err()
                .map(|refusal| refusal.rule());
            assert_eq!(
                refusal.as_deref(),
                (!allowed).then_some("separation:s"),
                "{set:?} {taken:?} {scope}"
            );
        }
    }
}
