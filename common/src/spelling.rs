//! Checks on text that people type: the error for a value that cannot be parsed, the rule for
//! names, "did you mean" suggestions, and shell quoting.

use std::borrow::Cow;

use crate::text::printable;

/// The longest name of a role, set, user, group, service or action, in bytes.
pub const MAX_NAME_BYTES: usize = 1024;

/// Why a piece of text was not understood, and how to write it. Safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl Invalid {
    pub(crate) fn new(message: impl AsRef<str>) -> Self {
        Self(printable(message.as_ref()).into_owned())
    }
}

/// Accepts any name that can be shown on one line. `what` is, for instance, "a role".
pub fn check_name(what: &str, name: &str) -> Result<(), Invalid> {
    let fault = if name.trim().is_empty() {
        "cannot be empty".to_owned()
    } else if name.len() > MAX_NAME_BYTES {
        format!("is limited to {MAX_NAME_BYTES} bytes")
    } else if printable(name) != name {
        format!(
            "cannot hold control characters, as `{name}` does; in TOML, put a name with a backslash in single quotes"
        )
    } else {
        return Ok(());
    };
    Err(Invalid::new(format!("the name of {what} {fault}")))
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Edit distance is quadratic, and nobody types longer names by hand.
    if word.len() > 80 {
        return None;
    }
    let word = word.to_lowercase();
    let tolerated = (word.len() / 3).clamp(1, 3);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= tolerated)
        .map(|candidate| {
            (
                strsim::osa_distance(&word, &candidate.to_lowercase()),
                candidate,
            )
        })
        .filter(|(distance, _)| *distance <= tolerated)
        .min()
        .map(|(_, candidate)| candidate)
}

/// Quotes `word`, where needed, so that a shell reads it as one argument.
pub fn shell_word(word: &str) -> Cow<'_, str> {
    quoted_unless(word, |c| c.is_alphanumeric() || "-_./:@,+=%".contains(c))
}

/// Puts `word` in single quotes, unless `plain` accepts each of its characters.
pub(crate) fn quoted_unless(word: &str, plain: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !word.is_empty() && word.chars().all(plain) {
        Cow::Borrowed(word)
    } else {
        Cow::Owned(format!("'{}'", word.replace('\'', r"'\''")))
    }
}
