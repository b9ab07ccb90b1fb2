//! The richer patterns of a rule with `glob = true`, and of `edit` paths.
//!
//! They add `?`, `[0-9]`, `+([0-9])` and `**` to the plain patterns. As there, a wildcard cannot
//! turn into an option or a `..`. The one exception is `**` as a whole pattern, which says that any
//! argument will do.

use std::iter::Peekable;
use std::str::Chars;

use super::pattern::argument_matches;
use crate::spelling::Invalid;

/// As a whole pattern, matches any one argument. Followed by `...`, it means one or more.
pub const ANY_ARGUMENT: &str = "**";

/// A set of ASCII characters, with one bit for each.
type Set = u128;

/// What `?` matches: any ASCII character but NUL and `/`.
const ANY_CHARACTER: Set = !(1 | 1 << b'/');

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Token {
    Literal(char),
    /// `?` or `[...]`.
    One(Set),
    /// `+([...])`.
    OneOrMore(Set),
    /// `*`.
    Star,
    /// `**`.
    DoubleStar,
}

/// A parsed pattern.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Glob(Vec<Token>);

impl Glob {
    pub fn parse(pattern: &str) -> Result<Self, Invalid> {
        let fault = |what: &str| Invalid::new(format!("the pattern `{pattern}` {what}"));
        let mut chars = pattern.chars().peekable();
        let mut tokens = Vec::new();
        while let Some(c) = chars.next() {
            tokens.push(match c {
                '\\' => Token::Literal(chars.next().ok_or_else(|| {
                    fault(r"ends in a backslash; write `\\` for a plain one")
                })?),
                '*' if chars.next_if_eq(&'*').is_some() => Token::DoubleStar,
                '*' => Token::Star,
                '?' => Token::One(ANY_CHARACTER),
                '[' => Token::One(parse_set(&mut chars).map_err(fault)?),
                '+' if chars.next_if_eq(&'(').is_some() => {
                    let misused = || fault(r"needs one set in `+(…)`, as in `+([0-9])`; write `\+` for a plain plus");
                    chars.next_if_eq(&'[').ok_or_else(misused)?;
                    let set = parse_set(&mut chars).map_err(fault)?;
                    chars.next_if_eq(&')').ok_or_else(misused)?;
                    Token::OneOrMore(set)
                }
                _ => Token::Literal(c),
            });
        }
        Ok(Self(tokens))
    }

    /// The pattern that matches `text` and nothing else.
    pub fn escape(text: &str) -> String {
        let mut pattern = String::from(if text == "..." { "\\" } else { "" });
        let mut chars = text.chars().peekable();
        while let Some(c) = chars.next() {
            if "\\*?[".contains(c) || c == '+' && chars.peek() == Some(&'(') {
                pattern.push('\\');
            }
            pattern.push(c);
        }
        pattern
    }

    /// The one text that it matches, if it has no wildcard.
    pub fn literal(&self) -> Option<String> {
        let literal = |token: &Token| match token {
            Token::Literal(c) => Some(*c),
            _ => None,
        };
        self.0.iter().map(literal).collect()
    }

    pub fn matches(&self, argument: &[u8]) -> bool {
        self.0 == [Token::DoubleStar] || self.spells(argument) && self.stays_in_bounds(argument)
    }

    /// Plain wildcard matching. It tracks every prefix of `text` that the tokens so far can match,
    /// so it never backtracks.
    fn spells(&self, text: &[u8]) -> bool {
        let mut reached = vec![false; text.len() + 1];
        reached.iter_mut().take(1).for_each(|empty| *empty = true);
        let mut advance = |accepts: &dyn Fn(u8) -> bool, optional: bool, repeats: bool| {
            // Whether the prefix that is one byte shorter was reached before and after this step.
            let (mut before, mut after) = (false, false);
            let last_bytes = std::iter::once(None).chain(text.iter().map(Some));
            for (cell, last) in reached.iter_mut().zip(last_bytes) {
                let extends = (before || repeats && after) && last.is_some_and(|b| accepts(*b));
                before = *cell;
                after = extends || optional && before;
                *cell = after;
            }
        };
        for token in &self.0 {
            match *token {
                Token::Literal(c) => (c.encode_utf8(&mut [0; 4]).bytes())
                    .for_each(|expected| advance(&|byte| byte == expected, false, false)),
                Token::One(set) => advance(&|byte| contains(set, byte), false, false),
                Token::OneOrMore(set) => advance(&|byte| contains(set, byte), false, true),
                Token::Star => advance(&|byte| byte != b'/', true, true),
                Token::DoubleStar => advance(&|_| true, true, true),
            }
        }
        reached.last() == Some(&true)
    }

    /// Whether the wildcards made no option out of `argument`, and no path to another folder.
    fn stays_in_bounds(&self, argument: &[u8]) -> bool {
        if self.literal().is_some() {
            return true;
        }
        // The plain pattern with a `*` in place of every wildcard, and of what it cannot spell.
        let plain = |token: &Token| match token {
            Token::Literal(c) if !"\\*".contains(*c) => *c,
            _ => '*',
        };
        let outline: String = self.0.iter().map(plain).collect();
        if !self.0.contains(&Token::DoubleStar) {
            return argument_matches(&outline, argument);
        }
        let climbs = |text: &[u8]| {
            let components = text.split(|byte| *byte == b'/');
            components.filter(|part| part.ends_with(b"..")).count()
        };
        (outline.starts_with('-') || !argument.starts_with(b"-"))
            && climbs(argument) <= climbs(outline.as_bytes())
    }
}

fn contains(set: Set, byte: u8) -> bool {
    byte.is_ascii() && set >> byte & 1 == 1
}

fn set_of(members: impl Iterator<Item = u8>) -> Set {
    members.fold(0, |set, byte| set | 1 << byte)
}

/// Reads a set, from after its `[` to its `]`.
fn parse_set(chars: &mut Peekable<Chars>) -> Result<Set, &'static str> {
    const UNCLOSED: &str = r"has a `[` that is never closed; write `\[` for a plain one";
    let member = |chars: &mut Peekable<Chars>| {
        chars.next_if_eq(&'\\');
        let c = chars.next().ok_or(UNCLOSED)?;
        let byte = u8::try_from(c).ok().filter(u8::is_ascii);
        byte.ok_or("has a set with a character that is not ASCII; write a rule for each")
    };
    let negated = chars.next_if(|c| matches!(c, '!' | '^')).is_some();
    let mut set = 0;
    loop {
        if chars.clone().take(2).eq("[:".chars()) {
            let name: String = chars.by_ref().skip(2).take_while(|c| *c != ']').collect();
            let is_member = character_class(&name).ok_or("names an unknown character class")?;
            set |= set_of((0..128).filter(is_member));
        } else {
            let first = member(chars)?;
            let is_range = chars.clone().nth(1) != Some(']') && chars.next_if_eq(&'-').is_some();
            let last = if is_range { member(chars)? } else { first };
            if last < first {
                return Err("has a range that runs backwards");
            }
            set |= set_of(first..=last);
        }
        if chars.next_if_eq(&']').is_some() {
            return Ok(if negated { !set } else { set } & ANY_CHARACTER);
        }
    }
}

/// The classes of glob(7), by the text between `[:` and `]`.
fn character_class(name: &str) -> Option<fn(&u8) -> bool> {
    Some(match name.strip_suffix(':')? {
        "alnum" => u8::is_ascii_alphanumeric,
        "alpha" => u8::is_ascii_alphabetic,
        "blank" => |byte| b" \t".contains(byte),
        "cntrl" => u8::is_ascii_control,
        "digit" => u8::is_ascii_digit,
        "graph" => u8::is_ascii_graphic,
        "lower" => u8::is_ascii_lowercase,
        "print" => |byte| (b' '..=b'~').contains(byte),
        "punct" => u8::is_ascii_punctuation,
        "space" => |byte| b" \t\n\x0b\x0c\r".contains(byte),
        "upper" => u8::is_ascii_uppercase,
        "xdigit" => u8::is_ascii_hexdigit,
        _ => return None,
    })
}
