//! What can be said about a policy without changing it. Pure, like the engine, so that the daemon
//! and `rbacctl --policy` give one answer. Every verdict is the engine's; these modules explain it.

mod asked;
mod describe;
pub mod graph;
mod lineage;
pub mod lint;
pub mod review;
pub mod why;

pub use asked::Asked;

#[cfg(test)]
mod tests;
