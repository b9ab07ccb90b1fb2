//! The daemon's own socket, which bypasses the bus for the calls that people wait on.
//!
//! Joining the bus costs several times what one of these calls does. Here a connection carries
//! one D-Bus call and its reply, with no handshake, and the kernel says who is calling. The daemon
//! may decline any call, which then goes over the bus.

pub const SOCKET: &str = "/run/rbacd/socket";

/// The methods for which the untyped [`Client::call`](super::Client::call) tries this socket. Typed
/// calls go by [`Call::ON_SOCKET`](super::Call::ON_SOCKET) instead. A method qualifies only if it
/// keeps no state for its connection.
pub const METHODS: [&str; 8] = [
    "Check",
    "CheckProcess",
    "Run",
    "OpenSession",
    "ConfirmSession",
    "CloseSession",
    "LoginRoles",
    "Admit",
];

/// The longest call that it takes.
pub const MAX_CALL_BYTES: usize = 16 << 10;

#[deprecated(note = "renamed to `MAX_CALL_BYTES`")]
pub const MOST_BYTES: usize = MAX_CALL_BYTES;

/// Sent in place of a reply, to say that the call had no effect and can be made over the bus.
/// No D-Bus message begins with this byte.
pub const DECLINED: &[u8] = b"-";
