//! Deadlines. They exist to end a stuck test, not to measure speed, so they are generous.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long any one step may take, unless the test says otherwise.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks `holds` again and again until it says yes. `what` completes "gave up waiting until".
#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    eventually_within(PATIENCE, what, holds);
}

/// [`eventually`] with a deadline of the test's own.
#[track_caller]
pub fn eventually_within(limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    let mut pause = Duration::from_millis(10);
    while !holds() {
        assert!(
            start.elapsed() < limit,
            "gave up after {limit:?} waiting until {what}"
        );
        sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(250));
    }
}
