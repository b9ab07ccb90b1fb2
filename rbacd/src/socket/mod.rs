//! Connections to the daemon's own socket, whose other end may be any user's.
//!
//! No bus daemon filters what arrives here, so these modules guard against a flood of connections
//! and against descriptors that block when they are closed.

pub mod closer;
mod connection;
pub mod slots;

pub use connection::Connection;
