//! Our tree of TOML statements is compared with the `toml` crate.

use fastrand::Rng;

use crate::{OFFICE, compile, lines};

/// Whether line `number` of `text` has a dotted key that passes through an earlier `[[header]]`,
/// as `b.c.d = 1` does after `[[a.b]]` and `[a]`.
fn extends_array_of_tables(text: &str, number: u32) -> bool {
    let text = text.replace('\'', "");
    let lines: Vec<_> = text.lines().take(number as usize).collect();
    let Some((key, _)) = lines.last().unwrap().split_once(" = ") else {
        return false;
    };
    let mut headers = lines.iter().filter(|line| line.starts_with('['));
    let Some(section) = headers.next_back() else {
        return false;
    };
    let section = section.trim_matches(['[', ']']);
    key.match_indices('.')
        .any(|(dot, _)| lines.contains(&&*format!("[[{section}.{}]]", &key[..dot])))
}

#[test]
fn tables_may_be_defined_and_extended_as_in_toml() {
    let mut accepted = 0;
    for seed in 0..20_000 {
        let mut rng = Rng::with_seed(seed);
        let mut text = String::new();
        for _ in 0..rng.usize(1..6) {
            let key: Vec<_> = (0..rng.usize(1..4))
                .map(|_| ["a", "b", "'a'"][rng.usize(..3)])
                .collect();
            let forms = [
                "[K]\n",
                "[[K]]\n",
                "K = 1\n",
                "K = { a.b = 1, b = {} }\n",
                "K = [{}]\n",
            ];
            text += &forms[rng.usize(..forms.len())].replace('K', &key.join("."));
        }
        let errors = compile(&text).unwrap_err().errors;
        let redefined: Vec<_> = errors
            .iter()
            .filter(|error| error.message.contains("already defined"))
            .collect();
        let ours = redefined.is_empty();
        if text.parse::<toml::Table>().is_ok() {
            // The `toml` crate accepts one thing that we refuse, and no other line is excused.
            for error in redefined {
                assert!(extends_array_of_tables(&text, error.at.line), "{text}");
            }
        } else {
            assert!(!ours, "{text}");
        }
        accepted += usize::from(ours);
    }
    assert!((2000..18_000).contains(&accepted), "{accepted}");
}

#[test]
fn a_damaged_policy_loads_only_if_it_is_still_toml() {
    let signs: Vec<_> = "[]{}=,.\"'#\n\r\t \\0é\0".chars().collect();
    let mut loaded = 0;
    for seed in 0..5000 {
        let mut rng = Rng::with_seed(seed);
        let mut chars: Vec<_> = OFFICE.chars().collect();
        for _ in 0..rng.usize(1..4) {
            let (at, sign) = (rng.usize(..chars.len()), signs[rng.usize(..signs.len())]);
            chars.splice(at..at + rng.usize(..2), rng.bool().then_some(sign));
        }
        let text = String::from_iter(chars);
        match compile(&text) {
            Ok(_) => {
                assert!(text.parse::<toml::Table>().is_ok(), "{text}");
                loaded += 1;
            }
            Err(errors) => assert!(errors.to_string().starts_with("p.toml:"), "{errors}"),
        }
    }
    assert!((500..4500).contains(&loaded), "{loaded}");
}

#[test]
fn every_way_of_writing_a_table_means_the_same() {
    for text in [
        "[role.a]\ngroups = [\n  'x', # one\n  \"\\u0079\",\n]",
        "role = {\n a = { groups = ['x', '''y'''] },\n}",
        "[role]\n\"a\" . groups = ['x', 'y']\r\n",
        "[[role.a.command]]\npath = '*'\n[role.a]\ngroups = ['x', 'y']",
    ] {
        assert_eq!(
            Vec::from_iter(compile(text).unwrap().groups_of("a")),
            ["x", "y"]
        );
    }
}

#[test]
fn a_repeat_is_found_in_a_table_of_any_size() {
    for size in 1..40 {
        let users: String = (0..size)
            .chain([size / 2])
            .map(|n| format!("[user.u{n}]\n"))
            .collect();
        assert!(
            compile(&users)
                .unwrap_err()
                .to_string()
                .contains(&format!("defined on line {}", size / 2 + 1))
        );
    }
}

#[test]
fn nesting_is_limited() {
    let deep = |text: String| lines(compile(&text).unwrap_err());
    assert_eq!(
        deep(format!("x = {}", "[".repeat(100_000))),
        ["p.toml:1:21: brackets are nested more than 16 deep"]
    );
    assert_eq!(deep(format!("{}x = 1", "x.".repeat(100_000))).len(), 1);
    assert_eq!(
        deep(format!("{}x = 1", "x.".repeat(20))),
        ["p.toml:1:33: a key has more than 16 parts"]
    );
}

#[test]
fn no_run_of_brackets_overflows_the_stack() {
    let signs = ["[", "]", "{", "}", "a=", ",", "a"];
    let check = move || {
        for number in 0..signs.len().pow(4) {
            let unit: String = (0..4)
                .map(|place| signs[number / signs.len().pow(place) % signs.len()])
                .collect();
            assert!(compile(&format!("x = [{}", unit.repeat(1000))).is_err());
        }
    };
    std::thread::Builder::new()
        .stack_size(256 << 10)
        .spawn(check)
        .unwrap()
        .join()
        .unwrap();
}

#[test]
fn a_slip_in_typing_is_named_with_its_way_out() {
    for (text, expected) in [
        (
            "version =",
            "1:10: the value is missing; write one after `=`",
        ),
        ("version = 0x", "1:11: this is not a number"),
        ("version = 99999999999999999999", "this number is too large"),
        ("role.a.seal = False", "write true or false, in lower case"),
        ("role.a.seal = no", "write true or false, in lower case"),
        (
            r#"role.a.description = "C:\dir""#,
            "put the text in single quotes",
        ),
        (
            "role.a.description = '''x\n[role.b]\n",
            "1:22: this text runs to the end of the file",
        ),
        ("[group.domain users]", r#"as in [group."domain users"]"#),
        ("[role.“a”]", "replace the typographic quotes"),
        ("; note", "a comment starts with #"),
        ("// note", "a comment starts with #"),
        ("version = 1\r", "save the file with LF or CRLF line ends"),
        ("version = 1\n\x1a", "replace the invisible U+001A"),
        ("version = 1\n\0\0\0", "restore the file"),
        (
            "\nrole.a.groups = ['x'\n\n[role.b]",
            "the bracket on line 2 is closed",
        ),
    ] {
        let found = lines(compile(text).unwrap_err());
        assert!(
            matches!(&found[..], [one] if one.contains(expected)),
            "{found:?}"
        );
    }
}

#[test]
fn a_rule_cannot_hide_behind_a_line_separator_in_a_comment() {
    for separator in ['\u{2028}', '\u{2029}'] {
        let text = format!("[role.a]\n# note{separator}reauthenticate = true");
        assert_eq!(
            lines(compile(&text).unwrap_err()),
            [
                "p.toml:2:7: what follows may look like a new line, but is part of the comment; \
              replace this character with a line break"
            ]
        );
        assert!(compile(&format!("# note{separator}\n[role.a]")).is_ok());
    }
}
