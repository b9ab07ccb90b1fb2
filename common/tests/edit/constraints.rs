//! Changes that are refused because they would break a constraint, and the notices that others
//! give.

use rbac_common::edit::{Side, differences};
use rbac_common::engine::Engine;

use super::*;

const POLICY: &str = "
role.a = { actions = ['x.*'] }
role.b = {}
role.c = {}
role.d = { contains = ['a'] }
role.one = { max_members = 1 }
role.needy = { requires = ['c'] }
role.staff = { requires = ['b'] }
admin_role.boss = { can_assign = ['d'], can_grant = { d = ['x'] }, can_revoke = ['d'] }
user.u = { roles = ['a', 'c', 'one', 'needy'] }
user.w = { roles = ['d'], default_roles = ['d'], until = { d = 2030-01-01 } }
group.g = { roles = ['b'] }
group.h = {}
separation.s = { kind = 'static', roles = ['a', 'b'] }
separation.t = { kind = 'static', roles = ['a', 'c', 'b'], at_most = 2 }
";

#[track_caller]
fn refused(change: &Change, known: Option<&Identity>, expected: &str) {
    let said = apply(&sources(&[POLICY]), change, known)
        .unwrap_err()
        .to_string();
    assert!(said.contains(expected), "{change}: {said}");
}

#[test]
fn a_broken_constraint_is_refused_in_the_policys_own_words() {
    for (change, expected) in [
        (assign("u", "b", None, false), "separation s"),
        (assign("w", "one", None, false), "max_members = 1"),
        (assign("w", "needy", None, false), "requires c"),
        (deassign("u", "c"), "requires c"),
        (grant("boss", "x"), "share no permissions"),
        (
            change(r#"{"change":"add_inheritance","senior":"c","junior":"b"}"#),
            "separation s",
        ),
        (
            change(r#"{"change":"add_inheritance","senior":"a","junior":"d"}"#),
            "cycle",
        ),
        (
            change(r#"{"change":"add_inheritance","senior":"boss","junior":"a"}"#),
            "one is administrative",
        ),
        (
            change(r#"{"change":"add_role","role":"n","juniors":["a","b"]}"#),
            "by itself holds",
        ),
        (
            change(
                r#"{"change":"create_set","set":"n","kind":"static","roles":["a","one"],"at_most":1}"#,
            ),
            "user u",
        ),
        (
            change(
                r#"{"change":"create_set","set":"n","kind":"dynamic","roles":["a","d"],"at_most":1}"#,
            ),
            "role d",
        ),
        (
            change(r#"{"change":"add_set_member","set":"s","role":"one"}"#),
            "user u",
        ),
        (
            change(r#"{"change":"set_at_most","set":"t","at_most":1}"#),
            "separation t",
        ),
        (
            change(r#"{"change":"delete_set_member","set":"s","role":"a"}"#),
            "separates nothing",
        ),
    ] {
        refused(&change, None, expected);
    }
}

#[test]
fn a_slip_is_refused_with_the_way_out() {
    for (change, expected) in [
        (assign("w", "neddy", None, false), "did you mean `needy`"),
        (assign("w", "c", Some("2020-01-01"), false), "has passed"),
        (assign("w", "c", Some("01/02/2027"), false), "one meaning"),
        (assign("w\n", "c", None, false), "control characters"),
        (deassign("x", "a"), "no user `x`"),
        (
            change(r#"{"change":"add_role","role":"a","admin":true}"#),
            "already defined differently at 0.toml:2",
        ),
        (
            change(r#"{"change":"delete_role","role":"c"}"#),
            "a condition of needy",
        ),
        (
            change(r#"{"change":"set_at_most","set":"ss","at_most":1}"#),
            "did you mean `s`",
        ),
    ] {
        refused(&change, None, expected);
    }
}

#[test]
fn roles_from_directory_groups_count() {
    let member = person("m", &[], &["g", "h"]);
    refused(
        &assign("m", "d", None, false),
        Some(&member),
        "separation s",
    );
    refused(
        &change(r#"{"change":"assign","holder":{"group":"h"},"role":"a"}"#),
        Some(&member),
        "separation s",
    );
    refused(
        &assign("m", "staff", None, false),
        Some(&person("m", &[], &[])),
        "staff would be suspended for m",
    );
    assert!(
        apply(
            &sources(&[POLICY]),
            &assign("m", "staff", None, false),
            Some(&member)
        )
        .is_ok()
    );
}

#[test]
fn what_remains_by_another_route_is_pointed_out() {
    let notices = |change, known| {
        apply(&sources(&[POLICY]), &change, known)
            .unwrap()
            .notices
            .concat()
    };
    let w = person("w", &["w"], &[]);
    assert!(notices(deassign("w", "a"), Some(&w)).contains("still has a"));
    assert!(notices(ungrant("d", "x.y"), None).contains("still has action:x.y"));
    assert!(notices(assign("w", "d", None, false), Some(&w)).contains("until 2030-01-01"));
    assert_eq!(notices(deassign("w", "d"), Some(&w)), "");
}

#[test]
fn a_deleted_role_leaves_no_mention() {
    let text = changed(&[POLICY], &Change::DeleteRole { role: "d".into() }).concat();
    assert!(
        text.contains("admin_role.boss = { can_assign = [], can_revoke = [] }\n"),
        "{text}"
    );
    assert!(
        text.contains("user.w = { roles = [], default_roles = [] }\n"),
        "{text}"
    );
}

#[test]
fn a_plan_groups_those_who_gain_and_lose_the_same() {
    let old = "role.a.actions = ['x']\nrole.b.actions = ['x', 'y']\ngroup.g.roles = ['a']\nuser.same.roles = ['a']";
    let new = old.replace("g.roles = ['a']", "g.roles = ['b']");
    let [old, new] = [old, &new].map(|text| Engine::new(compile(&sources(&[text])), host()));
    let people = &[
        person("n", &[], &["g"]),
        person("m", &[], &["g"]),
        person("same", &["same"], &[]),
    ];
    let found = differences(
        Side {
            engine: &old,
            people,
        },
        Side {
            engine: &new,
            people,
        },
        now(),
    );
    let expected = serde_json::json!([{
        "users": ["m", "n"],
        "groups": ["g"],
        "gains": { "roles": ["b"], "permissions": ["action:y"] },
        "loses": { "roles": ["a"], "permissions": [] },
    }]);
    assert_eq!(serde_json::to_value(found).unwrap(), expected);
}
