//! Deadlines, and the warnings before them.
//!
//! One timer is set to the earliest, on the wall clock, so it fires on time after a suspend or a
//! change of the clock. Nothing polls.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;

use jiff::{SignedDuration, Timestamp};
use rbac_common::engine::SessionId;
use rbac_common::policy::format_duration;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use super::records::Hold;
use super::{State, tell};
use crate::audit;

/// Or half the activation's time, if that is less.
const WARNING: SignedDuration = SignedDuration::from_mins(1);

pub struct Alarms {
    due: BTreeSet<(Timestamp, SessionId)>,
    timer: OwnedFd,
}

impl Alarms {
    /// Also gives a descriptor that is readable when [`State::ring`] is due.
    pub fn new() -> io::Result<(Self, OwnedFd)> {
        let timer = timerfd_create(
            TimerfdClockId::Realtime,
            TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK,
        )?;
        let bell = timer.try_clone()?;
        Ok((
            Self {
                due: BTreeSet::new(),
                timer,
            },
            bell,
        ))
    }

    pub(super) fn replace(
        &mut self,
        id: SessionId,
        old: Option<Timestamp>,
        new: Option<Timestamp>,
    ) {
        if old != new {
            if let Some(old) = old {
                self.due.remove(&(old, id));
            }
            self.due.extend(new.map(|new| (new, id)));
            self.wind();
        }
    }

    fn wind(&self) {
        // Zero stops the timer.
        let it_value = self
            .due
            .first()
            .map_or(Timespec::default(), |(at, _)| Timespec {
                tv_sec: at.as_second().max(1),
                tv_nsec: at.subsec_nanosecond().max(0).into(),
            });
        let setting = Itimerspec {
            it_interval: Timespec::default(),
            it_value,
        };
        if let Err(error) = timerfd_settime(&self.timer, TimerfdTimerFlags::ABSTIME, &setting) {
            audit::fault(format!("cannot set the timer for deadlines: {error}"));
        }
    }
}

/// When to warn of `deadline`, unless that has been done.
fn warning_time(hold: &Hold, deadline: Timestamp) -> Option<Timestamp> {
    let lead = WARNING.min(deadline.duration_since(hold.since) / 2);
    deadline
        .checked_sub(lead)
        .ok()
        .filter(|_| hold.warned_of != Some(deadline))
}

impl State {
    pub(super) fn set_alarm(&mut self, id: SessionId, now: Timestamp) {
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        let next = |hold: &Hold| {
            let deadline = self.engine.deadline(id, &hold.role, now)?.at;
            Some(warning_time(hold, deadline).unwrap_or(deadline))
        };
        let alarm = session.active().filter_map(next).min();
        // A deadline that has just passed is no longer one to the engine, and must still ring.
        let overdue = session.alarm.filter(|old| *old <= now);
        let alarm = overdue.or(alarm);
        self.alarms
            .replace(id, std::mem::replace(&mut session.alarm, alarm), alarm);
    }

    /// Before answering a call: after a suspend, it may be heard ahead of the timer.
    pub fn ring_if_due(&mut self, now: Timestamp) {
        if self.alarms.due.first().is_some_and(|(at, _)| *at <= now) {
            self.ring(now);
        }
    }

    /// Warns of the deadlines that are near, and ends the roles that are past theirs.
    pub fn ring(&mut self, now: Timestamp) {
        let due = self
            .alarms
            .due
            .iter()
            .take_while(|(at, _)| *at <= now)
            .copied();
        let mut users = BTreeSet::new();
        for (at, id) in due.collect::<Vec<_>>() {
            self.alarms.due.remove(&(at, id));
            users.extend(self.engine.owner(id));
            self.warn(id, now);
        }
        for uid in users {
            self.enforce(None, Some(uid), now);
        }
        self.alarms.wind();
    }

    fn warn(&mut self, id: SessionId, now: Timestamp) {
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        session.alarm = None;
        let mut warnings = Vec::new();
        for hold in session
            .holds
            .iter_mut()
            .filter(|hold| hold.ending.is_none())
        {
            let deadline = self
                .engine
                .deadline(id, &hold.role, now)
                .filter(|deadline| deadline.at > now);
            if let Some(deadline) =
                deadline.filter(|d| warning_time(hold, d.at).is_some_and(|at| at <= now))
            {
                hold.warned_of = Some(deadline.at);
                let left = deadline.at.duration_since(now).as_secs_f64().ceil();
                let left = format_duration(std::time::Duration::from_secs(left as u64));
                warnings.push(format!(
                    "role {} and its processes end in {left} ({}); save your work",
                    hold.role, deadline.cause
                ));
            }
        }
        warnings.iter().for_each(|warning| tell(session, warning));
    }
}
