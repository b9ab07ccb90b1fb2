//! The daemon's timers: the one for deadlines, and systemd's watchdog.

use rustix::io::Errno;
use rustix::time::TimerfdTimerFlags;

use crate::daemon::Daemon;
use crate::system::Watched;
use crate::{audit, clock};

/// `timer` is a timerfd on the wall clock, which fires on time after a suspend too.
pub async fn fire_alarms(daemon: &'static Daemon, timer: Watched) {
    loop {
        // In a task of its own, so that a panic costs one alarm and not all later ones.
        let _ = tokio::spawn(async { daemon.catch_up() }).await;
        let next = daemon.state().next_alarm().map(clock::since_epoch);
        // This flag also wakes us when somebody steps the clock.
        match clock::arm(timer.get_ref(), next, TimerfdTimerFlags::CANCEL_ON_SET) {
            Ok(()) => {}
            // That has happened just now.
            Err(Errno::CANCELED) => continue,
            Err(error) => audit::fault(format!("cannot set the timer for deadlines: {error}")),
        }
        tokio::select! {
            Ok(mut ready) = timer.readable() => ready.clear_ready(),
            () = daemon.alarm_moved.notified() => {}
        }
    }
}

/// Tells systemd that the deciding thread still runs. Otherwise `WatchdogSec=` restarts us.
pub async fn feed_watchdog(daemon: &'static Daemon) {
    let Some(limit) = sd_notify::watchdog_enabled() else {
        return;
    };
    loop {
        // If another thread holds the state's lock for good, we stop here.
        drop(daemon.state());
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Watchdog]);
        tokio::time::sleep(limit / 2).await;
    }
}
