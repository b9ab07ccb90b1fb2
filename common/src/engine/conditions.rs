//! Where, when and for how long a role may be active. A junior's conditions bind its seniors, so
//! each is judged over the whole footprint.
//!
//! A deadline is never stored. It is worked out from the start of the activation under the present
//! policy, so a reload, a restart or a suspended machine cannot leave a stale one.

use std::fmt;
use std::time::Duration;

use jiff::Timestamp;

use super::reach::Footprint;
use super::{Cited, Engine, Identity, Refusal, SessionId};
use crate::policy::{Role, closing_time, format_duration, host_matches, later, listed};
use crate::text::printable;

/// The first instant at which an activation no longer holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deadline {
    pub at: Timestamp,
    pub cause: Cause,
}

/// What sets a deadline. Displays as a phrase, such as `the hours of clerk, policy.toml:7`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// `--for`.
    Requested(Duration),
    MaxDuration {
        by: Cited,
        limit: Duration,
    },
    Hours {
        by: Cited,
    },
    Until {
        assignment: Cited,
    },
}

impl Cause {
    /// A short token for the log.
    pub fn rule(&self) -> String {
        match self {
            Self::Requested(_) => "for".to_owned(),
            Self::MaxDuration { by, .. } => format!("max_duration:{}", by.name),
            Self::Hours { by } => format!("hours:{}", by.name),
            Self::Until { assignment } => format!("until:{}", assignment.name),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&match self {
            Self::Requested(wanted) => format!("--for {}", format_duration(*wanted)),
            Self::MaxDuration { by, limit } => {
                format!("max_duration {} of {by}", format_duration(*limit))
            }
            Self::Hours { by } => format!("hours of {by}"),
            Self::Until { assignment } => format!("assignment of {assignment}"),
        }))
    }
}

/// The refusal of `role` by the first of `bound_by` that is not for `host`.
pub(super) fn foreign_host<'p>(
    role: &str,
    bound_by: impl IntoIterator<Item = &'p Role>,
    host: &str,
) -> Option<Refusal> {
    bound_by.into_iter().find_map(|bound| {
        let first = bound.hosts.first()?;
        let here = bound
            .hosts
            .iter()
            .any(|pattern| host_matches(&pattern.value, host));
        (!here).then(|| Refusal::WrongHost {
            role: role.to_owned(),
            by: Cited::new(&bound.name, &first.at),
            host: host.to_owned(),
            hosts: listed(bound.hosts.iter().map(|pattern| &pattern.value)).into(),
        })
    })
}

/// An activation, made or proposed, as far as conditions look at it.
pub(super) struct Tenure<'a> {
    pub identity: &'a Identity,
    pub role: &'a str,
    pub footprint: &'a Footprint,
    pub since: Timestamp,
    pub wanted: Option<Duration>,
}

impl Engine {
    /// When the active `role` of `session` must end, which may have passed.
    pub fn deadline(&self, session: SessionId, role: &str, now: Timestamp) -> Option<Deadline> {
        let tenure = self
            .activation(session, role)?
            .tenure(self.identity_in(session).ok()?)?;
        self.deadline_of(&tenure, now)
    }

    /// Authorization and conditions: all that concerns one activation alone.
    pub(super) fn check_tenure(
        &self,
        tenure: &Tenure,
        now: Timestamp,
    ) -> Result<Option<Deadline>, Refusal> {
        let bound_by = || self.policy.roles_at(&tenure.footprint.roles);
        self.check_authorized(tenure.identity, tenure.role, now)?;
        if let Some(refusal) = foreign_host(tenure.role, bound_by(), &self.host.name) {
            return Err(refusal);
        }
        for bound in bound_by() {
            if let Some(first) = bound.hours.first()
                && closing_time(&bound.hours, now, self.zone()) == Some(now)
            {
                return Err(Refusal::OutsideHours {
                    role: tenure.role.to_owned(),
                    by: Cited::new(&bound.name, &first.at),
                    hours: listed(bound.hours.iter().map(|entry| entry.value.to_string())).into(),
                    now: now
                        .to_zoned_datetime(self.zone().clone())
                        .strftime("%a %H:%M %Z")
                        .to_string(),
                });
            }
        }
        match self.deadline_of(tenure, now) {
            Some(deadline) if deadline.at <= now => Err(Refusal::Expired {
                role: tenure.role.to_owned(),
                deadline,
            }),
            deadline => Ok(deadline),
        }
    }

    /// The shortest `max_duration` in `footprint`.
    pub(super) fn max_duration(&self, footprint: &Footprint) -> Option<(Cited, Duration)> {
        let limits = self
            .policy
            .roles_at(&footprint.roles)
            .filter_map(|role| Some((role, role.max_duration.as_ref()?)));
        let (role, limit) = limits.min_by_key(|(_, limit)| limit.value)?;
        Some((Cited::new(&role.name, &limit.at), limit.value))
    }

    fn deadline_of(&self, tenure: &Tenure, now: Timestamp) -> Option<Deadline> {
        let after = |duration| later(tenure.since, duration);
        let requested = tenure
            .wanted
            .map(|wanted| (after(wanted), Cause::Requested(wanted)));
        let limited = self
            .max_duration(tenure.footprint)
            .map(|(by, limit)| (after(limit), Cause::MaxDuration { by, limit }));
        let hours = self
            .policy
            .roles_at(&tenure.footprint.roles)
            .filter_map(|bound| {
                let closing = |from| closing_time(&bound.hours, from, self.zone());
                // Counted from the start, so that sleeping through the night does not reach the next
                // day's hours. A start outside the hours means that they were changed since.
                let at = closing(tenure.since)
                    .filter(|at| *at > tenure.since)
                    .or_else(|| closing(now))?;
                Some((
                    at,
                    Cause::Hours {
                        by: Cited::new(&bound.name, &bound.hours.first()?.at),
                    },
                ))
            });
        let until = (self.end_of_authorization(tenure.identity, tenure.role, now))
            .map(|(at, assignment)| (at, Cause::Until { assignment }));
        let (at, cause) = requested
            .into_iter()
            .chain(limited)
            .chain(hours)
            .chain(until)
            .min_by_key(|(at, _)| *at)?;
        Some(Deadline { at, cause })
    }
}
