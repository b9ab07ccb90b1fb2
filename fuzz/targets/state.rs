//! Whatever saved state decodes, a restart leaves only authorized roles active, and a second restart
//! from what the first one saved changes nothing.
//!
//! The input is lines: the saved policy, then saved sessions.

#![no_main]

use jiff::Timestamp;
use rbacd::replay;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let lines: Vec<_> = bytes
        .trim_ascii_end()
        .split(|byte| *byte == b'\n')
        .collect();
    let (policy, sessions) = lines.split_first().unwrap();
    let now: Timestamp = "2027-01-13T11:00:00Z".parse().unwrap();
    let Ok(first) = replay(policy, sessions, now) else {
        return;
    };
    let engine = &first.engine;
    for identity in engine.identities() {
        let authorized = engine.authorized(identity, now).roles;
        for session in engine.sessions_of(identity.uid) {
            for active in engine.active(session) {
                assert!(authorized.contains(&active.role), "{}", active.role);
                let deadline = engine.deadline(session, &active.role, now);
                assert!(deadline.is_none_or(|deadline| deadline.at > now));
            }
        }
    }
    let saved: Vec<_> = first.sessions.iter().map(Vec::as_slice).collect();
    let second = replay(policy, &saved, now).unwrap();
    assert_eq!(second.reasons, [""; 0]);
    assert_eq!(second.sessions, first.sessions);
});
