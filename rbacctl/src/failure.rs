//! How a command ends: its exit code, and what is said when it fails.

use rbac_common::bus::{Error, Kind};
use serde_json::json;

use crate::output::{self, Format};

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

pub fn report(error: &Error, format: Format) {
    output::notice(&error.message);
    if format == Format::Json {
        let kind = error.kind.name().rsplit('.').next();
        // The exit code is already that of a failure.
        let _ = output::json(&json!({ "error": kind, "message": error.message }));
    }
}

/// For `map_err`: a fault that says which step failed.
pub fn cannot<E: std::fmt::Display>(step: &str) -> impl FnOnce(E) -> Error {
    move |error| Error::fault(format!("cannot {step}: {error}"))
}
