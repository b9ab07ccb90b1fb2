//! The one-line text form of a [`Command`].
//!
//! Options stand before the path, like a shell's variable assignments. A path starts with `/` or
//! is `*`, so no argument can be mistaken for an option of ours.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use super::command::{Command, ROOT};
use super::options::Options;
use crate::spelling::{Invalid, check_name, quoted_unless};
use crate::text::is_padding;

impl Command {
    /// Parses the text form of an edit rule. Any other text after `edit:` is the name of an action.
    pub(super) fn parse_edit(text: &str) -> Option<Result<Self, Invalid>> {
        let rest = text.strip_prefix("edit:")?;
        if rest.starts_with('/') {
            return Some(Self::checked_edit(rest, None));
        }
        let rest = rest.strip_prefix("run_as=")?;
        let (user, path) = rest.split_at(rest.find(" /")?);
        Some(Self::checked_edit(path.strip_prefix(' ')?, Some(user)))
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
        if let Some(edit) = Self::parse_edit(text) {
            return edit;
        }
        let (mut command, mut options) = (Self::default(), Options::default());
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
            } else if !options.read_word(&word) {
                options.check()?;
                Self::check_path(&word)?;
                command.path = word;
                command.args = words.collect();
                Self::check_args(&command.args, options.glob)?;
                return Ok(command.with_options(&options));
            }
        }
        Err(Invalid::new(
            "a command needs a path, as in `command:/usr/bin/id`",
        ))
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn word(text: &str) -> Cow<'_, str> {
            quoted_unless(text, |c| !is_padding(c) && !"'\"\\".contains(c))
        }
        if let Some(path) = self.edited_path() {
            return match self.run_as.as_deref().filter(|user| *user != ROOT) {
                Some(user) => write!(f, "edit:run_as={user} {path}"),
                None => write!(f, "edit:{path}"),
            };
        }
        if let Some(user) = &self.run_as {
            write!(f, "run_as={} ", word(user))?;
        }
        if !self.capabilities.is_empty() {
            let names: Vec<_> = self.capabilities.iter().map(|one| one.name()).collect();
            write!(f, "capabilities={} ", names.join(","))?;
        }
        for option in self.options().words() {
            write!(f, "{} ", word(&option))?;
        }
        f.write_str(&word(&self.path))?;
        self.patterns()
            .iter()
            .try_for_each(|pattern| write!(f, " {}", word(pattern)))
    }
}
