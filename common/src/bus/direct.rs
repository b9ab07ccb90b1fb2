//! The daemon's own socket: a short way round the bus for the calls that people wait on.
//!
//! Joining the bus costs several times what one of these calls does. Here a connection carries
//! one D-Bus call and its reply, with no handshake, and the kernel says who is calling. The daemon
//! may decline any call, which then goes over the bus.

pub const SOCKET: &str = "/run/rbacd/socket";

/// The methods that it serves. None of them leaves anything with its connection.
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
pub const MOST_BYTES: usize = 16 << 10;

/// In place of a reply: the call had no effect. No D-Bus message begins with this.
pub const DECLINED: &[u8] = b"-";
