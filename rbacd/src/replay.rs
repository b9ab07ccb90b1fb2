//! The deciding half of a restart, on bytes alone, so that a fuzzer can drive it.
//!
//! Saved sessions name pids and cgroups. Nothing here looks at those, signals them or opens a file.

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::engine::{Engine, Host};

use crate::policy::InForce;
use crate::state::State;
use crate::state::records::Session;
use crate::state::verdicts::Target;
use crate::store;

/// What a restart leaves.
pub struct Replay {
    pub engine: Engine,
    /// Why each role or command was ended.
    pub reasons: Vec<String>,
    /// The sessions without those, as they would be saved.
    pub sessions: Vec<Vec<u8>>,
}

/// Takes saved sessions back under a saved policy, and removes what it does not allow at `now`.
pub fn replay(policy: &[u8], saved: &[&[u8]], now: Timestamp) -> io::Result<Replay> {
    let policy = InForce::compile(store::decode(policy)?)
        .map_err(io::Error::other)?
        .policy;
    let host = Host {
        name: "localhost".to_owned(),
        zone: TimeZone::UTC,
    };
    let mut engine = Engine::new(policy.clone(), host);
    let mut sessions = BTreeMap::new();
    for bytes in saved {
        let session: Session = store::decode(bytes)?;
        sessions.insert(session.id, session);
    }
    for session in sessions.values() {
        if engine.identity(session.uid()).is_none() {
            engine.set_identity(session.placement.identity.clone());
        }
        engine.open_session(session.id, session.uid(), session.label());
        session.restore_holds(&mut engine);
    }
    let all = sessions.values().collect();
    let mut reasons = Vec::new();
    for verdict in State::verdicts_on(all, &engine, Some(&policy), None, now) {
        match (sessions.get_mut(&verdict.session), &verdict.target) {
            (Some(session), Target::Role(role)) => {
                engine.release(session.id, role);
                session.holds.retain(|hold| hold.role != *role);
                session.jobs.retain(|job| !job.roles.contains(role));
            }
            (Some(session), Target::Job(audit)) => session.jobs.retain(|job| job.audit != *audit),
            (None, _) => {}
        }
        reasons.push(verdict.reason.text);
    }
    let encoded = sessions.values().map(|session| {
        let mut bytes = Vec::new();
        store::encode(&mut bytes, session).map(|()| bytes)
    });
    Ok(Replay {
        engine,
        reasons,
        sessions: encoded.collect::<io::Result<_>>()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It holds format version 1 as it is on disk, and is the fuzzer's way past the decoder.
    #[test]
    fn the_newer_of_two_saved_roles_that_conflict_is_ended() {
        let saved = include_str!("../../fuzz/seeds/state/conflict");
        let lines: Vec<_> = saved.lines().map(str::as_bytes).collect();
        let (policy, sessions) = lines.split_first().unwrap();
        let now = "2027-01-13T11:00:00Z".parse().unwrap();
        let after = replay(policy, sessions, now).unwrap();
        let [reason] = after.reasons.as_slice() else {
            panic!("{:?}", after.reasons)
        };
        assert!(
            reason.starts_with("auditor conflicts with bookkeeper"),
            "{reason}"
        );
        assert_eq!(after.sessions[0], sessions[0]);
    }
}
