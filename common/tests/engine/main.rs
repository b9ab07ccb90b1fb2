//! The engine on chosen cases. Random ones are compared with a model in `../model`.

#![cfg(test)]
#![cfg(feature = "policy")]

mod command_rules;
mod decisions;
mod fortress;
mod lifetime;
mod wording;

use std::sync::Arc;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::engine::{Engine, Host, Identity, Refusal, SessionId, Terms, Uid};
use rbac_common::policy::{Policy, Sources};

/// Two sessions of betty, who is in the group `staff`, and one of allison, who is too.
const FIRST: SessionId = SessionId(4);
const SECOND: SessionId = SessionId(5);
const OTHER: SessionId = SessionId(6);

/// A Monday.
fn noon() -> Timestamp {
    at("2027-01-04T12:00Z")
}

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn policy(text: &str) -> Arc<Policy> {
    Arc::new(Policy::compile(&Sources::from_text("p.toml", text)).unwrap())
}

fn identity(uid: u32, name: &str) -> Identity {
    Identity {
        uid: Uid(uid),
        name: name.into(),
        user_entries: vec![name.into()],
        group_entries: vec!["staff".into()],
    }
}

fn engine(text: &str) -> Engine {
    let mut engine = Engine::new(
        policy(text),
        Host {
            name: "web-1".into(),
            zone: TimeZone::UTC,
        },
    );
    for (session, uid, name) in [
        (FIRST, 1000, "betty"),
        (SECOND, 1000, "betty"),
        (OTHER, u32::MAX - 1, "allison"),
    ] {
        engine.set_identity(identity(uid, name));
        assert!(engine.open_session(session, Uid(uid), format!("pts/{}", session.0 - 3)));
    }
    engine
}

fn assume(engine: &mut Engine, session: SessionId, role: &str) -> Result<Terms, Refusal> {
    engine.activate(session, role, noon(), None)
}

fn allows(engine: &Engine, session: SessionId, permission: &str) -> bool {
    engine
        .check(session, &permission.parse().unwrap())
        .is_some()
}
