//! Durations and the end of an assignment, in the spellings that people use.
//!
//! Ambiguous text, such as `30` or `01/02/2027`, is refused, and the error shows what to write.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};

use crate::spelling::Invalid;

/// The longest duration. [`format_duration`] writes long ones in days, and jiff cannot parse many
/// more days than this.
const MAX_DAYS: u64 = 7_000_000;

/// Reads `90s`, `30m`, `1h30m`, `1.5 hours`, `2d`, `1 week`, `01:30:00` or `PT30M`. A day is 24h.
pub fn parse_duration(text: &str) -> Result<Duration, Invalid> {
    let spelled = text.trim().to_lowercase().replace(" and ", " ");
    if spelled == "0" {
        return Ok(Duration::ZERO);
    }
    let duration = (spelled.parse::<Span>().ok())
        .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok())
        .and_then(|duration| Duration::try_from(duration).ok())
        .ok_or_else(|| {
            Invalid::new(format!(
                "`{text}` is not a duration; write a number and a unit, as in \"45s\", \"30m\", \"1h30m\" or \"7d\""
            ))
        })?;
    if duration > Duration::from_secs(MAX_DAYS * 86_400) {
        return Err(Invalid::new(format!(
            "`{text}` is too long; give at most {MAX_DAYS}d"
        )));
    }
    Ok(duration)
}

/// `1h30m`: the short spelling, to the millisecond, that [`parse_duration`] reads back.
pub fn format_duration(duration: Duration) -> String {
    let mut left = duration.as_millis();
    let mut text = String::new();
    for (unit, length) in [
        ("d", 86_400_000),
        ("h", 3_600_000),
        ("m", 60_000),
        ("s", 1000),
        ("ms", 1),
    ] {
        if left >= length {
            text += &format!("{}{unit}", left / length);
            left %= length;
        }
    }
    if text.is_empty() {
        "0s".to_owned()
    } else {
        text
    }
}

/// The time `duration` after `start`, or [`Timestamp::MAX`] if that overflows.
pub fn later(start: Timestamp, duration: Duration) -> Timestamp {
    let duration = SignedDuration::try_from(duration).unwrap_or(SignedDuration::MAX);
    start.checked_add(duration).unwrap_or(Timestamp::MAX)
}

pub(super) fn parse_zone(name: &str) -> Result<TimeZone, Invalid> {
    if name.eq_ignore_ascii_case("utc") {
        return Ok(TimeZone::UTC);
    }
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        Invalid::new(format!(
            "unknown time zone `{name}`; write a name such as Europe/Berlin or UTC, and check that tzdata is installed"
        ))
    })
}

/// When an assignment ends. Displays as a TOML date or date-time, without quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// After this whole day, in the policy's zone.
    Day(Date),
    /// At this time, in the policy's zone.
    Local(DateTime),
    /// At this instant.
    Instant(Timestamp),
}

impl Until {
    /// The first instant at which the assignment no longer holds.
    pub fn end(self, zone: &TimeZone) -> Timestamp {
        let (year, local) = match self {
            Self::Instant(instant) => return instant,
            Self::Local(local) => (local.year(), Ok(local)),
            Self::Day(day) => (
                day.year(),
                day.tomorrow()
                    .map(|next| next.to_datetime(Time::midnight())),
            ),
        };
        let beyond_the_calendar = if year > 0 {
            Timestamp::MAX
        } else {
            Timestamp::MIN
        };
        local
            .and_then(|local| zone.to_timestamp(local))
            .unwrap_or(beyond_the_calendar)
    }
}

/// Reads `--until WHEN`: what the policy accepts, `today`, `tomorrow`, or a duration from `now`.
pub fn parse_until(text: &str, now: Timestamp, zone: &TimeZone) -> Result<Until, Invalid> {
    let today = zone.to_datetime(now).date();
    match text.trim().to_lowercase().as_str() {
        "today" => Ok(Until::Day(today)),
        "tomorrow" => Ok(Until::Day(today.tomorrow().unwrap_or(today))),
        other => text.parse().or_else(|invalid| {
            // A duration with a colon is not accepted here: `18:00:00` looks like a time of day,
            // but would mean eighteen hours from now.
            let duration = parse_duration(other.strip_prefix("in ").unwrap_or(other)).ok();
            let end = later(
                now,
                duration.filter(|_| !other.contains(':')).ok_or(invalid)?,
            );
            Ok(Until::Instant(
                Timestamp::from_second(end.as_second()).unwrap_or(end),
            ))
        }),
    }
}

/// Parses a date in any common order of day, month and year, unless two orders give different
/// dates.
fn parse_day(text: &str) -> Option<Date> {
    const ORDERS: [&str; 7] = [
        "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y",
    ];
    let words: Vec<_> = text
        .split([' ', ',', '-', '/', '.'])
        .filter(|word| !word.is_empty())
        .collect();
    if words.len() != 3
        || !words
            .iter()
            .any(|word| word.len() == 4 && word.parse::<u16>().is_ok())
    {
        return None;
    }
    let readings = ORDERS
        .iter()
        .filter_map(|order| Date::strptime(order, words.join(" ")).ok());
    let mut readings = readings.filter(|day| day.year() >= 1000);
    readings
        .next()
        .filter(|first| readings.all(|other| other == *first))
}

impl FromStr for Until {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let spelled = text.trim();
        let parsed = if spelled.contains(':') {
            let instant = spelled.replace(" UTC", "Z").parse().map(Self::Instant).ok();
            // Parsing as a local time would silently ignore a `[Zone]` suffix, so refuse one.
            instant.or_else(|| {
                spelled
                    .parse()
                    .map(Self::Local)
                    .ok()
                    .filter(|_| !spelled.contains('['))
            })
        } else {
            parse_day(spelled).map(Self::Day)
        };
        // TOML has no spelling for a year before 0.
        let parsed = parsed.filter(|until| !until.to_string().starts_with('-'));
        parsed.ok_or_else(|| {
            Invalid::new(format!(
                "`{text}` is not a date with one meaning; write 2027-03-31, 2027-03-31T18:00:00 or 2027-03-31T18:00:00+02:00"
            ))
        })
    }
}

impl fmt::Display for Until {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Day(day) => day.fmt(f),
            Self::Local(local) => local.fmt(f),
            Self::Instant(instant) => instant.fmt(f),
        }
    }
}
