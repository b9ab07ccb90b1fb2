//! The errors that the daemon answers with.

use zbus::message::{Header, Message};
use zbus::names::ErrorName;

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

    pub(super) fn named(name: &str) -> Option<Self> {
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
