//! From the access a host grants today to a policy: import, mining and merging.
//!
//! Whatever is written here is first read back by the daemon's own parser and compared with the
//! input, so a fault in a search can cost roles but never grant or lose a permission.

#![forbid(unsafe_code)]

pub mod access;
mod containment;
pub mod cover;
pub mod import;
pub mod intake;
pub mod merge;
pub mod mine;
mod writer;

pub use writer::SIGNATURE;
