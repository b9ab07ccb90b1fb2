//! The spelling of permissions, and what patterns match.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fastrand::Rng;
use rbac_common::permission::{
    Capability, Command, Permission, argument_matches, arguments_match, literal_pattern,
};

fn parse(text: &str) -> Permission {
    text.parse().unwrap()
}

fn random_text(rng: &mut Rng, pieces: &[&str]) -> String {
    (0..rng.usize(..6))
        .map(|_| pieces[rng.usize(..pieces.len())])
        .collect()
}

#[test]
fn a_wildcard_matches_no_slash_no_parent_and_no_option() {
    for (pattern, matching, others) in [
        (
            "*",
            &["a", "", "a-b", "a..b", "."][..],
            &["a/b", "/", "..", "-", "-rf"][..],
        ),
        (
            "/var/log/*",
            &["/var/log/x", "/var/log/-x"],
            &["/var/log/..", "/var/log/a/b", "/var/log/", "/var/log/."],
        ),
        ("*/x", &["a/x"], &["/x", "../x", "-a/x"]),
        (".*", &[".a"], &["..", "a"]),
        ("--dir=*", &["--dir=a"], &["--dir=..", "--dir=/a", "--dir"]),
        ("-C*", &["-Ca"], &["-C.."]),
        ("-*", &["-Ca"], &["-C.."]),
        ("--dir=*/x", &["--dir=a/x"], &["--dir=/x", "--dir=./x"]),
        ("of=*/x", &["of=a/x"], &["of=/x", "of=../x"]),
        ("-C*/x", &["-Ca/x"], &["-C/x", "-C./x"]),
        ("*.service", &["a.service"], &["-a.service", "a.service.d"]),
        ("../a", &["../a"], &["a"]),
        (r"a\*", &["a*"], &["ab", r"a\b"]),
    ] {
        for (arguments, expected) in [(matching, true), (others, false)] {
            for argument in arguments {
                assert_eq!(
                    argument_matches(pattern, argument.as_bytes()),
                    expected,
                    "{pattern} {argument}"
                );
            }
        }
    }
}

#[test]
fn matching_agrees_with_trying_every_split() {
    fn naive(pattern: &str, text: &str) -> bool {
        match pattern.split_once('*') {
            Some((head, tail)) => text
                .strip_prefix(head)
                .is_some_and(|rest| (0..=rest.len()).any(|n| naive(tail, &rest[n..]))),
            None => pattern == text,
        }
    }
    let mut rng = Rng::with_seed(1);
    for _ in 0..20_000 {
        let (pattern, text) = (
            random_text(&mut rng, &["a", "b", "*"]),
            random_text(&mut rng, &["a", "b"]),
        );
        assert_eq!(
            argument_matches(&pattern, text.as_bytes()),
            naive(&pattern, &text),
            "{pattern} {text}"
        );
    }
    assert!(!argument_matches(
        &format!("{}b", "a*".repeat(200)),
        &[b'a'; 100_000]
    ));
}

#[test]
fn each_pattern_takes_one_argument_and_dots_take_the_rest() {
    let matches = |patterns: &[&str], arguments: &[&[u8]]| {
        let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.to_string()).collect();
        arguments_match(
            &patterns,
            &Vec::from_iter(arguments.iter().map(|bytes| OsStr::from_bytes(bytes))),
        )
    };
    assert!(matches(&[], &[]) && !matches(&[], &[b""]));
    assert!(
        matches(&["*"], &[b"\xff b"]) && !matches(&["*"], &[b"a", b"b"]) && !matches(&["*"], &[])
    );
    assert!(
        matches(&["a", "..."], &[b"a"])
            && matches(&["a", "..."], &[b"a", b"-x", b"/"])
            && !matches(&["a", "..."], &[])
    );
}

#[test]
fn any_command_survives_printing_and_parsing() {
    let pieces = [
        "a", " ", "'", "\"", "\\", "*", "...", "é", "\t", "\n", "#", "run_as=", "/", "-",
    ];
    let mut rng = Rng::with_seed(2);
    for _ in 0..5000 {
        let arguments: Vec<_> = (0..rng.usize(..4))
            .map(|_| random_text(&mut rng, &pieces))
            .collect();
        let command = Command {
            path: format!("/opt/x{}", random_text(&mut rng, &pieces[..5])),
            args: arguments
                .iter()
                .map(|argument| literal_pattern(argument))
                .collect(),
            run_as: rng
                .bool()
                .then(|| format!("u{}", random_text(&mut rng, &pieces[..5]))),
            capabilities: ["kill", "CAP_BPF"]
                .iter()
                .filter(|_| rng.bool())
                .map(|name| name.parse().unwrap())
                .collect(),
        };
        assert!(arguments_match(&command.args, &arguments), "{command}");
        let permission = Permission::Command(command);
        assert_eq!(parse(&permission.to_string()), permission);
    }
}

#[test]
fn a_bare_word_is_an_action_unless_it_looks_like_a_slip() {
    assert_eq!(parse("ledger.post"), parse("action:ledger.post"));
    assert_eq!(parse("db:read").bare(), "db:read");
    assert_eq!(parse("action:group:x").bare(), "action:group:x");
    assert_eq!(
        parse("group:domain users"),
        Permission::Group("domain users".into())
    );
    for text in [
        "",
        "group:",
        "Group:x",
        "comand:/x",
        "command:",
        "command:x",
        "command:/x 'a",
        "a.*.b",
        "a\nb",
    ] {
        assert!(text.parse::<Permission>().is_err(), "{text}");
    }
}

#[test]
fn a_permission_covers_only_what_it_includes() {
    for (wide, narrow) in [
        ("ledger.*", "ledger.a.b"),
        ("ledger.*", "ledger.a.*"),
        ("*", "ledger.*"),
        ("command:/x *", "command:/x a"),
        ("command:/x a ...", "command:/x a *"),
        ("command:* ...", "command:/x -a"),
        ("command:capabilities=kill /x", "command:/x"),
    ] {
        assert!(
            parse(wide).covers(&parse(narrow)) && !parse(narrow).covers(&parse(wide)),
            "{wide} {narrow}"
        );
    }
    for (one, other) in [
        ("ledger.*", "ledger"),
        ("ledger.*", "ledgers.a"),
        ("*", "group:a"),
        ("command:/x *", "command:/x ..."),
        ("command:/x *", "command:/x -a"),
        ("command:/x", "command:run_as=root /x"),
    ] {
        assert!(!parse(one).covers(&parse(other)), "{one} {other}");
    }
}

#[test]
fn capabilities_have_the_kernels_numbers() {
    let names = [
        "cap_chown",
        "NET_BIND_SERVICE",
        "cap_sys_admin",
        "cap_setfcap",
        "cap_checkpoint_restore",
    ];
    assert_eq!(
        names.map(|name| name.parse::<Capability>().unwrap().number()),
        [0, 10, 21, 31, 40]
    );
}
