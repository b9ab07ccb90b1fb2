//! The files in `tests/released/0.1.0/state`, which the released daemon wrote, load whole.

use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::SessionId;
use rbac_common::policy::OnRevoke;
use rbacd::{Replay, replay};
use serde_json::Value;

const POLICY: &[u8] = include_bytes!("../../0.1.0/state/policy.json");
const SESSIONS: &str = include_str!("../../0.1.0/state/sessions.jsonl");

fn saved() -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap();
    SESSIONS.lines().map(parse).collect()
}

/// Restarts on the samples, as of the moment at which their last session was opened.
fn restart() -> Replay {
    let opened = |file: &Value| file["data"]["opened"].as_str()?.parse::<Timestamp>().ok();
    let now = saved().iter().filter_map(opened).max().unwrap();
    let sessions: Vec<_> = SESSIONS.lines().map(str::as_bytes).collect();
    replay(POLICY, &sessions, now).unwrap()
}

/// Whether `new` has every value of `old`. Its objects may have more keys.
fn includes(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            (old.iter()).all(|(key, old)| new.get(key).is_some_and(|new| includes(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| includes(new, old))
        }
        _ => new == old,
    }
}

#[test]
fn saved_sessions_keep_their_roles_and_lose_no_field() {
    let after = restart();
    assert_eq!(after.reasons, [""; 0]);
    let betty = after.engine.effective(SessionId(1));
    assert_eq!(Vec::from_iter(betty), ["bookkeeper", "employee", "trainee"]);

    let parse = |bytes: &Vec<u8>| serde_json::from_slice::<Value>(bytes).unwrap();
    let resaved: Vec<_> = after.sessions.iter().map(parse).collect();
    for old in saved() {
        let is_kept = |new: &Value| includes(&new["data"], &old["data"]);
        assert!(
            resaved.iter().any(is_kept),
            "{old}\nbecame one of {resaved:?}"
        );
    }
}

#[test]
fn saved_policy_keeps_its_settings() {
    let engine = restart().engine;
    let settings = engine.policy().settings();
    assert_eq!(settings.max_active_roles.as_ref().unwrap().value, 9);
    assert_eq!(settings.on_revoke(), OnRevoke::Terminate);
    assert_eq!(settings.grace(), Duration::from_secs(1));
    assert_eq!(engine.zone().iana_name(), Some("Europe/Berlin"));
    assert_eq!(settings.checkers(), ["polkitd", "ledger"]);
    assert_eq!(settings.approval_timeout(), Duration::from_secs(600));
    assert_eq!(settings.directory_refresh(), Duration::from_secs(40));
}
