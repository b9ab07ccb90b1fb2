//! What a decision says, and that neither its answer nor its cost depends on the policy's shape.

use rbac_common::permission::Permission;

use crate::{FIRST, SECOND, allows, assume, engine, identity, noon};

const OPERATOR: &str = "
[role.junior]
actions = ['web.*', 'db.read']
groups = ['www']
command = [
  { path = '/bin/systemctl', args = ['restart', 'nginx'], run_as = 'root' },
  { path = '/usr/bin/systemctl', args = ['restart', '*'], capabilities = ['cap_kill'] },
]
[role.operator]
contains = ['junior']
[role.any]
command = [{ path = '*', args = ['...'] }]
[admin_role.personnel]
can_assign = ['junior']
can_grant = { junior = ['web.*'] }
[user.betty]
roles = ['operator', 'any', 'personnel']
";

#[test]
fn a_decision_names_the_active_role_the_granting_role_and_the_line() {
    let mut engine = engine(OPERATOR);
    assume(&mut engine, FIRST, "operator").unwrap();
    let grant = engine
        .check(FIRST, &"web.site.deploy".parse().unwrap())
        .unwrap();
    assert_eq!(
        (grant.active_role, grant.granting_role),
        ("operator", "junior")
    );
    assert_eq!(grant.at.to_string(), "p.toml:3:12");
    for refused in [
        "web",
        "web.",
        "website.x",
        "db.*",
        "db.read.all",
        "service:www",
        "command:run_as=root /usr/bin/systemctl restart x",
    ] {
        assert!(!allows(&engine, FIRST, refused), "{refused}");
    }
    assert!(allows(
        &engine,
        FIRST,
        "command:/bin/systemctl restart nginx"
    ));
    assert!(!allows(&engine, SECOND, "db.read"));
}

#[test]
fn every_spelling_of_a_program_is_tried_and_any_program_comes_last() {
    let mut engine = engine(OPERATOR);
    assume(&mut engine, FIRST, "any").unwrap();
    assume(&mut engine, FIRST, "operator").unwrap();
    let paths = Vec::from_iter(engine.command_paths(FIRST, "systemctl"));
    assert_eq!(paths, ["/bin/systemctl", "/usr/bin/systemctl"]);
    let lines = |arguments: &[&str]| -> Vec<_> {
        engine
            .commands_for(FIRST, &paths, arguments)
            .iter()
            .map(|rule| rule.grant.at.line)
            .collect()
    };
    assert_eq!(lines(&["restart", "nginx"]), [6, 7, 12]);
    assert_eq!(lines(&["restart", "cron"]), [7, 12]);
    assert_eq!(lines(&["restart nginx"]), [12]);
}

#[test]
fn administrative_powers_exist_only_while_active() {
    let mut engine = engine(OPERATOR);
    assert!(engine.powers(FIRST).can_assign.is_empty());
    assume(&mut engine, FIRST, "personnel").unwrap();
    assert_eq!(Vec::from_iter(engine.powers(FIRST).can_assign), ["junior"]);
}

#[test]
fn a_decision_allocates_nothing() {
    let mut engine = engine(OPERATOR);
    assume(&mut engine, FIRST, "operator").unwrap();
    for (question, expected) in [
        ("db.read", true),
        ("web.a.b", true),
        ("db.write", false),
        ("group:www", true),
        ("service:sshd", false),
        ("command:/usr/bin/systemctl restart cron", true),
        ("command:/usr/bin/systemctl stop cron", false),
    ] {
        let permission: Permission = question.parse().unwrap();
        let used = allocation_counter::measure(|| {
            assert_eq!(engine.check(FIRST, &permission).is_some(), expected)
        });
        assert_eq!(used.count_total, 0, "{question}");
    }
}

#[test]
fn default_roles_come_once_the_users_own_first() {
    let engine = engine(
        "role = { a = {}, b.max_active = 1, c = {} }\ngroup.staff.default_roles = ['a', 'b']\nuser.betty.default_roles = ['c', 'b']",
    );
    let defaults = engine.authorized(&identity(1000, "betty"), noon()).defaults;
    let defaults: Vec<_> = defaults
        .iter()
        .map(|default| (default.role.as_str(), default.standing))
        .collect();
    assert_eq!(defaults, [("c", true), ("b", false), ("a", true)]);
}

/// `levels` of `width` roles, each containing the whole level below, with a set at the bottom.
fn layers(levels: usize, width: usize) -> String {
    let level = |n: usize| Vec::from_iter((0..width).map(|k| format!("r{n}-{k}")));
    let seniors = (1..levels).flat_map(|n| {
        level(n)
            .into_iter()
            .map(move |name| format!("role.{name}.contains = {:?}\n", level(n - 1)))
    });
    let bottom = level(0)
        .into_iter()
        .map(|name| format!("role.{name} = {{ actions = ['deep'], max_members = 1 }}\n"));
    let rest = format!(
        "role.rival = {{}}\nuser.betty.roles = ['r{}-0', 'rival']\nseparation.s = {{ kind = 'dynamic', roles = ['r0-0', 'rival'] }}",
        levels - 1
    );
    seniors.chain(bottom).chain([rest]).collect()
}

#[test]
fn deep_chains_and_wide_diamonds_need_no_stack_and_no_path_by_path_walk() {
    let check = || {
        for (levels, width) in [(10_000, 1), (200, 2), (30, 30)] {
            let mut engine = engine(&layers(levels, width));
            assume(&mut engine, FIRST, &format!("r{}-0", levels - 1)).unwrap();
            assert!(allows(&engine, FIRST, "deep"));
            assert_eq!(engine.effective(FIRST).len(), (levels - 1) * width + 1);
            assert_eq!(
                assume(&mut engine, SECOND, "rival").unwrap_err().rule(),
                "separation:s"
            );
        }
    };
    std::thread::Builder::new()
        .stack_size(256 << 10)
        .spawn(check)
        .unwrap()
        .join()
        .unwrap();
}
