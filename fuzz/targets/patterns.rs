//! The matcher never backtracks, so it is compared with one that tries every way. Permissions must
//! survive their own spelling, and one that covers another must allow all that the other does.
//!
//! The input is lines: two permissions, then arguments. The first line also serves as a pattern.

#![no_main]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rbac_common::permission::{
    Glob, Permission, argument_matches, arguments_match, literal_pattern,
};
use rbac_common::text::printable;

/// A byte, or `None` for a wildcard.
type Token = Option<u8>;

fn tokens(pattern: &str) -> Vec<Token> {
    let is_escaped_dots = pattern.starts_with('\\') && pattern.trim_start_matches('\\') == "...";
    let mut rest = &pattern.as_bytes()[usize::from(is_escaped_dots)..];
    let mut tokens = Vec::new();
    loop {
        let (token, length) = match rest {
            [] => return tokens,
            [b'\\', b'*', ..] => (Some(b'*'), 2),
            [b'*', ..] => (None, 1),
            [byte, ..] => (Some(*byte), 1),
        };
        tokens.push(token);
        rest = &rest[length..];
    }
}

/// Follows every length of `text` that the tokens so far can account for.
fn spells(tokens: &[Token], text: &[u8]) -> bool {
    let mut reached: Vec<_> = (0..=text.len()).map(|length| length == 0).collect();
    for token in tokens {
        let mut next = vec![false; reached.len()];
        for length in 0..=text.len() {
            let last = length.checked_sub(1);
            next[length] = match token {
                Some(byte) => last.is_some_and(|at| reached[at] && text[at] == *byte),
                None => reached[length] || last.is_some_and(|at| next[at] && text[at] != b'/'),
            };
        }
        reached = next;
    }
    reached[text.len()]
}

/// The rules of docs/policy.md, one after the other.
fn naive_match(pattern: &str, argument: &[u8]) -> bool {
    let tokens = tokens(pattern);
    let is_option = tokens.first() == Some(&None) && argument.starts_with(b"-");
    let in_path = argument.contains(&b'/');
    let parts = tokens.split(|token| *token == Some(b'/'));
    let mut parts = parts.zip(argument.split(|byte| *byte == b'/'));
    let leaves_its_folder = |(part, component): (&[Token], &[u8])| {
        part.iter().position(Option::is_none).is_some_and(|fixed| {
            let is_option = component.starts_with(b"-");
            let is_value = is_option || component[..fixed].ends_with(b"=");
            component == b".."
                || is_option && component.ends_with(b"..")
                || in_path && is_value && matches!(&component[fixed..], b"" | b".")
                || &component[fixed..] == b".."
                || component.ends_with(b"=..")
                || in_path && matches!(component, b"" | b".")
        })
    };
    spells(&tokens, argument) && !is_option && !parts.any(leaves_its_folder)
}

/// A glob keeps the meaning of a plain pattern, and only `**` alone can match an option or a `..`
/// that the pattern does not spell out.
fn check_glob(pattern: &str, argument: &[u8]) {
    let escaped = Glob::parse(&Glob::escape(pattern)).unwrap();
    assert_eq!(escaped.matches(argument), argument == pattern.as_bytes());
    let Ok(glob) = Glob::parse(pattern) else {
        return;
    };
    if !["?", "[", "\\", "**", "+("]
        .iter()
        .any(|sign| pattern.contains(sign))
    {
        assert_eq!(glob.matches(argument), naive_match(pattern, argument));
    }
    if glob.matches(argument) && pattern != "**" {
        let spelled = pattern.replace('\\', "");
        assert!(!argument.starts_with(b"-") || spelled.starts_with('-'));
        let mut components = argument.split(|byte| *byte == b'/');
        assert!(!components.any(|part| part == b"..") || spelled.contains(".."));
    }
}

fn read_back(text: &str) -> Option<Permission> {
    match text.parse::<Permission>() {
        Ok(permission) => {
            assert_eq!(permission.to_string().parse().as_ref(), Ok(&permission));
            assert_eq!(permission.bare().parse().as_ref(), Ok(&permission));
            assert!(permission.covers(&permission));
            Some(permission)
        }
        Err(invalid) => {
            assert_eq!(printable(&invalid.to_string()), invalid.to_string());
            None
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let [first, second] =
        [(); 2].map(|()| String::from_utf8_lossy(lines.next().unwrap_or_default()));
    let arguments: Vec<_> = lines.map(OsStr::from_bytes).collect();
    let literal = literal_pattern(&first);
    assert!(arguments_match(std::slice::from_ref(&literal), &[&*first]));
    for argument in arguments
        .iter()
        .map(|one| one.as_bytes())
        .chain([second.as_bytes()])
    {
        assert_eq!(
            argument_matches(&first, argument),
            naive_match(&first, argument)
        );
        assert_eq!(
            argument_matches(&literal, argument),
            argument == first.as_bytes()
        );
        check_glob(&first, argument);
    }
    read_back(&String::from_utf8_lossy(bytes));
    if let (Some(Permission::Command(wide)), Some(Permission::Command(narrow))) =
        (read_back(&first), read_back(&second))
        && wide.covers(&narrow)
        && narrow.allows_arguments(&arguments)
    {
        assert!(wide.allows_arguments(&arguments));
    }
});
