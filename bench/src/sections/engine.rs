//! One decision, in this process, beside casbin-rs with the same users, roles and questions.
//!
//! The questions come from 1,000 users spread over the whole policy, so that one hot cache line
//! cannot answer them all.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use casbin::{CoreApi, DefaultModel, Enforcer, MemoryAdapter, MgmtApi};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::engine::{Engine, Host, Identity, SessionId, Uid};
use rbac_common::permission::Permission;
use rbac_common::policy::{Policy, Sources};

use crate::policies::organisation;
use crate::race::median;
use crate::table::Row;

const USERS: usize = 100_000;
const ASKERS: usize = 1000;
const ROUNDS: usize = 25;
const MODEL: &str = "
[request_definition]
r = user, object, verb
[policy_definition]
p = role, object, verb
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = g(r.user, p.role) && r.object == p.object && r.verb == p.verb
";

/// The data of the user's own role, or else of the next.
fn object(user: usize, is_allowed: bool) -> String {
    format!("data{}", user / 10 + usize::from(!is_allowed))
}

fn askers(users: usize) -> impl Iterator<Item = usize> {
    (0..users).step_by(users / ASKERS)
}

fn engine(users: usize) -> Engine {
    let policy = Policy::compile(&Sources::from_text("policy.toml", organisation(users)));
    let host = Host {
        name: "host".to_owned(),
        zone: TimeZone::UTC,
    };
    let mut engine = Engine::new(Arc::new(policy.expect("a valid policy")), host);
    for user in askers(users) {
        let (name, uid, session) = (
            format!("user{user}"),
            Uid(user as u32),
            SessionId(user as u64),
        );
        let user_entries = vec![name.clone()];
        engine.set_identity(Identity {
            uid,
            name,
            user_entries,
            group_entries: Vec::new(),
        });
        engine.open_session(session, uid, "pts/1");
        let role = format!("role{}", user / 10);
        engine
            .activate(session, &role, Timestamp::now(), None)
            .expect("an assigned role");
    }
    engine
}

async fn enforcer() -> casbin::Result<Enforcer> {
    let mut enforcer = Enforcer::new(
        DefaultModel::from_str(MODEL).await?,
        MemoryAdapter::default(),
    )
    .await?;
    let grant = |n| vec![format!("role{n}"), format!("data{n}"), "read".to_owned()];
    let assignment = |n| vec![format!("user{n}"), format!("role{}", n / 10)];
    enforcer
        .add_policies((0..USERS / 10).map(grant).collect())
        .await?;
    enforcer
        .add_grouping_policies((0..USERS).map(assignment).collect())
        .await?;
    Ok(enforcer)
}

/// The mean of many decisions, since one is quicker than reading the clock.
fn time_ours(engine: &Engine, users: usize, is_allowed: bool) -> f64 {
    const PASSES: usize = 100;
    let question = |user| Permission::Action(object(user, is_allowed) + ".read");
    let questions: Vec<_> = askers(users)
        .map(|user| (SessionId(user as u64), question(user)))
        .collect();
    let start = Instant::now();
    for _ in 0..PASSES {
        for (session, permission) in black_box(&questions) {
            assert_eq!(engine.check(*session, permission).is_some(), is_allowed);
        }
    }
    start.elapsed().as_secs_f64() / (PASSES * questions.len()) as f64
}

fn time_casbin(enforcer: &Enforcer, user: usize, is_allowed: bool) -> f64 {
    let request = (format!("user{user}"), object(user, is_allowed), "read");
    let start = Instant::now();
    assert_eq!(enforcer.enforce(request).expect("a decision"), is_allowed);
    start.elapsed().as_secs_f64()
}

pub fn measure() -> Vec<Row> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .expect("a runtime");
    let casbin = runtime.block_on(enforcer()).expect("casbin's policy");
    let (small, large) = (engine(ASKERS), engine(USERS));
    let rows = [("allowed", true), ("refused", false)].map(|(outcome, is_allowed)| {
        let mut times = [Vec::new(), Vec::new(), Vec::new()];
        for user in (0..USERS).step_by(USERS / ROUNDS) {
            times[0].push(time_ours(&small, ASKERS, is_allowed));
            times[1].push(time_ours(&large, USERS, is_allowed));
            times[2].push(time_casbin(&casbin, user, is_allowed));
        }
        let [small, large, casbin] = times.map(median);
        let work = format!("A decision at 100,000 users and 10,000 roles, {outcome}");
        [
            Row::relative(&work, large, &[("casbin-rs", casbin)], 0.001),
            Row::relative("The same", large, &[("1,000 users", small)], 2.0),
        ]
    });
    rows.into_iter().flatten().collect()
}
