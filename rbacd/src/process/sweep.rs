//! Finding every process of some kind, even one that keeps forking and exiting.
//!
//! A listing of /proc misses such a process: it is gone when we look, and its child was not yet
//! listed. So after the listing we follow the pids that the kernel has given out meanwhile, until
//! it has given out none. A parent that is gone when we look has forked by then, and its child's
//! pid is still ahead of us.

use std::io;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::{Process, facts, is_gone};

/// Pids just before the listing may belong to forks that had not finished.
const UNFINISHED_FORKS: i32 = 64;
const MOST_ROUNDS: usize = 200;
/// The least time between two sweeps, so that resisting one cannot pin a core.
pub const PAUSE: Duration = Duration::from_millis(2);

/// Calls `found` for each live process for which `holds` gives something. One may be found twice.
///
/// Returns whether it is certain that there is no other. If a look failed, it is not.
pub fn sweep<T>(
    holds: impl Fn(i32) -> io::Result<Option<T>>,
    mut found: impl FnMut(Process, T),
) -> bool {
    let mut certain = true;
    let mut visit = |pid| match examine(pid, &holds) {
        Ok(Some((process, held))) => found(process, held),
        Ok(None) => {}
        Err(error) => certain &= is_gone(&error),
    };
    let caught_up = visit_all(&mut visit).unwrap_or(false);
    caught_up && certain
}

/// The process with this pid, if it is live and `holds` gives something for it.
pub fn examine<T>(
    pid: i32,
    holds: impl Fn(i32) -> io::Result<Option<T>>,
) -> io::Result<Option<(Process, T)>> {
    // The first look is the cheap one; only the second is certain to be at the same process.
    if holds(pid)?.is_none() {
        return Ok(None);
    }
    let Some(process) = Process::open(pid)? else {
        return Ok(None);
    };
    Ok(process.read(holds)?.flatten().map(|held| (process, held)))
}

fn visit_all(visit: &mut impl FnMut(i32)) -> io::Result<bool> {
    let before = facts::last_pid()?;
    for entry in std::fs::read_dir("/proc")? {
        if let Some(pid) = entry?.file_name().to_str().and_then(|n| n.parse().ok()) {
            visit(pid);
        }
    }
    ((before - UNFINISHED_FORKS).max(1)..=before).for_each(&mut *visit);
    let mut seen = before;
    for _ in 0..MOST_ROUNDS {
        let last = facts::last_pid()?;
        if last == seen {
            return Ok(true);
        }
        if last < seen {
            (seen + 1..facts::pid_max()?).for_each(&mut *visit);
            seen = 0;
        }
        (seen + 1..=last).for_each(&mut *visit);
        seen = last;
    }
    Ok(false)
}

/// Ends every process for which `holds` gives something, and returns when none is left.
///
/// `warn` sees them before they are asked to exit. After `grace` they are killed.
pub fn end<T>(
    holds: impl Fn(i32) -> io::Result<Option<T>>,
    grace: Duration,
    warn: impl FnOnce(&[(Process, T)]),
) {
    let mut asked = Vec::new();
    if sweep(&holds, |process, held| asked.push((process, held))) && asked.is_empty() {
        return;
    }
    asked.sort_by_key(|(process, _)| process.pid);
    asked.dedup_by_key(|(process, _)| process.pid);
    warn(&asked);
    let began = Instant::now();
    let grace_left = || grace.saturating_sub(began.elapsed());
    asked.iter().for_each(|(process, _)| process.ask_to_exit());
    for (process, _) in asked {
        process.exits_within(grace_left());
    }
    loop {
        let mut remaining = None;
        let certain = sweep(&holds, |process, _| {
            if grace_left().is_zero() {
                process.signal(Signal::KILL);
            }
            remaining = Some(process);
        });
        match remaining {
            None if certain => return,
            // One that SIGKILL does not end is waiting in the kernel; so do we.
            Some(process) if grace_left().is_zero() => process.exits_within(Duration::from_secs(1)),
            Some(process) => process.exits_within(grace_left()),
            None => false,
        };
        std::thread::sleep(PAUSE);
    }
}
