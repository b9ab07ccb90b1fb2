//! Why a call fails: what the caller is told, and what the log adds to that.

use std::fmt::Display;

use rbac_common::bus::{Error, Kind};
use rbac_common::engine::Refusal;
use rbac_directory::Failure;

use crate::audit::{self, Actor};
use crate::limits::TEXT_BYTES;

#[derive(Clone, Debug)]
pub struct Denial {
    pub error: Error,
    /// A short token for the log.
    pub rule: String,
    pub role: Option<String>,
    /// Whom it is about, if not the caller: a login program asks for someone else.
    pub about: Option<Box<Actor>>,
    is_logged: bool,
}

impl Denial {
    pub fn new(kind: Kind, rule: &str, message: impl Into<String>) -> Self {
        Self {
            error: Error::new(kind, message),
            rule: rule.to_owned(),
            role: None,
            about: None,
            is_logged: false,
        }
    }

    pub fn refused(rule: &str, message: impl Into<String>) -> Self {
        Self::new(Kind::Refused, rule, message)
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(Kind::Usage, "usage", message.to_string())
    }

    pub fn limit(name: &str, message: impl Into<String>) -> Self {
        Self::new(Kind::Limit, &format!("limit:{name}"), message)
    }

    pub fn fault(message: impl Display) -> Self {
        Self::new(Kind::Fault, "fault", message.to_string())
    }

    pub fn unsaved(error: impl Display) -> Self {
        Self::fault(format!(
            "nothing was changed, since rbacd cannot save its state: {error}"
        ))
    }

    pub fn of_role(mut self, role: &str) -> Self {
        self.role.get_or_insert_with(|| role.to_owned());
        self
    }

    pub fn about(mut self, actor: Actor) -> Self {
        self.about = Some(Box::new(actor));
        self
    }

    pub fn already_logged(mut self) -> Self {
        self.is_logged = true;
        self
    }

    pub fn log(&self, call: &str, caller: &Actor) {
        if self.is_logged {
            return;
        }
        let is_fault = self.error.kind == Kind::Fault;
        let event = if is_fault { "fault" } else { "refuse" };
        let actor = self.about.as_deref().unwrap_or(caller);
        let line = audit::line(event, actor, self.role.as_deref(), Some(&self.rule));
        let line = line.with("call", call).with("message", &self.error);
        if is_fault {
            line.error()
        } else {
            line.warning()
        }
    }
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        let kind = match refusal {
            Refusal::NoSession => Kind::NoSession,
            _ => Kind::Refused,
        };
        Self::new(kind, &refusal.rule(), refusal.to_string())
    }
}

impl From<Failure> for Denial {
    fn from(failure: Failure) -> Self {
        Self::refused(
            "directory",
            format!("{failure}; try again when the directory answers"),
        )
    }
}

/// Refuses oversized text before anything works on it.
pub fn check_lengths(texts: &[&str]) -> Result<(), Denial> {
    match texts.iter().find(|text| text.len() > TEXT_BYTES) {
        Some(long) => Err(Denial::limit(
            "text",
            format!(
                "an argument of {} bytes is over the limit of {TEXT_BYTES}",
                long.len()
            ),
        )),
        None => Ok(()),
    }
}
