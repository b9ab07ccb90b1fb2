//! What the daemon, the PAM module and the command line must agree on.

#![forbid(unsafe_code)]

pub mod text;
