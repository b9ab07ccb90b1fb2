//! What a refused user reads.

use std::time::Duration;

use crate::{FIRST, OTHER, SECOND, assume, at, engine, identity, noon};

const POLICY: &str = "\
separation.own-books = { kind = 'dynamic', roles = ['bookkeeper', 'auditor'] }
separation.buy-pay = { kind = 'static', roles = ['buyer', 'payer'] }
group.staff.roles = ['payer', 'night shift', 'dba', 'signer', 'sole']
user.betty = { roles = ['chief', 'auditor', 'buyer', 'temp', 'keys'], until.temp = 2026-12-31 }
[role]
bookkeeper.max_duration = '2h'
chief.contains = ['bookkeeper']
'night shift'.hours = ['Mon-Fri 22:00-06:00']
dba = { hosts = ['db-*'], services = ['sshd'] }
signer.requires = ['auditor']
sole.max_members = 1
keys.max_active = 1
auditor = {}
buyer = {}
payer = {}
temp = {}
";

#[test]
fn a_refusal_names_the_rule_its_place_and_the_way_out() {
    let mut engine = engine(POLICY);
    assume(&mut engine, FIRST, "bookkeeper").unwrap();
    assume(&mut engine, FIRST, "keys").unwrap();
    for (session, role, expected) in [
        (
            SECOND,
            "auditor",
            "auditor conflicts with bookkeeper, active in your session 4 on pts/1 (separation own-books, p.toml:1); \
             drop it with `rbacctl drop-role bookkeeper --session 4`",
        ),
        (
            FIRST,
            "audtor",
            "there is no role audtor; did you mean auditor?",
        ),
        (
            FIRST,
            "\x1b[2J",
            "there is no role \\u{1b}[2J; `rbacctl status` lists yours",
        ),
        (
            OTHER,
            "keys",
            "allison is not authorized for keys; an administrator can change that with `rbacctl assign allison keys`",
        ),
        (
            FIRST,
            "temp",
            "your authorization for temp ended on 2027-01-01 at 00:00 (assignment of temp, p.toml:4); \
             ask an administrator to extend it",
        ),
        (
            FIRST,
            "buyer",
            "buyer is suspended: one person may not have buyer and payer (separation buy-pay, p.toml:2); \
             ask an administrator to take one away",
        ),
        (
            OTHER,
            "signer",
            "signer is suspended: it needs authorization for auditor (requires of signer, p.toml:10); \
             ask an administrator for that role",
        ),
        (
            OTHER,
            "sole",
            "sole is suspended: all places are taken (max_members 1 of sole, p.toml:11); \
             ask an administrator to assign it by name or raise the limit",
        ),
        (
            FIRST,
            "dba",
            "dba is not available on web-1 (hosts of dba, p.toml:9); use it on db-*",
        ),
        (
            FIRST,
            "night shift",
            "night shift is not available on Mon 12:00 UTC (hours of night shift, p.toml:8); \
             use it during Mon-Fri 22:00-06:00",
        ),
    ] {
        assert_eq!(
            assume(&mut engine, session, role).unwrap_err().to_string(),
            expected
        );
    }
    assert_eq!(
        engine
            .terms(FIRST, "chief", noon(), Some(Duration::from_secs(9000)))
            .unwrap_err()
            .to_string(),
        "chief can be active for at most 2h, not 2h30m (max_duration of bookkeeper, p.toml:6); ask with `--for 2h`"
    );
    assert_eq!(
        engine.violations(at("2027-01-04T14:00Z"))[0].2.to_string(),
        "the time for bookkeeper is up (max_duration 2h of bookkeeper, p.toml:6); activate it again with `rbacctl assume-role bookkeeper`"
    );
    let entry = |service| {
        engine
            .may_enter(&identity(7, "carol"), service, noon())
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        entry("login"),
        "no role of carol grants service:login; ask an administrator for one that does"
    );
    assert_eq!(
        entry("sshd"),
        "dba is not available on web-1 (hosts of dba, p.toml:9); use it on db-*"
    );
}

#[test]
fn a_conflict_through_a_senior_names_the_role_to_drop() {
    let mut engine = engine(POLICY);
    assume(&mut engine, FIRST, "chief").unwrap();
    assert_eq!(
        assume(&mut engine, SECOND, "auditor")
            .unwrap_err()
            .to_string(),
        "auditor conflicts with bookkeeper, active through chief in your session 4 on pts/1 \
         (separation own-books, p.toml:1); drop it with `rbacctl drop-role chief --session 4`"
    );
    engine.begin_end(FIRST, "chief");
    assert!(
        assume(&mut engine, SECOND, "auditor")
            .unwrap_err()
            .to_string()
            .ends_with("try again when its processes are gone")
    );
}

#[test]
fn limits_say_who_or_what_is_in_the_way() {
    let mut engine = engine(
        "settings.max_active_roles = 1\nrole = { 'a b'.max_active = 1, c = {} }\ngroup.staff.roles = ['a b', 'c']",
    );
    assume(&mut engine, FIRST, "a b").unwrap();
    assert_eq!(
        assume(&mut engine, OTHER, "a b").unwrap_err().to_string(),
        "a b has no place left: it is held by betty (max_active 1 of a b, p.toml:2); try again when it is dropped"
    );
    assert_eq!(
        assume(&mut engine, FIRST, "c").unwrap_err().to_string(),
        "c cannot be active in addition to a b (max_active_roles 1, p.toml:1); make room with `rbacctl drop-role 'a b'`"
    );
}
