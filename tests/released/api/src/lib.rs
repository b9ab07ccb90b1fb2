//! Code written for release 0.1.0. It compiles only while every public item of that release is
//! still there with the same types, and its tests load the state that the release saved.

#![allow(deprecated, reason = "a renamed item is used through its alias")]

#[rustfmt::skip]
#[allow(dead_code, irrefutable_let_patterns, clippy::all, reason = "it is generated, and only compiled")]
mod items;
#[cfg(test)]
mod state;
