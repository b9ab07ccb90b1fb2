//! The wording and the places of errors. `errors.txt` holds faulty policies, each followed by
//! what is said about it.

use rbac_common::policy::Diagnostics;

use crate::{compile, compile_files, lines};

#[test]
fn faults_are_named_with_their_place_and_the_way_out() {
    for case in include_str!("errors.txt").split("\n\n") {
        let (expected, text): (Vec<_>, Vec<_>) =
            case.lines().partition(|line| line.starts_with("p.toml:"));
        assert_eq!(lines(compile(&text.join("\n")).expect_err(case)), expected);
    }
}

#[test]
fn all_errors_are_shown_at_once_under_their_lines() {
    let errors =
        compile("[user.zoe]\nroles = ['é', 'clrek']\n[role.clerk]\n\tgruops = []\n[role.'é']")
            .unwrap_err();
    let expected = "\
p.toml:2:15: unknown role `clrek`
    2 | roles = ['é', 'clrek']
      |               ^
  help: did you mean `clerk`?
p.toml:4:2: unknown key `gruops` in role clerk
    4 |  gruops = []
      |  ^
  help: did you mean `groups`?";
    assert_eq!(errors.to_string(), expected);
    let json = serde_json::to_string(&errors).unwrap();
    assert_eq!(serde_json::from_str::<Diagnostics>(&json).unwrap(), errors);
}

#[test]
fn a_policy_cannot_send_control_sequences_through_its_errors() {
    for text in [
        "\"\\u001b[2J\\nforged\" = 1",
        "x = '\x1b[2J'",
        "[role.\"\\u202e\"]",
        "# \x1b[2J",
    ] {
        let shown = compile(text).unwrap_err().to_string();
        assert!(
            !shown.contains(['\x1b', '\u{202e}']) && !shown.contains("\nforged"),
            "{shown:?}"
        );
    }
}

#[test]
fn a_no_break_space_is_pointed_out() {
    assert!(
        compile("version =\u{a0}1")
            .unwrap_err()
            .to_string()
            .ends_with("replace the invisible U+00A0 with a plain space")
    );
}

#[test]
fn a_flood_of_errors_on_one_long_line_stays_readable() {
    let errors = compile(&format!("user.u.roles = [{}]", "'nobody', ".repeat(5000))).unwrap_err();
    assert_eq!((errors.errors.len(), errors.omitted), (200, 4800));
    assert!(errors.to_string().lines().all(|line| line.len() < 200));
    assert!(errors.to_string().ends_with("\nand 4800 more"));
}

#[test]
fn roles_sets_settings_and_end_dates_are_defined_once_across_files() {
    let text = "settings.grace = '1s'\nrole.a = {}\nseparation.s = { kind = 'dynamic', roles = ['a', 'b'] }\n\
                user.u = { roles = ['a'], until.a = 2030-01-01 }";
    assert_eq!(
        lines(compile_files(&[text, text, "[role.b]"]).unwrap_err()),
        [
            "1.toml:1:18: this setting is already made at 0.toml:1; keep one of the two",
            "1.toml:2:6: role a is already defined at 0.toml:2; keep one of the two",
            "1.toml:3:12: separation s is already defined at 0.toml:3; keep one of the two",
            "1.toml:4:33: the end date of a is already defined at 0.toml:4; keep one of the two",
        ]
    );
}
