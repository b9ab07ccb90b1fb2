//! Transport only: receiving calls on the bus and on our own socket, and passing each to its
//! function in `operations`.

pub mod bus;
mod dispatch;
pub mod socket;
mod standard;
