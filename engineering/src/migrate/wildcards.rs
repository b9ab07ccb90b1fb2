//! Turns sudo's wildcards and regular expressions into the policy's patterns.
//!
//! sudo matches all arguments as one string, so its `*` can run across several of them. Ours match
//! one argument each. What is returned here may therefore match less than sudo does, never more.

use rbac_common::permission::{ANY_ARGUMENT, ANY_FURTHER, Glob, literal_pattern};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind, Look, Repetition};

/// The most rules that one regular expression may become.
const MAX_ALTERNATIVES: usize = 256;
const TOO_MANY: &str =
    "its regular expression has too many alternatives; write rules for it by hand";
const UNSUPPORTED: &str = "its regular expression uses syntax that a pattern cannot express";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Literal(char),
    /// Any text.
    Star,
    /// A pattern of ours that matches one or more characters of a set.
    Set(String),
    /// The `^` of a regular expression.
    Start,
}

/// One way to match a sudoers pattern.
pub type Pieces = Vec<Piece>;

/// The alternatives that a path or an argument string of sudoers stands for.
pub fn parse(pattern: &str) -> Result<Vec<Pieces>, &'static str> {
    if !(pattern.starts_with('^') && pattern.ends_with('$')) {
        return Ok(vec![parse_wildcards(pattern)?]);
    }
    if differs_from_posix(pattern) {
        return Err(UNSUPPORTED);
    }
    let mut parser = ParserBuilder::new().unicode(false).utf8(false).build();
    let mut alternatives = expand(&parser.parse(pattern).map_err(|_| UNSUPPORTED)?)?;
    alternatives.retain(|pieces| !pieces.iter().skip(1).any(|piece| *piece == Piece::Start));
    for pieces in &mut alternatives {
        pieces.retain(|piece| *piece != Piece::Start);
    }
    Ok(alternatives)
}

/// Reads the syntax of fnmatch(3).
fn parse_wildcards(pattern: &str) -> Result<Pieces, &'static str> {
    let mut pieces = Vec::new();
    let mut chars = pattern.chars();
    loop {
        let rest = chars.as_str();
        let Some(c) = chars.next() else {
            return Ok(pieces);
        };
        pieces.push(match c {
            '\\' => Piece::Literal(chars.next().ok_or("its pattern ends in a backslash")?),
            '*' => Piece::Star,
            '?' => Piece::Set("?".to_owned()),
            '[' => {
                // Our sets are written as sudo's are, so this one ends where it first parses.
                let ends = rest.match_indices(']').map(|(at, _)| rest.split_at(at + 1));
                let (set, after) = (ends.take(64).find(|(set, _)| Glob::parse(set).is_ok()))
                    .ok_or("it has a `[` that starts no set of ASCII characters")?;
                chars = after.chars();
                Piece::Set(set.to_owned())
            }
            _ => Piece::Literal(c),
        });
    }
}

/// Whether regex-syntax might read `pattern` otherwise than regcomp(3), which sudo uses.
fn differs_from_posix(pattern: &str) -> bool {
    let mut rest = pattern.strip_prefix("^(?i)").unwrap_or(pattern);
    while let Some(at) = rest.find(['\\', '[', '(']) {
        let (opener, after) = rest.split_at(at).1.split_at(1);
        rest = match opener {
            "(" if after.starts_with('?') => return true,
            "\\" if !after.starts_with(|c: char| c.is_ascii_punctuation()) => return true,
            "\\" => after.split_at(1).1,
            "[" => {
                // The first `]` that does not close a class such as `[:space:]`.
                let mut ends = after.match_indices(']').map(|(at, _)| after.split_at(at));
                let Some((set, after)) = ends.find(|(set, _)| !set.ends_with(':')) else {
                    return true;
                };
                let plain = set.replace("[:", "");
                if matches!(set, "" | "^")
                    || ["\\", "[", "&&", "--", "~~"]
                        .iter()
                        .any(|sign| plain.contains(sign))
                {
                    return true;
                }
                after
            }
            _ => after,
        };
    }
    false
}

fn expand(hir: &Hir) -> Result<Vec<Pieces>, &'static str> {
    let alternatives = match hir.kind() {
        HirKind::Empty | HirKind::Look(Look::End) => vec![Vec::new()],
        HirKind::Look(Look::Start) => vec![vec![Piece::Start]],
        HirKind::Look(_) => return Err(UNSUPPORTED),
        HirKind::Literal(literal) => {
            let text = str::from_utf8(&literal.0).map_err(|_| UNSUPPORTED)?;
            vec![text.chars().map(Piece::Literal).collect()]
        }
        HirKind::Class(class) => vec![vec![Piece::Set(set_of(class)?)]],
        HirKind::Capture(capture) => expand(&capture.sub)?,
        HirKind::Repetition(repetition) => repeat(repetition)?,
        HirKind::Concat(parts) => (parts.iter()).try_fold(vec![Vec::new()], |so_far, part| {
            product(&so_far, &expand(part)?)
        })?,
        HirKind::Alternation(parts) => {
            let each: Result<Vec<_>, _> = parts.iter().map(expand).collect();
            each?.concat()
        }
    };
    match alternatives.len() {
        ..=MAX_ALTERNATIVES => Ok(alternatives),
        _ => Err(TOO_MANY),
    }
}

fn product(firsts: &[Pieces], seconds: &[Pieces]) -> Result<Vec<Pieces>, &'static str> {
    let longest = firsts.iter().map(Vec::len).max().unwrap_or(0);
    if firsts.len() * seconds.len() > MAX_ALTERNATIVES || longest > 4096 {
        return Err(TOO_MANY);
    }
    let joined = |first: &Pieces| -> Vec<Pieces> {
        (seconds.iter().map(|second| [&first[..], second].concat())).collect()
    };
    Ok(firsts.iter().flat_map(joined).collect())
}

fn repeat(repetition: &Repetition) -> Result<Vec<Pieces>, &'static str> {
    let Repetition { min, max, sub, .. } = repetition;
    if max.unwrap_or(*min) as usize > MAX_ALTERNATIVES {
        return Err(TOO_MANY);
    }
    let once = expand(sub)?;
    let times = |count: u32| (0..count).try_fold(vec![Vec::new()], |all, _| product(&all, &once));
    match (sub.kind(), max) {
        (HirKind::Class(class), None) if printable_members(class).count() == 95 => {
            let first = [vec![Piece::Set("?".to_owned())], vec![Piece::Literal('/')]];
            let least = (0..*min).try_fold(vec![Vec::new()], |all, _| product(&all, &first))?;
            product(&least, &[vec![Piece::Star]])
        }
        (HirKind::Class(class), None) => {
            let run = [vec![Piece::Set(format!("+({})", set_of(class)?))]];
            let mut alternatives = product(&times(min.saturating_sub(1))?, &run)?;
            alternatives.extend((*min == 0).then(Vec::new));
            Ok(alternatives)
        }
        // Anything else that repeats without end is cut off after two more repetitions.
        _ => {
            let each: Result<Vec<_>, _> = (*min..=max.unwrap_or(min + 2)).map(times).collect();
            Ok(each?.concat())
        }
    }
}

fn printable_members(class: &Class) -> impl Iterator<Item = char> {
    (' '..='~').filter(move |&c| match class {
        Class::Bytes(set) => set
            .iter()
            .any(|range| (range.start()..=range.end()).contains(&(c as u8))),
        Class::Unicode(set) => set
            .iter()
            .any(|range| (range.start()..=range.end()).contains(&c)),
    })
}

/// The printable members of `class`, written as a set such as `[0-9a-f]`.
fn set_of(class: &Class) -> Result<String, &'static str> {
    let members: Vec<char> = printable_members(class).filter(|c| *c != '/').collect();
    let escaped = |c: &char| match "\\[]!^-".contains(*c) {
        true => format!("\\{c}"),
        false => c.to_string(),
    };
    let runs = members.chunk_by(|low, high| *low as u32 + 1 == *high as u32);
    let ranges = runs.map(|run| match run {
        [first, _, .., last] => format!("{}-{}", escaped(first), escaped(last)),
        _ => run.iter().map(escaped).collect(),
    });
    match ranges.collect::<String>() {
        ranges if ranges.is_empty() => Err(UNSUPPORTED),
        ranges => Ok(format!("[{ranges}]")),
    }
}

/// The text of `pieces`, if they have no wildcard.
pub fn literal(pieces: &[Piece]) -> Option<String> {
    let literal = |piece: &Piece| match piece {
        Piece::Literal(c) => Some(*c),
        _ => None,
    };
    pieces.iter().map(literal).collect()
}

/// `pieces` as one [`Glob`] pattern, with `star` for each run of stars.
pub fn glob(pieces: &[Piece], star: &str) -> String {
    let runs = pieces.chunk_by(|one, next| {
        matches!(
            (one, next),
            (Piece::Literal(_), Piece::Literal(_)) | (Piece::Star, Piece::Star)
        )
    });
    runs.map(|run| match run {
        [Piece::Set(set)] => set.clone(),
        [Piece::Star, ..] => star.to_owned(),
        _ => Glob::escape(&literal(run).unwrap_or_default()),
    })
    .collect()
}

pub fn words(pieces: &[Piece]) -> Vec<&[Piece]> {
    match pieces {
        [] => Vec::new(),
        _ => pieces
            .split(|piece| *piece == Piece::Literal(' '))
            .collect(),
    }
}

/// The `args` of a rule, and whether it needs `glob = true`.
pub fn arguments(pieces: &[Piece]) -> (Vec<String>, bool) {
    let words = words(pieces);
    if let Some(plain) = words
        .iter()
        .map(|word| literal(word))
        .collect::<Option<Vec<_>>>()
    {
        return (
            plain.iter().map(|word| literal_pattern(word)).collect(),
            false,
        );
    }
    if pieces == [Piece::Star] {
        return (vec![ANY_FURTHER.to_owned()], false);
    }
    let mut patterns: Vec<_> = words.iter().map(|word| glob(word, ANY_ARGUMENT)).collect();
    if patterns.last().is_some_and(|last| last == ANY_ARGUMENT) {
        patterns.push(ANY_FURTHER.to_owned());
    }
    (patterns, true)
}

/// Whether [`arguments`] keeps all that sudo allows for these wildcards.
pub fn is_exact(pieces: &[Piece]) -> bool {
    let fixed = match pieces {
        [fixed @ .., Piece::Literal(' '), Piece::Star] => fixed,
        [Piece::Star] => &[],
        _ => pieces,
    };
    fixed.iter().all(|piece| match piece {
        // These also match the space between two arguments, or a `/`.
        Piece::Set(set) => {
            !(set.starts_with("[!") || set.starts_with("[^") || set.contains(['?', ' ', '/']))
        }
        _ => *piece != Piece::Star,
    })
}

/// A text that `pieces` match, with `star` in place of each star.
pub fn example(pieces: &[Piece], star: &str) -> String {
    let member = |set: &str| {
        let glob = Glob::parse(&format!("x{set}")).ok()?;
        let mut candidates = ('0'..='9').chain('a'..='z').chain('!'..='~');
        candidates.find(|c| glob.matches(format!("x{c}").as_bytes()))
    };
    let text = |piece: &Piece| match piece {
        Piece::Literal(c) => c.to_string(),
        Piece::Set(set) => member(set).map(String::from).unwrap_or_default(),
        Piece::Star | Piece::Start => star.to_owned(),
    };
    pieces.iter().map(text).collect()
}
