//! Why a change to the policy is not made.

use crate::engine::Rule;
use crate::policy::Diagnostics;
use crate::spelling::Invalid;

/// Why a change is not made. The message can quote the caller's input, so pass it through
/// [`printable_lines`](crate::text::printable_lines) before showing it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EditError {
    #[error("{message}")]
    Refused { rule: Rule, message: String },
    #[error("nothing was changed, as the policy would become invalid:\n{0}")]
    InvalidPolicy(Diagnostics),
    #[error(transparent)]
    Usage(#[from] Invalid),
}

pub(super) fn refuse<T>(rule: Rule, message: String) -> Result<T, EditError> {
    Err(EditError::Refused { rule, message })
}
