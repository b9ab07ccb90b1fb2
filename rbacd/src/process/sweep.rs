//! Finding every process of some kind, even one that keeps forking and exiting.
//!
//! One listing of /proc misses such a process: it has exited when we read its entry, and its child
//! was born too late to be listed. So after the listing we also examine every pid that the kernel
//! has allocated meanwhile (`ns_last_pid`), and repeat until it has allocated none.

use std::io;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::{Process, is_gone, procfs};

/// How many of the newest pids are examined again. A fork gets its pid before it appears in /proc.
const UNFINISHED_FORKS: i32 = 64;
const MAX_ROUNDS: usize = 200;
/// The least time between two sweeps, so that a process which keeps escaping cannot make us use a
/// whole core.
pub const PAUSE: Duration = Duration::from_millis(2);

/// Calls `found` for each live process for which `wanted` gives something. One may be found twice.
///
/// Returns whether it is certain that there is no other. It is not if any read in /proc failed.
pub fn sweep<T>(
    wanted: impl Fn(i32) -> io::Result<Option<T>>,
    mut found: impl FnMut(Process, T),
) -> bool {
    let mut certain = true;
    let mut visit = |pid| match examine(pid, &wanted) {
        Ok(Some((process, held))) => found(process, held),
        Ok(None) => {}
        Err(error) => certain &= is_gone(&error),
    };
    let caught_up = visit_all(&mut visit).unwrap_or(false);
    caught_up && certain
}

/// The process with this pid, if it is live and `wanted` gives something for it.
pub fn examine<T>(
    pid: i32,
    wanted: impl Fn(i32) -> io::Result<Option<T>>,
) -> io::Result<Option<(Process, T)>> {
    // Most pids fail this cheap test. It is repeated with a pidfd open, in case the pid was reused.
    if wanted(pid)?.is_none() {
        return Ok(None);
    }
    let Some(process) = Process::open(pid)? else {
        return Ok(None);
    };
    Ok(process.read(wanted)?.flatten().map(|held| (process, held)))
}

fn visit_all(visit: &mut impl FnMut(i32)) -> io::Result<bool> {
    let before = procfs::last_pid()?;
    for entry in std::fs::read_dir("/proc")? {
        if let Some(pid) = entry?.file_name().to_str().and_then(|n| n.parse().ok()) {
            visit(pid);
        }
    }
    ((before - UNFINISHED_FORKS).max(1)..=before).for_each(&mut *visit);
    let mut seen = before;
    for _ in 0..MAX_ROUNDS {
        let last = procfs::last_pid()?;
        if last == seen {
            return Ok(true);
        }
        if last < seen {
            (seen + 1..procfs::pid_max()?).for_each(&mut *visit);
            seen = 0;
        }
        (seen + 1..=last).for_each(&mut *visit);
        seen = last;
    }
    Ok(false)
}

/// Ends every process for which `wanted` gives something, and returns when none is left.
///
/// `warn` sees them before they are asked to exit. After `grace` they are killed.
pub fn end<T>(
    wanted: impl Fn(i32) -> io::Result<Option<T>>,
    grace: Duration,
    warn: impl FnOnce(&[(Process, T)]),
) {
    let mut asked = Vec::new();
    if sweep(&wanted, |process, held| asked.push((process, held))) && asked.is_empty() {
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
        let certain = sweep(&wanted, |process, _| {
            if grace_left().is_zero() {
                process.signal(Signal::KILL);
            }
            remaining = Some(process);
        });
        match remaining {
            None if certain => return,
            // A process that survives SIGKILL is in uninterruptible sleep. All we can do is wait
            // for it.
            Some(process) if grace_left().is_zero() => process.exits_within(Duration::from_secs(1)),
            Some(process) => process.exits_within(grace_left()),
            None => false,
        };
        std::thread::sleep(PAUSE);
    }
}
