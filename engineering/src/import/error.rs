//! Why an import stops.

use std::path::Path;

/// The text quotes the input, so callers pass it through `printable` before showing it.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("{}cannot read {path}: {error}", .included_at.as_ref().map_or(String::new(), |at| format!("{at}: ")))]
    Unreadable {
        path: String,
        included_at: Option<String>,
        error: std::io::Error,
    },
    #[error("{0}; check the file with `visudo -c`")]
    Syntax(String),
    #[error("{0}")]
    Directory(String),
}

impl ImportError {
    pub(crate) fn unreadable(path: &Path, error: std::io::Error) -> Self {
        Self::Unreadable {
            path: path.display().to_string(),
            included_at: None,
            error,
        }
    }

    pub(crate) fn included_at(mut self, at: &str) -> Self {
        if let Self::Unreadable { included_at, .. } = &mut self {
            included_at.get_or_insert_with(|| at.to_owned());
        }
        self
    }

    pub(crate) fn syntax(at: &str, fault: &str) -> Self {
        Self::Syntax(format!("{at}: {fault}"))
    }
}
