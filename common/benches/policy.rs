//! Load time, peak memory and decision time by policy size: `cargo bench -p rbac-common`.
//!
//! Sizes run from small to large, so the process's peak memory is that of the latest.
//! A load is the fastest of three, without reading the file.

use std::error::Error;
use std::fmt::Write;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::engine::{Engine, Host, Identity, SessionId, Uid};
use rbac_common::policy::{Policy, Sources};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// A role for every ten users, in chains of five, and a dynamic set for every ten roles.
fn policy_text(users: u32) -> Outcome<String> {
    let roles = users / 10;
    let mut text = String::new();
    for role in 0..roles {
        writeln!(text, "[role.role{role}]\ngroups = ['group{role}']")?;
        writeln!(text, "actions = ['data{role}.read', 'data{role}.report.*']")?;
        if role % 5 > 0 {
            writeln!(text, "contains = ['role{}']", role - 1)?;
        }
        if role % 10 == 9 {
            writeln!(
                text,
                "[separation.set{role}]\nkind = 'dynamic'\nroles = ['role{role}', 'role{}']",
                role - 5
            )?;
        }
    }
    for user in 0..users {
        let (first, second) = (user % roles, (user * 7 + 4) % roles);
        writeln!(
            text,
            "[user.user{user}]\nroles = ['role{first}', 'role{second}']\ndefault_roles = ['role{first}']"
        )?;
    }
    Ok(text)
}

/// The time of one call, in the fastest of five rounds.
fn timed<T>(calls: u32, mut work: impl FnMut() -> T) -> Duration {
    let round = |_| {
        let start = Instant::now();
        (0..calls).for_each(|_| drop(black_box(work())));
        start.elapsed() / calls
    };
    (0..5).map(round).min().unwrap_or_default()
}

fn peak_mib() -> Outcome<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .ok_or("no VmHWM")?;
    Ok(line.trim_end_matches("kB").trim().parse::<u64>()? / 1024)
}

fn log_in(engine: &mut Engine, user: u32, role: &str) -> Outcome<SessionId> {
    let (name, session) = (format!("user{user}"), SessionId(user.into()));
    engine.set_identity(Identity {
        uid: Uid(user),
        user_entries: vec![name.clone()],
        name,
        group_entries: Vec::new(),
    });
    engine.open_session(session, Uid(user), "pts/1");
    engine.activate(session, role, Timestamp::now(), None)?;
    Ok(session)
}

fn measure(users: u32) -> Outcome<()> {
    let sources = Sources::from_text("policy.toml", policy_text(users)?);
    let mut load = Duration::MAX;
    let mut policy = Arc::default();
    for _ in 0..3 {
        drop(policy);
        let start = Instant::now();
        policy = Arc::new(Policy::compile(&sources)?);
        load = load.min(start.elapsed());
    }
    let peak = peak_mib()?;
    let mut engine = Engine::new(
        policy,
        Host {
            name: "host".into(),
            zone: TimeZone::UTC,
        },
    );
    let session = log_in(&mut engine, 4, "role4")?;
    let decide = |question: &str, expected: bool| -> Outcome<Duration> {
        let permission = question.parse()?;
        if engine.check(session, &permission).is_some() != expected {
            return Err(format!("wrong answer to {question}").into());
        }
        Ok(timed(1_000_000, || {
            engine.check(black_box(session), black_box(&permission))
        }))
    };
    let (allowed, refused) = (decide("data0.read", true)?, decide("data9.read", false)?);
    let now = Timestamp::now();
    let cycle = |engine: &mut Engine| {
        timed(10_000, || {
            (
                engine.activate(session, "role3", now, None),
                engine.release(session, "role3"),
            )
        })
    };
    let idle = cycle(&mut engine);
    for user in 5..users.min(2005) {
        log_in(&mut engine, user, &format!("role{}", user % (users / 10)))?;
    }
    let busy = cycle(&mut engine);
    println!(
        "| {users} | {load:.1?} | {peak} MiB | {allowed:?} | {refused:?} | {idle:.1?} | {busy:.1?} |"
    );
    Ok(())
}

fn main() -> Outcome<()> {
    println!(
        "| Users | Load | Peak | Allowed | Refused | Activate and drop | Beside up to 2,000 sessions |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    [1_000, 10_000, 100_000, 1_000_000]
        .into_iter()
        .try_for_each(measure)
}
