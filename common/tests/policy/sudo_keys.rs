//! The keys that replace sudo's: patterns, targets, variables, editing and service accounts.

use rbac_common::permission::{Command, Glob, Permission};

use crate::{compile, compile_files, lines};

fn permission(text: &str) -> Permission {
    text.parse().unwrap()
}

#[test]
fn glob_patterns_match_what_the_reference_says() {
    for (pattern, matched, refused) in [
        ("wlan[0-9]", "wlan0 wlan9", "wlan wlan10 wlanx wlan[0-9]"),
        ("a?c", "abc a-c", "ac a/c aéc"),
        ("[!a-c]x", "dx", "ax -x /x"),
        ("[]a-]", "] a", "b -"),
        ("[[:upper:]_]", "A _", "a"),
        ("v+([0-9]).+([0-9])", "v1.0 v12.345", "v.1 v1. v1.x"),
        ("/run/??/x", "/run/ab/x", "/run/../x"),
        ("/run/+([.a])/x", "/run/a/x", "/run/./x /run/../x"),
        ("/run/x/*", "/run/x/a", "/run/x/a/b /run/x/.. /run/x/"),
        (
            "/run/x/**",
            "/run/x/a /run/x/a/b",
            "/run/x/../y /run/x/a/../.. /run/y",
        ),
        ("**.conf", "a.conf /etc/a.conf", "-f.conf ../a.conf"),
        ("--dir=**", "--dir=/a/b", "--dir=.. --dir=../a"),
        ("../**", "../a", "../../a"),
        ("**", "-rf ../a /", ""),
        (r"\[\*\\", r"[*\", r"[a\"),
        ("é*", "éa", "ea"),
    ] {
        let glob = Glob::parse(pattern).unwrap();
        for (arguments, expected) in [(matched, true), (refused, false)] {
            for argument in arguments.split_whitespace() {
                assert_eq!(
                    glob.matches(argument.as_bytes()),
                    expected,
                    "{pattern} {argument}"
                );
            }
        }
    }
}

#[test]
fn without_glob_the_new_signs_are_plain_characters() {
    let policy = compile("role.a.command = [{ path = '/x', args = ['w[0-9]?', '+([a])', '**'] }]");
    let policy = policy.unwrap();
    let rule = &policy.role("a").unwrap().commands[0].value;
    assert_eq!(rule.args, ["w[0-9]?", "+([a])", "**"]);
    assert!(rule.allows_arguments(&["w[0-9]?", "+([a])", "b"]));
    assert!(!rule.allows_arguments(&["w0x", "+([a])", "b"]));
    assert!(!rule.allows_arguments(&["w[0-9]?", "a", "b"]));
    assert!(!rule.allows_arguments(&["w[0-9]?", "+([a])", "/b"]));
}

#[test]
fn the_table_and_the_line_say_the_same() {
    let policy = compile(
        "[role.a]\nedit = ['/etc/my file', { path = '/srv/*', run_as = 'www' }]\n\
         [[role.a.command]]\npath = '/x'\nargs = ['**', '...']\nglob = true\nnoexec = true\n\
         run_as = '*'\nrun_as_group = 'domain users'\nenv = ['TZ', 'LC_*']",
    )
    .unwrap();
    let written = policy.role("a").unwrap().permissions();
    let lines = [
        "command:run_as=* 'run_as_group=domain users' env=LC_*,TZ noexec glob /x ** ...",
        "edit:/etc/my file",
        "edit:run_as=www /srv/*",
    ];
    let written: Vec<_> = written.map(|(one, _)| one).collect();
    assert_eq!(written, lines.map(permission));
    assert_eq!(
        Vec::from_iter(written.iter().map(Permission::to_string)),
        lines
    );
}

#[test]
fn a_rule_covers_another_only_if_it_gives_at_least_as_much() {
    for (wide, narrow) in [
        ("command:run_as=* /x", "command:run_as=root /x"),
        ("command:run_as_group=* /x", "command:run_as_group=adm /x"),
        ("command:/x", "command:noexec /x"),
        ("command:env=LC_* /x", "command:env=LC_ALL /x"),
        ("command:env=* /x", "command:env=LC_* /x"),
        ("command:env=A /x", "command:/x"),
        ("command:glob /x w[0-9]", "command:/x w0"),
        ("command:glob /x **", "command:/x **"),
        ("command:/x ...", "command:glob /x ** ..."),
        ("edit:/etc/*", "edit:/etc/motd"),
        ("edit:run_as=* /a", "edit:/a"),
        ("command:run_as=root * ...", "edit:/etc/*"),
    ] {
        assert!(permission(wide).covers(&permission(narrow)), "{wide}");
        assert!(!permission(narrow).covers(&permission(wide)), "{narrow}");
    }
    for (one, other) in [
        ("command:/x w[0-9]", "command:glob /x w[0-9]"),
        ("command:/x", "command:run_as_group=adm /x"),
        ("command:run_as=root * *", "edit:/a"),
        ("command:* ...", "edit:/a"),
        ("*", "edit:/a"),
    ] {
        assert!(!permission(one).covers(&permission(other)), "{one}");
        assert!(!permission(other).covers(&permission(one)), "{other}");
    }
}

#[test]
fn an_action_that_looks_like_editing_stays_an_action() {
    let policy = compile(
        "role.a.actions = ['edit:/x']\nadmin_role.h.can_grant.a = ['edit:/x', 'command:edit:/x']",
    )
    .unwrap();
    let action = Permission::Action("edit:/x".into());
    assert_eq!(
        Vec::from_iter(policy.permissions_of("a")),
        std::slice::from_ref(&action)
    );
    assert_eq!(permission(&action.bare()), action);
    assert_eq!(
        permission("edit:post"),
        Permission::Action("edit:post".into())
    );
    let grantable = &policy.role("h").unwrap().can_grant[0].permissions;
    assert_eq!(grantable[0].value, action);
    assert_eq!(grantable[1].value, Permission::Command(Command::edit("/x")));
}

#[test]
fn the_timeout_and_service_accounts_are_read() {
    assert_eq!(
        compile("").unwrap().additions().sudo_timeout().as_secs(),
        900
    );
    let files = [
        "settings.sudo_timeout = '0'\nuser.a.service_account = true\nuser.b.service_account = false",
        "user.a.roles = []\nuser.c = {}",
    ];
    let policy = compile_files(&files).unwrap();
    assert!(policy.additions().sudo_timeout().is_zero());
    let flags = ["a", "b", "c"].map(|user| policy.additions().is_service_account(user));
    assert_eq!(flags, [true, false, false]);
    let twice = compile_files(&[files[0], "user.b.service_account = true"]);
    assert!(lines(twice.unwrap_err())[0].contains("already made at 0.toml:3"));
}

#[test]
fn mistakes_in_the_new_keys_are_named() {
    let command = |keys: &str| format!("role.a.command = [{{ path = '/x', {keys} }}]");
    for (text, said) in [
        (command("glob = true, args = ['a[0-9']"), "never closed"),
        (command("glob = true, args = ['[9-0]']"), "backwards"),
        (command("glob = true, args = ['[é]']"), "not ASCII"),
        (command("glob = true, args = ['+(a|b)']"), "one set"),
        (command("env = ['A=1']"), "not the name of a variable"),
        (command("noexec = 'yes'"), "true or false"),
        (command(r#"args = ["\u0000glob"]"#), "NUL"),
        (
            "role.a.command = [{ path = 'edit' }]".into(),
            "not absolute",
        ),
        ("role.a.edit = ['motd']".into(), "absolute path"),
        ("role.a.edit = ['/etc/../x']".into(), "absolute path"),
        (
            "role.a.edit = [{ path = '/x', noexec = true }]".into(),
            "unknown key `noexec`",
        ),
        ("[[role.a.edit]]\npath = '/x'".into(), "double brackets"),
        ("admin_role.a.edit = ['/x']".into(), "share no permissions"),
        (
            "role.a = {}\nadmin_role.h.can_grant.a = ['edit:/etc/*']".into(),
            "command:edit:/etc/*",
        ),
        ("group.a.service_account = true".into(), "unknown key"),
        ("settings.sudo_timeout = '8d'".into(), "out of range"),
    ] {
        let errors = lines(compile(&text).unwrap_err());
        assert!(errors[0].contains(said), "{text}: {errors:?}");
    }
}
