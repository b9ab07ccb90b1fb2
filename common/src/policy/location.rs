//! Where in the policy's files a value is written, so that errors and refusals can cite it.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::text::printable;

/// A position in a policy file. Lines and columns count from 1, and columns count characters.
/// Displays as `file:line:column`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Location {
    pub file: Arc<str>,
    pub line: u32,
    pub column: u32,
}

impl Location {
    /// `file:line`, as refusals cite a rule.
    pub fn file_and_line(&self) -> String {
        format!("{}:{}", printable(&self.file), self.line)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file_and_line(), self.column)
    }
}

/// A value and where it is written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Located<T> {
    pub value: T,
    pub at: Location,
}

/// A name and where it is written.
pub type Name = Located<String>;
