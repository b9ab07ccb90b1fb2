//! A command rule, and its one-line text form.
//!
//! Options stand before the path, like a shell's variable assignments. A path starts with `/` or
//! is `*`, so no argument can be mistaken for an option of ours.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use super::pattern::{fixed_part, only_match};
use super::{ANY_FURTHER, Capability, argument_matches};
use crate::spelling::{Invalid, check_name, quoted_unless};
use crate::text::is_padding;

/// A rule that allows a program to be run. It is written `[run_as=USER] [capabilities=A,B] PATH
/// [PATTERN…]`, with a shell's quoting.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Command {
    /// An absolute path, or `*` for any program.
    pub path: String,
    /// One pattern for each argument; a last `...` allows any further ones.
    pub args: Vec<String>,
    /// `None` runs it as the caller.
    pub run_as: Option<String>,
    pub capabilities: BTreeSet<Capability>,
}

impl Command {
    /// The path that stands for any program.
    pub const ANY_PROGRAM: &str = "*";

    /// Whether this rule has the capabilities of `asked` and, if that names one, its user.
    pub(crate) fn has_privileges_of(&self, asked: &Self) -> bool {
        (asked.run_as.is_none() || asked.run_as == self.run_as)
            && asked.capabilities.is_subset(&self.capabilities)
    }

    /// Whether `self` allows everything that `other` does. Two different patterns with wildcards
    /// are not compared, so the answer can be a false no, but never a false yes.
    pub fn covers(&self, other: &Self) -> bool {
        let (wide, wide_open) = fixed_part(&self.args);
        let (narrow, narrow_open) = fixed_part(&other.args);
        let lengths_fit = if wide_open {
            narrow.len() >= wide.len()
        } else {
            !narrow_open && narrow.len() == wide.len()
        };
        (self.path == Self::ANY_PROGRAM || self.path == other.path)
            && self.run_as == other.run_as
            && self.capabilities.is_superset(&other.capabilities)
            && lengths_fit
            && wide.iter().zip(narrow).all(|(wide, narrow)| {
                wide == narrow
                    || only_match(narrow)
                        .is_some_and(|only| argument_matches(wide, only.as_bytes()))
            })
    }

    pub(crate) fn check_path(path: &str) -> Result<(), Invalid> {
        let fault = if path == Self::ANY_PROGRAM {
            return Ok(());
        } else if !path.starts_with('/') {
            "is not absolute; write it in full, as in `/usr/bin/systemctl`"
        } else if path.contains('*') {
            "has a wildcard; name one program, or write `*` alone for any"
        } else if path
            .split('/')
            .skip(1)
            .any(|part| matches!(part, "" | "." | ".."))
        {
            "has an empty, `.` or `..` part; write the program's plain path"
        } else if path.contains(char::is_control) {
            "has a control character"
        } else {
            return Ok(());
        };
        Err(Invalid::new(format!("the command path `{path}` {fault}")))
    }

    pub(crate) fn check_args(args: &[String]) -> Result<(), Invalid> {
        if fixed_part(args)
            .0
            .iter()
            .any(|pattern| pattern == ANY_FURTHER)
        {
            return Err(Invalid::new(
                r"`...` must be the last argument; write `\...` for three plain dots",
            ));
        }
        if args.iter().any(|pattern| pattern.contains('\0')) {
            return Err(Invalid::new("an argument cannot hold a NUL character"));
        }
        Ok(())
    }
}

/// Splits at spaces, honouring a shell's quotes and backslashes. A bare `\*` stays as it is.
fn words(text: &str) -> Result<Vec<String>, Invalid> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let mut quote = None;
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match (quote, c) {
            (None, ' ' | '\t') => words.extend(word.take()),
            (None, '\'' | '"') => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            (Some(open), _) if c == open => quote = None,
            (None | Some('"'), '\\') => {
                let escapable = if quote.is_some() { "\"\\" } else { "\"\\' \t" };
                let escaped = chars.next_if(|next| escapable.contains(*next));
                word.get_or_insert_default().push(escaped.unwrap_or(c));
            }
            _ => word.get_or_insert_default().push(c),
        }
    }
    if let Some(open) = quote {
        return Err(Invalid::new(format!(
            "the quote {open} in `{text}` is never closed"
        )));
    }
    words.extend(word);
    Ok(words)
}

impl FromStr for Command {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut command = Self::default();
        let mut words = words(text)?.into_iter();
        while let Some(word) = words.next() {
            if let Some(user) = word.strip_prefix("run_as=") {
                check_name("a user", user)?;
                if command.run_as.replace(user.to_owned()).is_some() {
                    return Err(Invalid::new(
                        "`run_as=` is given twice; a rule names one user",
                    ));
                }
            } else if let Some(names) = word.strip_prefix("capabilities=") {
                for name in names.split(',') {
                    command.capabilities.insert(name.parse()?);
                }
            } else {
                Self::check_path(&word)?;
                command.path = word;
                command.args = words.collect();
                Self::check_args(&command.args)?;
                return Ok(command);
            }
        }
        Err(Invalid::new(
            "a command needs a path, as in `command:/usr/bin/id`",
        ))
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = |text| quoted_unless(text, |c| !is_padding(c) && !"'\"\\".contains(c));
        if let Some(user) = &self.run_as {
            write!(f, "run_as={} ", word(user))?;
        }
        if !self.capabilities.is_empty() {
            let names: Vec<_> = self.capabilities.iter().map(|one| one.name()).collect();
            write!(f, "capabilities={} ", names.join(","))?;
        }
        f.write_str(&word(&self.path))?;
        self.args
            .iter()
            .try_for_each(|pattern| write!(f, " {}", word(pattern)))
    }
}
