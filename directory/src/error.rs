//! The error of a look-up.

use std::fmt::Display;

use rbac_common::text::printable;

/// A look-up that failed, so that we know neither that the entry exists nor that it does not.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the look-up of {what} failed: {cause}")]
pub struct LookupError {
    what: String,
    cause: String,
}

impl LookupError {
    pub fn new(what: impl AsRef<str>, cause: impl Display) -> Self {
        let what = printable(what.as_ref()).into_owned();
        let cause = cause.to_string();
        Self { what, cause }
    }
}
