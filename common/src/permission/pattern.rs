//! Patterns for a command's arguments. A wildcard never matches a leading `-`, a `/` or `..`, so a
//! caller cannot use it to pass an option or to reach another folder.
//!
//! Arguments are bytes, as the kernel sees them. Matching never backtracks and allocates nothing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// As the last pattern, allows any further arguments.
pub const ANY_FURTHER: &str = "...";

/// The pattern that matches `argument` and nothing else.
pub fn literal_pattern(argument: &str) -> String {
    if argument.trim_start_matches('\\') == ANY_FURTHER {
        format!("\\{argument}")
    } else {
        argument.replace('*', "\\*")
    }
}

/// The one argument that `pattern` matches, if it has no wildcard.
pub(crate) fn only_match(pattern: &str) -> Option<String> {
    let exact = pattern != ANY_FURTHER && split_at_wildcard(pattern).is_none();
    exact.then(|| unescape_dots(pattern).replace("\\*", "*"))
}

/// The patterns that each stand for one argument, and whether more arguments may follow.
pub(super) fn fixed_part(patterns: &[String]) -> (&[String], bool) {
    match patterns.split_last() {
        Some((last, fixed)) if last == ANY_FURTHER => (fixed, true),
        _ => (patterns, false),
    }
}

/// Whether `arguments` (without the program's name) match `patterns`, one for one.
pub fn arguments_match<A: AsRef<OsStr>>(patterns: &[String], arguments: &[A]) -> bool {
    let (fixed, open) = fixed_part(patterns);
    (arguments.len() == fixed.len() || open && arguments.len() > fixed.len())
        && fixed
            .iter()
            .zip(arguments)
            .all(|(pattern, argument)| argument_matches(pattern, argument.as_ref().as_bytes()))
}

/// Whether one argument matches one pattern. `\*` is a plain asterisk.
pub fn argument_matches(pattern: &str, argument: &[u8]) -> bool {
    if pattern.starts_with('*') && argument.starts_with(b"-") {
        return false;
    }
    let in_path = pattern.contains('/');
    let mut components = argument.split(|&byte| byte == b'/');
    unescape_dots(pattern).split('/').all(|part| {
        components
            .next()
            .is_some_and(|component| component_matches(part, component, in_path))
    }) && components.next().is_none()
}

/// Removes one backslash from `\...`, which is how a pattern spells three literal dots.
fn unescape_dots(pattern: &str) -> &str {
    match pattern.strip_prefix('\\') {
        Some(rest) if rest.trim_start_matches('\\') == ANY_FURTHER => rest,
        _ => pattern,
    }
}

/// Matches the text between two slashes. `in_path` says that the whole pattern has a slash.
fn component_matches(pattern: &str, component: &[u8], in_path: bool) -> bool {
    let Some((prefix, mut pattern)) = split_at_wildcard(pattern) else {
        return after(plain_bytes(pattern), component).is_some_and(<[u8]>::is_empty);
    };
    let Some(mut rest) = after(plain_bytes(prefix), component) else {
        return false;
    };
    // A wildcard must not leave its folder. `-C..` and `--dir=..` name the parent as `..` does, and
    // `/srv/./x` or `/srv//x` would make `/srv/*/x` match `/srv/x`.
    let is_option = component.starts_with(b"-");
    let names_parent = component == b".."
        || rest == b".."
        || component.ends_with(b"=..")
        || is_option && component.ends_with(b"..");
    // In `--dir=*/x` and `-C*/x` the path begins at the wildcard.
    let name = if is_option || prefix.ends_with('=') {
        rest
    } else {
        component
    };
    if names_parent || in_path && matches!(name, b"" | b".") {
        return false;
    }
    // Match each piece between two wildcards as early as possible. That leaves the most text for
    // the later pieces, so no backtracking is needed.
    while let Some((piece, later)) = split_at_wildcard(pattern) {
        let found = (0..=rest.len()).find_map(|skip| after(plain_bytes(piece), rest.get(skip..)?));
        let Some(found) = found else { return false };
        (rest, pattern) = (found, later);
    }
    let skip = rest.len().checked_sub(plain_bytes(pattern).count());
    skip.and_then(|skip| after(plain_bytes(pattern), rest.get(skip..)?))
        .is_some()
}

/// The text before and after the first `*` that is not escaped.
fn split_at_wildcard(pattern: &str) -> Option<(&str, &str)> {
    pattern.match_indices('*').find_map(|(at, _)| {
        let (before, from_star) = pattern.split_at_checked(at)?;
        (!before.ends_with('\\')).then_some((before, from_star.get(1..)?))
    })
}

/// The bytes that a piece without wildcards stands for.
fn plain_bytes(piece: &str) -> impl Iterator<Item = u8> {
    let escapes = |at: usize| piece.as_bytes().get(at..at + 2) == Some(b"\\*");
    piece
        .bytes()
        .enumerate()
        .filter(move |(at, _)| !escapes(*at))
        .map(|(_, byte)| byte)
}

/// What follows `prefix` in `text`, if `text` starts with it.
fn after(mut prefix: impl Iterator<Item = u8>, text: &[u8]) -> Option<&[u8]> {
    prefix.try_fold(text, |rest, byte| rest.strip_prefix(&[byte]))
}
