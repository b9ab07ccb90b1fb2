//! The exact text after a change, in each of TOML's styles.

use fastrand::Rng;
use rbac_common::edit::SetKind;

use super::*;

const ROLES: &str = "role = { a = {}, b = {}, c = {} }";

#[track_caller]
fn becomes(before: &str, change: &Change, after: &str) {
    for newline in ["\n", "\r\n"]
        .into_iter()
        .take(1 + usize::from(before.contains('\n')))
    {
        let files = changed(&[&before.replace('\n', newline), ROLES], change);
        assert_eq!(files, [&after.replace('\n', newline), ROLES]);
    }
}

#[test]
fn an_assignment_follows_the_layout_and_its_removal_restores_it() {
    for (before, after) in [
        (
            "[user.u]\nroles = ['a']  # hired\n",
            "[user.u]\nroles = ['a', \"b\"]  # hired\n",
        ),
        ("[user.u]\nroles = []\n", "[user.u]\nroles = [\"b\"]\n"),
        ("user.u.roles = [ 'a', ]", "user.u.roles = [ 'a', \"b\", ]"),
        (
            "user = { u = { roles = ['a'] } }",
            "user = { u = { roles = ['a', \"b\"] } }",
        ),
        (
            "[user.u]\nroles = [\n\t'a', # x\n]\n",
            "[user.u]\nroles = [\n\t'a', # x\n\t\"b\",\n]\n",
        ),
        (
            "[user.u]\nroles = [\n  'a' # x\n]\n",
            "[user.u]\nroles = [\n  'a', # x\n  \"b\"\n]\n",
        ),
        (
            "user.u.roles = ['a']\nuser.v.roles = []\nuser . 'u'.default_roles = []\n",
            "user.u.roles = ['a', \"b\"]\nuser.v.roles = []\nuser . 'u'.default_roles = []\n",
        ),
    ] {
        becomes(before, &assign("u", "b", None, false), after);
        becomes(after, &deassign("u", "b"), before);
    }
}

#[test]
fn a_new_key_or_entry_takes_its_neighbours_style() {
    let change = assign("u", "b", Some("31 March 2027"), false);
    for (before, added) in [
        (
            "version = 1\n# end\n",
            "\n[user.u]\nroles = [\"b\"]\nuntil = { b = 2027-03-31 }\n",
        ),
        (
            "[user.v]\nroles = []",
            "\n\n[user.u]\nroles = [\"b\"]\nuntil = { b = 2027-03-31 }\n",
        ),
        (
            "  [user.u] # new\n",
            "  roles = [\"b\"]\n  until = { b = 2027-03-31 }\n",
        ),
        (
            "[user]\nv = {}\n",
            "u = { roles = [\"b\"], until = { b = 2027-03-31 } }\n",
        ),
        (
            "user.v.roles = []\n",
            "user.u.roles = [\"b\"]\nuser.u.until = { b = 2027-03-31 }\n",
        ),
        (
            "[user.u]\nroles = ['a', 'b']\nuntil.a = 2030-01-01 10:00:00.5Z\n",
            "until.b = 2027-03-31\n",
        ),
        (
            "[user.u]\nroles = ['b']\n[user.u.until]\n",
            "b = 2027-03-31\n",
        ),
    ] {
        becomes(before, &change, &format!("{before}{added}"));
    }
}

#[test]
fn a_removal_keeps_every_comment() {
    becomes(
        "[user.u]\nroles = [\n  'b', # why\n  'a', 'b', 'c',\n]\nuntil = { b = 2030-01-01 }\ndefault_roles = ['b']\n",
        &deassign("u", "b"),
        "[user.u]\nroles = [\n  # why\n  'a', 'c',\n]\ndefault_roles = []\n",
    );
    becomes(
        "version = 1\n\n[user.u]\nroles = [ # one\n 'a' ] # two\n\n# three\n[user.v]\n",
        &change(r#"{"change":"delete_user","user":"u"}"#),
        "version = 1\n# one\n# two\n\n# three\n[user.v]\n",
    );
}

#[test]
fn an_assignment_is_taken_from_every_file_and_spelling() {
    let files = sources(&[
        "[role.a]\n[user.bob]\nroles = ['a']\n[user.Bob]\nroles = ['a']\n",
        "[user.bob]\nuntil.a = 2030-01-01\n[user.'CORP\\bob']\nroles = ['a']\n",
    ]);
    let bob = person("bob", &["bob", "CORP\\bob"], &[]);
    let (edited, _) = apply(&files, &deassign("bob", "a"), Some(&bob))
        .unwrap()
        .edited
        .unwrap();
    let expected = sources(&[
        "[role.a]\n[user.bob]\nroles = []\n[user.Bob]\nroles = ['a']\n",
        "[user.bob]\n[user.'CORP\\bob']\nroles = []\n",
    ]);
    assert_eq!(edited, expected);
    let repeated = apply(
        &files,
        &assign("bob@corp", "a", None, false),
        Some(&person("bob", &["CORP\\bob"], &[])),
    );
    assert!(repeated.unwrap().edited.is_none());
}

#[test]
fn a_command_is_a_section_where_sections_are_used() {
    let command = "command:run_as=ledger capabilities=cap_chown /bin/x -n 'a b'";
    let fields = [
        "path = \"/bin/x\"",
        "args = [\"-n\", \"a b\"]",
        "run_as = \"ledger\"",
        "capabilities = [\"cap_chown\"]",
    ];
    let before = "[role.r]\ngroups = []\n\n# next\n[role.s]\n";
    let after = format!(
        "[role.r]\ngroups = []\n\n[[role.r.command]]\n{}\n\n# next\n[role.s]\n",
        fields.join("\n")
    );
    assert_eq!(changed(&[before], &grant("r", command)), [&*after]);
    assert_eq!(changed(&[&after], &ungrant("r", command)), [before]);
    let inline = format!("role.r = {{ command = [{{ {} }}] }}", fields.join(", "));
    assert_eq!(changed(&["role.r = {}"], &grant("r", command)), [inline]);
    let only = "[[role.r.command]]\npath = '/bin/x'\n";
    assert_eq!(
        changed(&[only], &ungrant("r", "command:/bin/x")),
        ["[role.r]\n"]
    );
}

#[test]
fn names_stay_text() {
    for name in [
        "a.b",
        "x\"]\\",
        "'''",
        "domain users",
        "# é = [",
        "0",
        "roles",
        "{ a }",
    ] {
        let add = Change::AddRole {
            role: name.into(),
            admin: false,
            description: Some("one\n[role.evil]\r\"\"\"\u{1b}".into()),
            juniors: Vec::new(),
            seniors: Vec::new(),
        };
        let mut text = "version = 1\n".to_owned();
        for step in [
            add,
            assign(name, name, Some("2030-01-01"), true),
            grant(name, &format!("group:{name}")),
        ] {
            text = changed(&[&text], &step).concat();
        }
        let policy = compile(&sources(&[&text]));
        assert_eq!(policy.document().roles.len(), 1);
        assert_eq!(policy.role(name).unwrap().groups[0].value, name);
        assert!(policy.user(name).unwrap().until(name).is_some());
        for step in [
            Change::DeleteRole { role: name.into() },
            Change::DeleteUser { user: name.into() },
        ] {
            text = changed(&[&text], &step).concat();
        }
        assert_eq!(text, "version = 1\n");
    }
}

/// One policy in four styles.
const STYLES: [&[&str]; 4] = [
    &[
        "# 1\n[role.a] # 2\nactions = ['x']\n\n[role.b]\ncontains = [\n 'a', # 3\n]\n[[role.c.command]]\npath = '/bin/x'\n\
       [admin_role.d.can_grant]\na = ['x']\n[user.u]\nroles = ['b', 'c']\n[user.u.until]\nc = 2030-01-01\n\
       [separation.s]\nkind = 'dynamic'\nroles = ['b', 'c']",
    ],
    &[
        "# 1\r\nrole.a.actions = ['x'] # 2\r\nuser.u.roles = ['b'\r\n, 'c']\r\nrole.b.contains = ['a']\r\n\
       separation.s.kind = 'dynamic'\r\nuser.u.until.c = 2030-01-01\r\nrole.c.command = [{ path = '/bin/x' }]\r\n\
       admin_role.d.can_grant.a = ['x'] # 3\r\nseparation.s.roles = ['b', 'c']\r\n",
    ],
    &[
        "role = { a.actions = ['x'], b = { contains = ['a'] }, c = { command = [{ # 1\n path = '/bin/x' }] } } # 2\n\
       admin_role = {d={can_grant={a=['x']}}}\nuser = { u = { roles = ['b', 'c'], until.c = 2030-01-01, } }\n\
       separation = {\n s.kind = 'dynamic', # 3\n s.roles = ['b', 'c']\n}",
    ],
    &[
        "[role]\na = { actions = ['x'] } # 1\nb.contains = ['a']\n[[role.c.command]] # 2\npath = '/bin/x'\n[user.u.until]\nc = 2030-01-01\n",
        "[user]\nu.roles = ['b']\n[admin_role]\nd.can_grant = { a = ['x'] }\n",
        "[user.u]\nroles = ['c']\n[separation]\ns = { kind = 'dynamic', roles = ['b', 'c'] } # 3",
    ],
];

fn random_change(rng: &mut Rng) -> Change {
    let mut pick = |names: &[&str]| names[rng.usize(..names.len())].to_owned();
    let [role, other, third] = [(); 3].map(|()| pick(&["a", "b", "c", "d", "e.f"]));
    let (user, set) = (pick(&["u", "v w"]), pick(&["s", "t"]));
    let permission = pick(&[
        "x",
        "y",
        "group:g",
        "service:s",
        "command:/bin/x",
        "command:/bin/y *",
    ]);
    let until = [None, Some("2030-01-01"), Some("2h")][rng.usize(..3)];
    let at_most = rng.u32(1..3);
    match rng.usize(..19) {
        0 => Change::AddUser { user },
        1 => Change::DeleteUser { user },
        2..5 => assign(&user, &role, until, rng.bool()),
        5 => deassign(&user, &role),
        6..8 => grant(&role, &permission),
        8 => ungrant(&role, &permission),
        9..11 => Change::AddRole {
            role,
            admin: rng.usize(..5) == 0,
            description: until.map(String::from),
            juniors: [other].into_iter().filter(|_| rng.bool()).collect(),
            seniors: [third].into_iter().filter(|_| rng.bool()).collect(),
        },
        11 => Change::DeleteRole { role },
        12 => Change::AddInheritance {
            senior: role,
            junior: other,
        },
        13 => Change::DeleteInheritance {
            senior: role,
            junior: other,
        },
        14 => Change::CreateSet {
            set,
            kind: [
                SetKind::Static,
                SetKind::Dynamic,
                SetKind::DynamicPerSession,
            ][rng.usize(..3)],
            roles: vec![role, other],
            at_most: 1,
        },
        15 => Change::DeleteSet { set },
        16 => Change::AddSetMember { set, role },
        17 => Change::DeleteSetMember { set, role },
        _ => Change::SetAtMost { set, at_most },
    }
}

/// What a policy says, without where or in what order.
fn meaning(policy: &Policy) -> Vec<String> {
    let document = policy.document();
    let mut facts = Vec::new();
    for role in &document.roles {
        facts.push(format!("role {} {}", role.name, role.admin));
        facts.extend(
            role.mentions()
                .map(|other| format!("{} names {}", role.name, other.value)),
        );
        facts.extend(
            role.permissions()
                .map(|(own, _)| format!("{} has {own}", role.name)),
        );
    }
    for user in &document.users {
        let default = |role| user.default_roles.iter().any(|name| name.value == role);
        facts.push(format!("user {}", user.name));
        facts.extend(user.roles.iter().map(|role| {
            let end = user.until(&role.value).map(|(_, end)| end);
            format!(
                "{} is {} {end:?} {}",
                user.name,
                role.value,
                default(role.value.clone())
            )
        }));
    }
    for set in &document.separations {
        let member = |role: &rbac_common::policy::Name| {
            format!("{} {:?} {} {}", set.name, set.kind, set.at_most, role.value)
        };
        facts.extend(set.roles.iter().map(member));
    }
    facts.sort();
    facts
}

#[test]
fn random_changes_mean_the_same_in_every_style() {
    let mut made = 0;
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let mut policies = STYLES.map(sources);
        for _ in 0..30 {
            let change = random_change(&mut rng);
            let results = policies.each_mut().map(|files| {
                let outcome = apply(files, &change, None).ok()?;
                let (edited, policy) = outcome.edited?;
                assert!(
                    apply(&edited, &change, None).unwrap().edited.is_none(),
                    "seed {seed}: {change} twice"
                );
                let text: String = edited.files.iter().map(|file| file.text.as_str()).collect();
                assert_eq!(
                    text.matches('#').count(),
                    3,
                    "seed {seed}: {change}\n{text}"
                );
                for file in &edited.files {
                    file.text.parse::<toml::Table>().unwrap();
                }
                *files = edited;
                Some(meaning(&policy))
            });
            let agree = results.iter().all(|result| *result == results[0]);
            assert!(agree, "seed {seed}: {change}\n{results:#?}\n{policies:#?}");
            made += usize::from(results[0].is_some());
        }
    }
    assert!(made > 400, "only {made} changes were made");
}
