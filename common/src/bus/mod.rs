//! The D-Bus contract between rbacd and those who ask it.

mod client;
pub mod direct;
#[cfg(feature = "link")]
pub mod link;
pub mod reports;
pub mod socket;
mod stream;

pub use client::Client;
pub use stream::message_length;

use zbus::message::{Header, Message};
use zbus::names::ErrorName;

/// The daemon's bus name, which is also its interface's name.
pub const NAME: &str = "org.rbacd.Rbac1";
/// The daemon's one object.
pub const PATH: &str = "/org/rbacd/Rbac1";

/// Whether a role process gets this `NAME=value` from its caller. Only the terminal's type and the
/// locale pass, and only as plain names: with a `/` they could name a file of the caller's.
pub fn is_passed_on(variable: &str) -> bool {
    let Some((name, value)) = variable.split_once('=') else {
        return false;
    };
    let is_locale = |kind: &str| kind.bytes().all(|b| b.is_ascii_uppercase());
    let is_known = matches!(
        name,
        "TERM" | "COLORTERM" | "NO_COLOR" | "LANG" | "LANGUAGE"
    ) || name.strip_prefix("LC_").is_some_and(is_locale);
    let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"-_.@:+".contains(&b);
    is_known && variable.len() <= 128 && value.bytes().all(is_plain) && !value.contains("..")
}

/// Why a call gave no answer. Everything but [`Kind::Fault`] is a decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A rule says no.
    Refused,
    /// The caller belongs to no session.
    NoSession,
    /// A stated limit was passed.
    Limit,
    /// The policy on disk is invalid, or a change would make it so.
    InvalidPolicy,
    /// An argument makes no sense.
    Usage,
    /// There is no such program.
    NotFound,
    /// Nothing was decided: the daemon, the bus, the directory or the disk failed.
    Fault,
}

impl Kind {
    const ALL: [Self; 7] = [
        Self::Refused,
        Self::NoSession,
        Self::Limit,
        Self::InvalidPolicy,
        Self::Usage,
        Self::NotFound,
        Self::Fault,
    ];

    /// The D-Bus error name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Refused => "org.rbacd.Rbac1.Error.Refused",
            Self::NoSession => "org.rbacd.Rbac1.Error.NoSession",
            Self::Limit => "org.rbacd.Rbac1.Error.Limit",
            Self::InvalidPolicy => "org.rbacd.Rbac1.Error.InvalidPolicy",
            Self::Usage => "org.rbacd.Rbac1.Error.Usage",
            Self::NotFound => "org.rbacd.Rbac1.Error.NotFound",
            Self::Fault => "org.rbacd.Rbac1.Error.Fault",
        }
    }

    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }
}

/// A failed call, with a message for the person who made it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
}

impl Error {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub fn fault(message: impl Into<String>) -> Self {
        Self::new(Kind::Fault, message)
    }
}

impl zbus::DBusError for Error {
    fn create_reply(&self, call: &Header<'_>) -> zbus::Result<Message> {
        // The bus disconnects whoever sends a string with a NUL in it.
        Message::error(call, self.kind.name()).build(&self.message.replace('\0', "\\0"))
    }

    fn name(&self) -> ErrorName<'_> {
        ErrorName::from_static_str_unchecked(self.kind.name())
    }

    fn description(&self) -> Option<&str> {
        Some(&self.message)
    }
}
