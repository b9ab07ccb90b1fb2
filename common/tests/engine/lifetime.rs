//! Deadlines, reloads, restarts, and the two steps in which an activation ends.

use std::time::Duration;

use jiff::tz::{TimeZone, offset};
use rbac_common::engine::{Engine, Host, Identity, Uid};

use crate::{FIRST, OTHER, SECOND, allows, assume, at, engine, identity, noon, policy};

const BOOKS: &str = "
role.auditor = {}
role.bookkeeper = { actions = ['post'], max_active = 1 }
role.chief.contains = ['bookkeeper']
group.staff.roles = ['auditor', 'bookkeeper', 'chief']
separation.own-books = { kind = 'dynamic', roles = ['auditor', 'bookkeeper'] }
";

fn broken(engine: &Engine, now: &str) -> Vec<String> {
    let violations = engine.violations(at(now));
    violations
        .iter()
        .map(|(session, role, reason)| format!("{session} {role} {}", reason.rule()))
        .collect()
}

#[test]
fn an_ending_role_grants_nothing_and_keeps_its_places() {
    let mut engine = engine(BOOKS);
    assume(&mut engine, FIRST, "bookkeeper").unwrap();
    assert!(engine.begin_end(FIRST, "bookkeeper"));
    assert!(!allows(&engine, FIRST, "post"));
    assert!(
        assume(&mut engine, SECOND, "auditor").is_err()
            && assume(&mut engine, OTHER, "bookkeeper").is_err()
    );
    assert!(engine.release(FIRST, "bookkeeper"));
    assert!(
        assume(&mut engine, SECOND, "auditor").is_ok()
            && assume(&mut engine, OTHER, "bookkeeper").is_ok()
    );
}

#[test]
fn places_outlast_the_removal_of_a_containment_or_of_the_role() {
    for edited in [
        BOOKS.replace("contains = ['bookkeeper']", "contains = []"),
        "role.auditor = {}\ngroup.staff.roles = ['auditor']".into(),
    ] {
        let mut engine = engine(BOOKS);
        assume(&mut engine, FIRST, "chief").unwrap();
        engine.set_policy(policy(&edited));
        assert!(!allows(&engine, FIRST, "post"));
        engine.begin_end(FIRST, "chief");
        assert_eq!(
            assume(&mut engine, SECOND, "auditor").unwrap_err().rule(),
            "separation:own-books"
        );
        engine.release(FIRST, "chief");
        assume(&mut engine, SECOND, "auditor").unwrap();
    }
}

#[test]
fn after_a_restart_the_newest_goes_whatever_the_order_of_restoring() {
    let mut engine = engine(BOOKS);
    assert!(engine.restore(FIRST, "auditor", noon(), 9, None));
    assert!(engine.restore(SECOND, "bookkeeper", noon(), 7, None));
    assert!(engine.restore(OTHER, "gone", noon(), 8, None));
    assert!(!engine.restore(FIRST, "auditor", noon(), 1, None));
    assert_eq!(
        broken(&engine, "2027-01-04T12:00Z"),
        ["6 gone role-removed", "4 auditor separation:own-books"]
    );
    assume(&mut engine, OTHER, "auditor").unwrap();
    assert_eq!(engine.activation(OTHER, "auditor").unwrap().order, 10);
}

#[test]
fn the_deadline_is_the_earliest_of_all_that_bind() {
    for (rule, end, cause) in [
        ("", "2027-01-04T20:00Z", "--for 8h"),
        (
            "role.junior.hours = ['08:00-18:00']",
            "2027-01-04T18:00Z",
            "hours of junior, p.toml:4",
        ),
        (
            "settings.time_zone = 'Asia/Tokyo'\nuser.betty.until.a = 2027-01-04",
            "2027-01-04T15:00Z",
            "assignment of a, p.toml:5",
        ),
    ] {
        let text = format!(
            "role.a.contains = ['junior']\nrole.junior.max_duration = '9h'\nuser.betty.roles = ['a']\n{rule}"
        );
        let mut engine = engine(&text);
        let terms = engine
            .activate(FIRST, "a", noon(), Some(Duration::from_secs(8 * 3600)))
            .unwrap();
        let deadline = terms.deadline.unwrap();
        assert_eq!(
            (deadline.at, deadline.cause.to_string()),
            (at(end), cause.into())
        );
        assert!(
            engine
                .violations(at(end) - Duration::from_nanos(1))
                .is_empty()
        );
        assert_eq!(
            engine.violations(at(end))[0].2.rule(),
            deadline.cause.rule()
        );
        let late = at(end) + Duration::from_secs(5);
        assert_eq!(engine.deadline(FIRST, "a", late), Some(deadline));
    }
}

#[test]
fn sleeping_into_the_next_days_hours_does_not_keep_a_role() {
    let mut engine = engine("role.a.hours = ['08:00-18:00']\nuser.betty.roles = ['a']");
    assume(&mut engine, FIRST, "a").unwrap();
    assert_eq!(broken(&engine, "2027-01-05T09:00Z"), ["4 a hours:a"]);
}

#[test]
fn members_of_groups_share_the_places_that_max_members_leaves() {
    let mut engine =
        engine("role.a.max_members = 2\nuser.carol.roles = ['a']\ngroup.staff.roles = ['a']");
    assume(&mut engine, FIRST, "a").unwrap();
    engine.close_session(FIRST);
    assert_eq!(
        assume(&mut engine, OTHER, "a").unwrap_err().rule(),
        "max_members:a"
    );
    engine.close_session(SECOND);
    assert!(engine.identity(Uid(1000)).is_none());
    assume(&mut engine, OTHER, "a").unwrap();
}

#[test]
fn a_place_under_max_members_is_free_once_the_groups_assignment_has_ended() {
    let text = "role.a.max_members = 1\nrole.senior.contains = ['a']\ngroup.hired.roles = ['a']
        group.staff = { roles = ['a', 'senior'], until = { a = 2027-01-01, senior = 2027-01-04 } }";
    let mut engine = engine(text);
    let hired = Identity {
        group_entries: vec!["hired".into()],
        ..identity(u32::MAX - 1, "allison")
    };
    engine.set_identity(hired.clone());
    let has_place = |engine: &Engine, now| engine.authorized(&hired, at(now)).roles.contains("a");
    assert!(!has_place(&engine, "2027-01-04T23:59Z"));
    assert!(has_place(&engine, "2027-01-05T00:00Z"));

    engine.set_host(Host {
        zone: TimeZone::fixed(offset(-5)),
        ..engine.host().clone()
    });
    assert!(!has_place(&engine, "2027-01-05T04:59Z"));
    assert!(has_place(&engine, "2027-01-05T05:00Z"));

    engine.set_policy(policy(&text.replace("2027-01-04", "2027-06-30")));
    assert!(!has_place(&engine, "2027-01-05T05:00Z"), "betty came first");
}
