//! The functions of release 0.1.0 that give a rule as text. Their successors give a
//! [`Rule`](crate::engine::Rule).

#![allow(deprecated)]

use super::{Change, Delegate, EditError, Outcome, Situation};
use crate::engine::Uid;
use crate::policy::Diagnostics;
use crate::spelling::Invalid;

/// [`EditError`], with the rule as the token that the log shows.
#[deprecated(note = "use `EditError`")]
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("{message}")]
    Refused { rule: String, message: String },
    #[error("{}", EditError::InvalidPolicy(.0.clone()))]
    InvalidPolicy(Diagnostics),
    #[error(transparent)]
    Usage(#[from] Invalid),
}

impl From<EditError> for Rejection {
    fn from(error: EditError) -> Self {
        match error {
            EditError::Refused { rule, message } => Self::Refused {
                rule: rule.to_string(),
                message,
            },
            EditError::InvalidPolicy(errors) => Self::InvalidPolicy(errors),
            EditError::Usage(invalid) => Self::Usage(invalid),
        }
    }
}

impl Change {
    #[deprecated(note = "use `Change::apply_to`")]
    pub fn apply(&self, from: Situation) -> Result<Outcome, Rejection> {
        Ok(self.apply_to(from)?)
    }
}

impl Delegate<'_> {
    #[deprecated(note = "use `Delegate::authorize`")]
    pub fn permit(&self, change: &Change, subject: Option<Uid>) -> Result<String, Rejection> {
        Ok(self.authorize(change, subject)?.to_string())
    }

    #[deprecated(note = "use `Delegate::find_rule`")]
    pub fn power_for(&self, change: &Change) -> Result<String, Rejection> {
        Ok(self.find_rule(change)?.to_string())
    }
}
