//! Running the PAM service `rbacd`: its account stack before each activation and command, and its
//! auth stack for roles with `reauthenticate`. Commands also get their target's limits from pam_limits.
//!
//! PAM modules can block, leak or crash, so they run in subprocesses and never in the daemon.

pub mod account;
pub mod authenticator;
pub mod limits;
pub mod throttle;
mod transaction;

pub use transaction::{Outcome, PamItems};
