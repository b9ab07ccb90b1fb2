//! The errors in a policy. All are collected in one pass, and kept as data so that the daemon can
//! send them over D-Bus.

use std::path::Path;
use std::{fmt, io};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Location;
use crate::text::printable;

/// More errors than this are counted, not described.
const MAX_DESCRIBED: usize = 200;
/// How many characters of a long line are shown on each side of the fault.
const CONTEXT: usize = 80;

/// One error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostic {
    /// Line 0 stands for the file as a whole.
    pub at: Location,
    pub message: String,
    /// How to fix it.
    pub help: Option<String>,
    pub snippet: Option<Snippet>,
}

/// The faulty line, made printable and cut to length.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snippet {
    pub text: String,
    /// How many characters of `text` stand before the fault.
    pub offset: u16,
}

/// Why a policy cannot be used. Its `Display` is safe for a terminal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostics {
    /// In the order of files and lines.
    pub errors: Vec<Diagnostic>,
    /// How many further errors were found but not described.
    pub omitted: u32,
}

impl Diagnostics {
    pub(super) fn about_file(
        file: &str,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Self {
        let mut one = Self::default();
        one.add(
            &Location {
                file: file.into(),
                line: 0,
                column: 0,
            },
            message,
            help,
        );
        one
    }

    pub(super) fn is_full(&self) -> bool {
        self.errors.len() >= MAX_DESCRIBED
    }

    /// Records an error. Pass an empty `help` if there is no advice.
    pub(super) fn add(
        &mut self,
        at: &Location,
        message: impl Into<String>,
        help: impl Into<String>,
    ) {
        self.add_with(|| (at.clone(), message.into(), help.into()));
    }

    /// Like `add`, but calls `describe` only if the error will be shown.
    pub(super) fn add_with(&mut self, describe: impl FnOnce() -> (Location, String, String)) {
        if self.is_full() {
            self.omitted = self.omitted.saturating_add(1);
            return;
        }
        let (at, message, help) = describe();
        let help = (!help.is_empty()).then(|| shortened(help));
        self.errors.push(Diagnostic {
            at,
            message: shortened(message),
            help,
            snippet: None,
        });
    }

    /// Sorts the errors by file and line, and attaches the line that each is about. `files` gives
    /// the path and text of each file, in loading order.
    pub(super) fn with_snippets<'a>(
        mut self,
        files: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Self {
        let files: FxHashMap<_, _> = files
            .enumerate()
            .map(|(order, (path, text))| (path, (order, text)))
            .collect();
        self.errors.sort_by_key(|error| {
            let order = files.get(&*error.at.file).map(|(order, _)| *order);
            (order, error.at.line, error.at.column)
        });
        for errors in self.errors.chunk_by_mut(|a, b| a.at.file == b.at.file) {
            let file = errors.first().and_then(|error| files.get(&*error.at.file));
            let mut lines = (1..)
                .zip(file.map_or("", |(_, text)| text).lines())
                .peekable();
            for error in errors {
                while lines
                    .next_if(|(number, _)| *number < error.at.line)
                    .is_some()
                {}
                let line = lines.peek().filter(|(number, _)| *number == error.at.line);
                error.snippet = line.map(|(_, line)| Snippet::new(line, error.at.column));
            }
        }
        self
    }
}

/// Reports that `path` could not be opened or read.
pub(super) fn unreadable(path: &Path, error: &io::Error) -> Diagnostics {
    let help = match error.kind() {
        io::ErrorKind::NotFound if path.is_symlink() => {
            "restore the link's target, or remove the link"
        }
        io::ErrorKind::NotFound => "check the path, or restore the file",
        io::ErrorKind::PermissionDenied => "run this as a user who may read it",
        _ => "",
    };
    Diagnostics::about_file(
        &path.to_string_lossy(),
        format!("cannot be read: {error}"),
        help,
    )
}

/// Cuts a message to 2,000 characters, since it may quote a string of any length from the policy.
fn shortened(mut message: String) -> String {
    if let Some((cut, _)) = message.char_indices().nth(2000) {
        message.truncate(cut);
        message.push('…');
    }
    message
}

impl Snippet {
    fn new(line: &str, column: u32) -> Self {
        let before = (column as usize).saturating_sub(1);
        let skipped = before.saturating_sub(CONTEXT);
        let mut chars = line
            .chars()
            .skip(skipped)
            .map(|c| if c == '\t' { ' ' } else { c });
        let mut text = String::from(if skipped > 0 { "…" } else { "" });
        text += &printable(&chars.by_ref().take(before - skipped).collect::<String>());
        let offset = u16::try_from(text.chars().count()).unwrap_or(0);
        text += &printable(&chars.by_ref().take(CONTEXT).collect::<String>());
        text.extend(chars.next().map(|_| '…'));
        Self { text, offset }
    }
}

impl Diagnostic {
    /// The place and the message on one line, for a log.
    pub fn summary(&self) -> String {
        match self.at.line {
            0 => format!("{}: {}", printable(&self.at.file), printable(&self.message)),
            _ => format!("{}: {}", self.at, printable(&self.message)),
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        if let Some(Snippet { text, offset }) = &self.snippet {
            write!(f, "\n{:>5} | {}", self.at.line, printable(text))?;
            let gutter = self.at.line.to_string().len().max(5);
            write!(
                f,
                "\n{:gutter$} | {}^",
                "",
                " ".repeat(usize::from(*offset))
            )?;
        }
        match &self.help {
            Some(help) => write!(f, "\n  help: {}", printable(help)),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let errors: Vec<_> = self.errors.iter().map(Diagnostic::to_string).collect();
        f.write_str(&errors.join("\n"))?;
        match self.omitted {
            0 => Ok(()),
            more => write!(f, "\nand {more} more"),
        }
    }
}

impl std::error::Error for Diagnostics {}

/// Joins names as `a, b and c`. After the eighth it gives only the number of the rest.
pub fn listed<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 8;
    let mut names = names.into_iter();
    let mut shown: Vec<_> = names
        .by_ref()
        .take(SHOWN)
        .map(|name| name.as_ref().to_owned())
        .collect();
    match names.count() {
        0 => {}
        more => shown.push(format!("{more} more")),
    }
    match shown.split_last() {
        Some((last, others @ [_, ..])) => format!("{} and {last}", others.join(", ")),
        _ => shown.concat(),
    }
}
