//! What a command did, with assertions that chain and that show all of it when they fail.

use std::fmt;

/// A finished command. On a terminal both streams are in `stdout`.
#[derive(Clone, Debug)]
#[must_use = "check the outcome, for instance with `.ok()`"]
pub struct Output {
    pub command: String,
    /// The exit code, or 128+N after signal N.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
    /// `stdout` byte for byte.
    pub bytes: Vec<u8>,
}

impl Output {
    pub(crate) fn new(command: &str, status: i32, stdout: Vec<u8>, stderr: &[u8]) -> Self {
        Self {
            command: command.to_owned(),
            status,
            stdout: String::from_utf8_lossy(&stdout).into_owned(),
            stderr: String::from_utf8_lossy(stderr).into_owned(),
            bytes: stdout,
        }
    }

    /// Whether the status is 0. This asserts nothing: it is for `eventually`.
    #[must_use]
    pub fn succeeded(&self) -> bool {
        self.status == 0
    }

    /// Asserts status 0.
    #[track_caller]
    pub fn ok(&self) -> &Self {
        self.exits(0)
    }

    /// Asserts this status.
    #[track_caller]
    pub fn exits(&self, status: i32) -> &Self {
        assert!(self.status == status, "expected status {status}\n{self}");
        self
    }

    /// Asserts any status but 0.
    #[track_caller]
    pub fn fails(&self) -> &Self {
        assert!(self.status != 0, "expected a failure\n{self}");
        self
    }

    /// Asserts that stdout or stderr contains `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.contains(text), "expected {text:?}\n{self}");
        self
    }

    /// Asserts that neither stream contains `text`.
    #[track_caller]
    pub fn lacks(&self, text: &str) -> &Self {
        assert!(!self.contains(text), "did not expect {text:?}\n{self}");
        self
    }

    /// Asserts that stderr contains `text`.
    #[track_caller]
    pub fn warns(&self, text: &str) -> &Self {
        assert!(
            self.stderr.contains(text),
            "expected {text:?} on stderr\n{self}"
        );
        self
    }

    /// Asserts status 0 and that stdout is `text`, less any final newlines.
    #[track_caller]
    pub fn prints(&self, text: &str) -> &Self {
        let printed = self.ok().stdout.trim_end_matches('\n');
        assert!(
            printed == text.trim_end_matches('\n'),
            "expected exactly {text:?}\n{self}"
        );
        self
    }

    /// Asserts status 0 and returns stdout, trimmed.
    #[track_caller]
    pub fn text(&self) -> String {
        self.ok().stdout.trim().to_owned()
    }

    /// Asserts status 0 and returns stdout as a number, such as a pid or a count.
    #[track_caller]
    pub fn number(&self) -> u64 {
        match self.text().parse() {
            Ok(number) => number,
            Err(error) => panic!("expected a number: {error}\n{self}"),
        }
    }

    /// Stdout as JSON, whatever the status.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("expected JSON: {error}\n{self}"),
        }
    }

    /// Whether stdout or stderr contains `text`. This asserts nothing: it is for `eventually`.
    #[must_use]
    pub fn contains(&self, text: &str) -> bool {
        self.stdout.contains(text) || self.stderr.contains(text)
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "command: {}\nstatus: {}", self.command, self.status)?;
        write!(
            f,
            "stdout:\n{}\nstderr:\n{}",
            tail(&self.stdout),
            tail(&self.stderr)
        )
    }
}

/// The end of a text that may be too long for a failure message.
pub(crate) fn tail(text: &str) -> &str {
    let from = text.len().saturating_sub(8000);
    (from..text.len())
        .find_map(|start| text.get(start..))
        .unwrap_or_default()
}
