//! The keys of a command rule that [`super::Command`] has no field for.
//!
//! Programs outside this repository build and destructure `Command`, so it cannot gain fields.
//! These keys are stored at the front of its `args` instead, each behind a NUL character. No
//! pattern and no argument can hold a NUL, so code that does not know about the keys sees a rule
//! that matches nothing. Only this file knows that layout.

use std::collections::BTreeSet;

use crate::spelling::{Invalid, check_name};

const MARK: char = '\0';

/// As `run_as`, `run_as_group` or an entry of `env`: any user, group or variable.
pub const ANY: &str = "*";

/// Read with `Command::options`, and set with `Command::with_options`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The primary group to run with, or `*` if the caller may choose any.
    pub run_as_group: Option<String>,
    /// The variables that the caller may pass. A name may end in `*`.
    pub env: BTreeSet<String>,
    /// Whether the program is kept from executing other programs.
    pub noexec: bool,
    /// Whether the patterns are [`super::Glob`]s.
    pub glob: bool,
}

impl Options {
    /// Whether the caller may pass this variable by asking, as with `NAME=value` or `-E`.
    pub fn allows_variable(&self, name: &str) -> bool {
        self.env.iter().any(|entry| entry_covers(entry, name))
    }

    /// Whether this variable is taken from the caller's environment without being asked for.
    /// `*` alone does not do that, just as sudo's `SETENV` does not.
    pub fn inherits_variable(&self, name: &str) -> bool {
        (self.env.iter()).any(|entry| entry != ANY && entry_covers(entry, name))
    }

    /// Accepts an entry of `env`.
    pub fn check_variable(entry: &str) -> Result<(), Invalid> {
        check_name("a variable", entry)?;
        let stem = entry.strip_suffix('*').unwrap_or(entry);
        if stem.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Ok(());
        }
        Err(Invalid::new(format!(
            "`{entry}` is not the name of a variable; use letters, digits and `_`, and `*` only at the end"
        )))
    }

    /// The words that stand before the path in the one-line spelling, not yet quoted.
    pub(super) fn words(&self) -> impl Iterator<Item = String> {
        let env = Vec::from_iter(self.env.iter().map(String::as_str)).join(",");
        let group = self.run_as_group.as_ref();
        [
            group.map(|group| format!("run_as_group={group}")),
            (!env.is_empty()).then(|| format!("env={env}")),
            self.noexec.then(|| "noexec".to_owned()),
            self.glob.then(|| "glob".to_owned()),
        ]
        .into_iter()
        .flatten()
    }

    /// Takes one word of the one-line spelling. Returns false if it is not one of these keys.
    pub(super) fn read_word(&mut self, word: &str) -> bool {
        match word.split_once('=').unwrap_or((word, "true")) {
            ("run_as_group", group) if word.contains('=') && self.run_as_group.is_none() => {
                self.run_as_group = Some(group.to_owned());
            }
            ("env", names) if word.contains('=') => {
                self.env.extend(names.split(',').map(str::to_owned));
            }
            ("noexec", "true") => self.noexec = true,
            ("glob", "true") => self.glob = true,
            _ => return false,
        }
        true
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        (self.run_as_group.iter()).try_for_each(|group| check_name("a group", group))?;
        self.env
            .iter()
            .try_for_each(|name| Self::check_variable(name))
    }

    /// The value of `Command::args` for a rule with these options and `patterns`.
    pub(super) fn pack(&self, patterns: &[String]) -> Vec<String> {
        let marked = self.words().map(|word| format!("{MARK}{word}"));
        marked.chain(patterns.iter().cloned()).collect()
    }

    pub(super) fn unpack(args: &[String]) -> (Self, &[String]) {
        let (mut options, mut patterns) = (Self::default(), args);
        while let Some((first, rest)) = patterns.split_first()
            && (first.strip_prefix(MARK)).is_some_and(|word| options.read_word(word))
        {
            patterns = rest;
        }
        (options, patterns)
    }
}

fn entry_covers(entry: &str, name: &str) -> bool {
    match entry.strip_suffix('*') {
        Some(stem) => name.starts_with(stem),
        None => entry == name,
    }
}
