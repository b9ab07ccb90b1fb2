//! Where the daemon is on the bus.

/// The daemon's bus name, which is also its interface's name.
pub const NAME: &str = "org.rbacd.Rbac1";
/// The daemon's one object.
pub const PATH: &str = "/org/rbacd/Rbac1";
