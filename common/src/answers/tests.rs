//! Checks the exact text of each answer.

use std::sync::Arc;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::review::{Fact, Reviewer};
use super::why::why_in_new_session;
use super::{Asked, graph, lint};
use crate::engine::{Engine, Host, Identity, SessionId, Uid};
use crate::policy::{Policy, Sources};

const OFFICE: &str = r#"role.trainee = { actions = ["ledger.read"], services = ["sshd"] }
role.bookkeeper = { contains = ["trainee"], actions = ["ledger.post"], max_active = 2 }
role.auditor = { actions = ["audit.*"], approval = { by = ["controller"] } }
role.controller.actions = ["ledger.close"]
separation.own-books = { kind = "dynamic", roles = ["bookkeeper", "auditor"] }
separation.no-control = { kind = "static", roles = ["bookkeeper", "controller"] }
group.accounting.roles = ["bookkeeper"]
user.betty.roles = ["auditor"]
user.carol.roles = ["controller"]
user.dave = { roles = ["trainee"], until = { trainee = 2020-01-31 } }
"#;

fn policy(text: &str) -> Policy {
    Policy::compile(&Sources::from_text("p", text)).unwrap()
}

fn office() -> Engine {
    Engine::new(
        Arc::new(policy(OFFICE)),
        Host {
            name: "here".into(),
            zone: TimeZone::UTC,
        },
    )
}

fn now() -> Timestamp {
    "2026-03-02T12:00:00Z".parse().unwrap()
}

/// A user's identity. Everyone but dave is in the group `accounting`.
fn person(name: &str) -> Identity {
    Identity {
        uid: Uid(1),
        name: name.into(),
        user_entries: vec![name.into()],
        group_entries: Vec::from_iter((name != "dave").then(|| "accounting".into())),
    }
}

fn asked(permission: &str) -> Asked {
    Asked::new(permission.parse().unwrap(), |path| {
        path.strip_prefix("/usr").map(str::to_owned)
    })
}

fn why(user: &str, roles: &[&str], permission: &str) -> String {
    let roles: Vec<_> = roles.iter().map(ToString::to_string).collect();
    why_in_new_session(office(), person(user), &roles, &asked(permission), now()).to_string()
}

#[test]
fn why_cites_every_link() {
    assert_eq!(
        why("betty", &["bookkeeper"], "ledger.read"),
        "yes: bookkeeper is active, and gives action:ledger.read
  user betty is in group accounting (p:7)
  group accounting is assigned bookkeeper (p:7)
  role bookkeeper contains trainee (p:2)
  role trainee grants action:ledger.read (p:1)\n"
    );
    assert!(why("betty", &[], "service:sshd").ends_with(
        "entry through sshd is judged on authorized roles, and is allowed (trainee, p:1)\n"
    ));
}

#[test]
fn a_role_is_offered_exactly_when_activating_it_passes_the_check() {
    let text = "user.dave.roles = ['a']\n[role.a]\nactions = ['x.*']\n[[role.a.command]]\npath = '/bin/ls'\nargs = ['*']\nrun_as = 'ledger'";
    let engine = Engine::new(Arc::new(policy(text)), office().host().clone());
    for (permission, allowed) in [
        ("x.y.z", true),
        ("x", false),
        ("command:/bin/ls a", true),
        ("command:run_as=ledger /usr/bin/ls a", true),
        ("command:run_as=root /bin/ls a", false),
        ("command:/bin/ls -l", false),
    ] {
        let with = |roles: &[String]| {
            why_in_new_session(
                engine.clone(),
                person("dave"),
                roles,
                &asked(permission),
                now(),
            )
        };
        assert_eq!(with(&["a".to_owned()]).allowed, allowed, "{permission}");
        assert_eq!(
            with(&[]).candidates.len(),
            usize::from(allowed),
            "{permission}"
        );
    }
}

#[test]
fn why_not_names_the_role_and_what_stands_in_the_way() {
    assert_eq!(
        why("betty", &[], "audit.sign"),
        "no: no active role of betty gives action:audit.sign (active: none)
  role auditor grants action:audit.* (p:3)
    activate it with `rbacctl assume-role auditor --reason TEXT`; it needs approval by 1 of controller\n"
    );
    for (answer, expected) in [
        (
            why("betty", &["bookkeeper"], "audit.sign"),
            "auditor conflicts with bookkeeper",
        ),
        (
            why("betty", &[], "ledger.close"),
            "betty is not authorized for controller",
        ),
        (why("carol", &[], "ledger.close"), "controller is suspended"),
        (why("dave", &[], "ledger.read"), "ended on 2020-02-01"),
        (
            why("betty", &[], "ledger.raed"),
            "no role in the policy gives action:ledger.raed; did you mean ledger.read?",
        ),
        (
            why("betty", &["bookkeeper", "auditor"], "ledger.read"),
            "no session can have these roles: auditor conflicts",
        ),
    ] {
        assert!(
            answer.starts_with("no: ") && answer.contains(expected),
            "{answer}"
        );
    }
}

fn brief(facts: &[Fact]) -> String {
    let line = |fact: &Fact| {
        format!(
            "{} {}{}",
            fact.relation,
            fact.name,
            fact.through
                .as_ref()
                .map_or(String::new(), |name| format!(" < {name}"))
        )
    };
    facts.iter().map(line).collect::<Vec<_>>().join("; ")
}

#[test]
fn reviews_follow_groups_containment_suspension_and_dates() {
    let engine = office();
    let reviewer = Reviewer {
        engine: &engine,
        now: now(),
    };
    let people = ["betty", "carol", "dave"].map(person);
    assert_eq!(
        brief(&reviewer.user(&people[1])),
        "assigned-role controller; assigned-role bookkeeper < group:accounting; suspended-role controller; suspended-role bookkeeper; \
         authorized-role trainee < bookkeeper; permission service:sshd < trainee; permission action:ledger.read < trainee"
    );
    assert_eq!(brief(&reviewer.user(&people[2])), "ended-role trainee");
    assert_eq!(
        brief(&reviewer.role(engine.policy().role("bookkeeper").unwrap(), &people)),
        "assigned-group accounting; assigned-user betty < group:accounting; assigned-user carol < group:accounting; \
         authorized-user betty < bookkeeper; suspended-user carol < bookkeeper; junior-role trainee < bookkeeper; \
         permission action:ledger.post < bookkeeper; permission service:sshd < trainee; permission action:ledger.read < trainee; \
         condition max_active 2 < bookkeeper; separation own-books; separation no-control"
    );
    let holders = |permission: &str| brief(&reviewer.permission(&asked(permission), &people));
    assert_eq!(
        holders("ledger.read"),
        "granting-role trainee; senior-role bookkeeper < trainee; authorized-user betty < bookkeeper; authorized-user carol < bookkeeper"
    );
    assert!(holders("ledger.*").starts_with("related-permission action:ledger.read < trainee"));
    assert_eq!(
        Vec::from_iter(reviewer.permissions_of(&people[1])),
        ["ledger.read", "service:sshd"]
    );
}

#[test]
fn a_session_has_only_what_is_effective() {
    let mut engine = office();
    engine.set_identity(person("betty"));
    engine.open_session(SessionId(4), Uid(1), "");
    engine
        .activate(SessionId(4), "auditor", now(), None)
        .unwrap();
    let reviewer = Reviewer {
        engine: &engine,
        now: now(),
    };
    assert_eq!(
        brief(&reviewer.session(SessionId(4)).unwrap()),
        "user betty; active-role auditor; effective-role auditor; permission action:audit.* < auditor"
    );
    assert_eq!(reviewer.session(SessionId(5)), None);
}

fn warned(rule: &str, text: &str) -> Vec<String> {
    let all = lint::warnings(&policy(text), |name| name == "root", now(), &TimeZone::UTC);
    all.into_iter()
        .filter(|warning| warning.rule == rule)
        .map(|warning| warning.diagnostic.message)
        .collect()
}

#[test]
fn lint_finds_what_the_hierarchy_could_do_without() {
    let text = r#"role.a.actions = ["x"]
role.b = { contains = ["a"], actions = ["y"] }
role.c = { contains = ["a", "b"], actions = ["z"] }
role.flat.actions = ["y", "x"]
role.guarded = { actions = ["x"], reauthenticate = true }
role.marker = {}
role.another-marker = {}
user.u.roles = ["c", "guarded", "marker", "another-marker"]"#;
    assert_eq!(
        warned("unused-role", text),
        ["no user or group is authorized for role flat"]
    );
    assert_eq!(
        warned("duplicate-role", text),
        ["role flat gives just what b gives (p:2)"]
    );
    assert_eq!(
        warned("redundant-containment", text),
        ["role c already contains a through b"]
    );
}

#[test]
fn roles_that_differ_in_effect_are_not_duplicates() {
    for (a, b, alike) in [
        ("max_active = 1", "max_active = 1", false),
        ("max_members = 1", "max_members = 1", false),
        ("hosts = ['p', 'q']", "hosts = ['q', 'p']", true),
        (
            "hosts = ['p', 'q']",
            "hosts = ['q'], contains = ['p']",
            false,
        ),
        (
            "hours = ['Mon', 'Tue']",
            "hours = ['Tue'], contains = ['mon']",
            false,
        ),
        (
            "contains = ['open']",
            "contains = ['open'], seal = true",
            false,
        ),
        ("", "seal = true", true),
    ] {
        let text = format!(
            "role.p.hosts = ['p']\nrole.mon.hours = ['Mon']\nrole.open.seal = false
            role.a = {{ groups = ['g'], {a} }}\nrole.b = {{ groups = ['g'], {b} }}"
        );
        assert_eq!(
            warned("duplicate-role", &text).len(),
            usize::from(alike),
            "{b}"
        );
    }
}

#[test]
fn a_groups_default_role_is_not_blocked_by_one_that_only_some_members_have() {
    let dead = |roles: &str| {
        let text = format!(
            "role = {{ x = {{}}, y = {{}} }}\nuser.u.roles = ['x']
            group.g = {{ roles = [{roles}], default_roles = ['x', 'y'] }}
            separation.s = {{ kind = 'dynamic', roles = ['x', 'y'] }}"
        );
        warned("dead-default", &text).len()
    };
    assert_eq!([dead("'y'"), dead("'x', 'y'")], [0, 1]);
}

#[test]
fn lint_is_exact_beyond_one_batch_of_marks() {
    let role = |n: usize| {
        format!(
            "role.r{n} = {{ actions = ['a{n}'], contains = ['r{}', 'r{}'] }}\n",
            n + 1,
            n + 2
        )
    };
    let text = (0..300).map(role).collect::<String>()
        + "role.r300.actions = ['p']\nrole.r301.actions = ['q']\nrole.top.contains = ['r0']";
    assert_eq!(warned("redundant-containment", &text).len(), 299);
    assert_eq!(
        warned("duplicate-role", &text),
        ["role top gives just what r0 gives (p:1)"]
    );
}

#[test]
fn lint_finds_default_roles_that_no_login_gets() {
    let dead = |entry: &str| warned("dead-default", &format!("{OFFICE}{entry}")).join("; ");
    assert_eq!(
        dead("user.erin.default_roles = ['trainee']"),
        "",
        "accounting may bring it"
    );
    assert_eq!(
        dead("user.erin.default_roles = ['controller']"),
        "default role controller of user erin can never activate: no assignment in force gives it"
    );
    assert!(
        dead("user.erin = { roles = ['auditor'], default_roles = ['auditor'] }")
            .contains("it needs approval")
    );
    let both = "role.x = {}\nrole.y = {}\nrole.z.contains = ['y']\nuser.erin = { roles = ['x', 'z'], default_roles = ['x', 'y'] }\n";
    assert_eq!(dead(both), "");
    assert!(
        dead(&format!("{both}settings.max_active_roles = 1"))
            .ends_with("use up max_active_roles = 1")
    );
    assert!(
        dead(&format!(
            "{both}separation.s = {{ kind = 'dynamic', roles = ['x', 'y'] }}"
        ))
        .ends_with("before it (separation s, p:15)")
    );
}

#[test]
fn lint_tells_a_root_shell_from_a_fixed_task() {
    for (path, args, extra, is_shell) in [
        ("*", "", "run_as = 'root'", true),
        ("/bin/bash", "", "run_as = 'root'", true),
        ("/usr/bin/python3.11", "'-c', '*'", "run_as = 'root'", true),
        (
            "/usr/bin/vim.basic",
            "'/etc/hosts'",
            "run_as = 'root'",
            true,
        ),
        (
            "/usr/bin/find",
            "'/var/log', '...'",
            "run_as = 'root'",
            true,
        ),
        ("/usr/bin/id", "", "capabilities = ['cap_setuid']", true),
        ("/bin/bash", "", "run_as = 'ledger'", false),
        (
            "/bin/sh",
            "'/usr/local/backup.sh', '*'",
            "run_as = 'root'",
            false,
        ),
        (
            "/usr/bin/systemctl",
            "'restart', '*'",
            "run_as = 'root'",
            false,
        ),
        (
            "/usr/sbin/nginx",
            "",
            "capabilities = ['cap_net_bind_service']",
            false,
        ),
    ] {
        let text = format!("[[role.a.command]]\npath = '{path}'\nargs = [{args}]\n{extra}");
        assert_eq!(
            warned("root-shell", &text).len(),
            usize::from(is_shell),
            "{text}"
        );
    }
    assert_eq!(
        warned("root-shell", "role.a.groups = ['docker', 'adm']"),
        ["role a gives group docker, whose members can usually become root"]
    );
}

#[test]
fn lint_looks_through_wrappers_and_at_where_a_script_is() {
    for (line, is_shell) in [
        ("env LANG=C ...", true),
        ("nice -n 10 ...", true),
        ("timeout 10 *", true),
        ("timeout -s KILL 10 ...", true),
        ("sudo -u root ...", true),
        ("env -u X /bin/bash", true),
        ("env LD_PRELOAD=* /usr/local/bin/backup", true),
        ("timeout -s KILL 10 /usr/local/bin/backup", false),
        ("env nice /bin/bash", true),
        ("busybox vi /etc/hosts", true),
        ("bash backup.sh", true),
        ("nice -n 10 /usr/local/bin/backup ...", false),
        ("timeout 10 sh /usr/local/backup.sh", false),
        ("sh -c sync", false),
        ("awk NF /etc/hosts", false),
    ] {
        let (program, args) = line.split_once(' ').unwrap();
        let args: Vec<_> = args.split(' ').collect();
        let text = format!(
            "[[role.a.command]]\npath = '/bin/{program}'\nargs = {args:?}\nrun_as = 'root'"
        );
        assert_eq!(
            warned("root-shell", &text).len(),
            usize::from(is_shell),
            "{line}"
        );
    }
}

#[test]
fn the_tree_opens_a_shared_junior_once() {
    let text = "role.a.contains = ['b', 'c']\nrole.b.contains = ['c']\nrole.c.contains = ['d']\nrole.d = {}\nadmin_role.e = {}
separation.s = { kind = 'static', roles = ['a', 'e'] }";
    assert_eq!(
        graph::tree(&policy(text)),
        "a\n├── b\n│   └── c\n│       └── d\n└── c (see above)\ne [admin]\n\nseparation s (static, at most 1)\n├── a\n└── e\n"
    );
}

#[test]
fn names_stay_text_in_dot_and_mermaid() {
    let policy = policy(
        r#"role.'"]; <b>&\N'.contains = ["end"]
role.end = {}"#,
    );
    assert_eq!(
        graph::dot(&policy),
        "digraph roles {\n  node [shape=box];\n  r0 [label=\"\\\"]; <b>&amp;\\\\N\"];\n  r1 [label=\"end\"];\n  r0 -> r1;\n}\n"
    );
    assert_eq!(
        graph::mermaid(&policy),
        "flowchart TD\n  r0[\"#34;#93;#59; #60;b#62;#38;#92;N\"]\n  r1[\"end\"]\n  r0 --> r1\n"
    );
}

#[test]
fn lint_warns_when_one_user_has_several_targets_for_a_command() {
    let roles = "role.a.command = [{ path = '/bin/id', run_as = 'ledger' }]\n\
                 role.b.command = [{ path = '/bin/id', args = ['...'], run_as = 'root' }]\n\
                 role.c.command = [{ path = '/bin/id', args = ['-u'], run_as = 'www' }]\n\
                 role.d.command = [{ path = '*', args = ['...'], run_as = '*' }]\n";
    let found = |entries: &str| warned("ambiguous-target", &format!("{roles}{entries}"));
    assert_eq!(
        found("user.u.roles = ['a', 'b']\ngroup.g.roles = ['b', 'a']"),
        ["one user can run /bin/id as root and also as ledger (p:1), so `rbacctl run` picks one"]
    );
    assert_eq!(found("user.u.roles = ['a', 'd']").len(), 1);
    for harmless in [
        "user.u.roles = ['a']\nuser.v.roles = ['b']",
        "user.u.roles = ['a', 'c']",
        "user.u.roles = ['b', 'd']",
    ] {
        assert_eq!(found(harmless), [""; 0], "{harmless}");
    }
}

#[test]
fn lint_finds_root_shells_behind_the_keys_that_replace_sudo() {
    for (keys, is_shell) in [
        ("command = [{ path = '/bin/sh', run_as = '*' }]", true),
        (
            "command = [{ path = '/bin/sh', args = ['/srv/?'], glob = true, run_as = 'root' }]",
            true,
        ),
        (
            "command = [{ path = '/bin/sh', args = ['/srv/a'], env = ['TZ'], run_as = 'root' }]",
            false,
        ),
        ("edit = ['/etc/*']", true),
        ("edit = ['/etc/motd']", false),
        ("edit = [{ path = '/**', run_as = 'www' }]", false),
    ] {
        let found = warned("root-shell", &format!("[role.a]\n{keys}"));
        assert_eq!(found.len(), usize::from(is_shell), "{keys}");
    }
}
