//! What rbacd has logged, read from the host's journal as an auditor would.

use crate::{Host, eventually};

/// The journalctl arguments that the manual gives for the daemon's lines, and nobody else's.
pub const JOURNAL_FILTER: &str = "-t rbacd _UID=0 _SYSTEMD_CGROUP=/system.slice/rbacd.service";

impl Host {
    /// Every message that rbacd has logged since the host booted, oldest first.
    #[track_caller]
    pub fn log(&self) -> Vec<String> {
        self.messages(JOURNAL_FILTER)
    }

    /// The messages with this syslog tag. One that holds a newline is still one message.
    #[track_caller]
    pub fn log_of(&self, tag: &str) -> Vec<String> {
        self.messages(&format!("--identifier {tag}"))
    }

    #[track_caller]
    fn messages(&self, filter: &str) -> Vec<String> {
        let entries = self.sh(&format!(
            "journalctl --sync && journalctl --all --output json {filter}"
        ));
        entries.ok().stdout.lines().map(message).collect()
    }

    /// The messages of rbacd that contain every one of `parts`.
    #[track_caller]
    pub fn log_with(&self, parts: &[&str]) -> Vec<String> {
        let mut log = self.log();
        log.retain(|line| parts.iter().all(|part| line.contains(part)));
        log
    }

    /// Waits until rbacd has logged a message that contains every one of `parts`, and returns the last such.
    #[track_caller]
    pub fn expect_log(&self, parts: &[&str]) -> String {
        let mut found = None;
        eventually(&format!("rbacd logs {parts:?}"), || {
            found = self.log_with(parts).pop();
            found.is_some()
        });
        found.unwrap_or_default()
    }
}

fn message(entry: &str) -> String {
    let mut entry: serde_json::Value =
        serde_json::from_str(entry).expect("a journal entry in JSON");
    match entry["MESSAGE"].take() {
        serde_json::Value::String(text) => text,
        // journalctl gives a message with control characters as an array of bytes.
        bytes => {
            String::from_utf8_lossy(&serde_json::from_value::<Vec<u8>>(bytes).expect("a message"))
                .into_owned()
        }
    }
}
