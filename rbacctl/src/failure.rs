//! Exit codes, and the errors that lead to them.

use rbac_common::bus::{Error, Kind};

pub const YES: u8 = 0;
pub const NO: u8 = 1;

/// An exit code, or why there is no answer.
pub type Outcome = Result<u8, Error>;

pub fn exit_code(kind: Kind, runs_command: bool) -> u8 {
    match (kind, runs_command) {
        (Kind::Usage, _) => 2,
        (Kind::Fault, false) => 3,
        (_, false) => NO,
        (Kind::Fault, true) => 125,
        (Kind::NotFound, true) => 127,
        (_, true) => 126,
    }
}

/// For `map_err`: a fault that says which step failed.
pub fn cannot<E: std::fmt::Display>(step: &str) -> impl FnOnce(E) -> Error {
    move |error| Error::fault(format!("cannot {step}: {error}"))
}
