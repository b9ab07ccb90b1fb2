//! Weekly hours, such as `Mon-Fri 08:00-18:00 Europe/Berlin`.
//!
//! Hours follow the wall clock: they are open whenever the clock in their zone shows a time inside
//! them. That one rule settles daylight saving, with no special cases for skipped or doubled times.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::Located;
use super::time::parse_zone;
use crate::spelling::Invalid;

const DAY: i64 = 86_400;
const WEEK: i64 = 7 * DAY;
const DAY_NAMES: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

/// One entry of `hours`. Displays as it was written.
#[derive(Clone, Debug, PartialEq)]
pub struct Hours {
    text: String,
    /// Start, in seconds after Monday 00:00, and length.
    windows: Vec<(i64, i64)>,
    zone: Option<TimeZone>,
}

impl Hours {
    /// If these hours are open at `now`: the end of the current window, or the zone's next change
    /// of UTC offset if that comes first. They may still be open then, so the caller asks again.
    fn open_through(&self, now: Timestamp, default_zone: &TimeZone) -> Option<Timestamp> {
        let zone = self.zone.as_ref().unwrap_or(default_zone);
        // Windows count from Monday, and 1970-01-01 was a Thursday, three days later.
        let clock = now.as_second() + i64::from(zone.to_offset(now).seconds()) + 3 * DAY;
        let left = self
            .windows
            .iter()
            .map(|(start, length)| length - (clock - start).rem_euclid(WEEK));
        let end =
            Timestamp::from_second(now.as_second() + left.max().filter(|left| *left > 0)?).ok()?;
        let change = zone.following(now).next().map(|change| change.timestamp());
        Some(
            change
                .filter(|change| *change > now)
                .map_or(end, |change| change.min(end)),
        )
    }
}

/// The first instant from `now` on at which none of `entries` is open; `now` itself if they are
/// closed. `None` if there are no entries, or no gap in the next two weeks.
pub fn closing_time(
    entries: &[Located<Hours>],
    now: Timestamp,
    zone: &TimeZone,
) -> Option<Timestamp> {
    let mut reached = now;
    while !entries.is_empty() && reached.as_second() - now.as_second() <= 2 * WEEK {
        match entries
            .iter()
            .filter_map(|entry| entry.value.open_through(reached, zone))
            .max()
        {
            Some(later) => reached = later,
            None => return Some(reached),
        }
    }
    None
}

fn day(word: &str) -> Option<i64> {
    let names = |name: &str, word: &str| word.len() >= 2 && name.starts_with(word);
    let word = word.trim_end_matches('.');
    let singular = word
        .strip_suffix('s')
        .filter(|rest| rest.len() >= 3)
        .unwrap_or(word);
    (0..)
        .zip(DAY_NAMES)
        .find(|(_, name)| names(name, singular))
        .map(|(number, _)| number)
}

/// Parses a day or a range of days into the first and last day, with Monday as 0. A range that
/// wraps, such as `sat-mon`, ends above 6.
fn days(word: &str) -> Option<(i64, i64)> {
    match word {
        "daily" | "everyday" => Some((0, 6)),
        "weekday" | "weekdays" => Some((0, 4)),
        "weekend" | "weekends" => Some((5, 6)),
        _ => {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let (first, last) = (day(first)?, day(last)?);
            Some((first, first + (last - first).rem_euclid(7)))
        }
    }
}

/// Parses a time of day into seconds after midnight.
fn time_of_day(word: &str) -> Option<i64> {
    let word = match word {
        "noon" => "12pm",
        "midnight" => "12am",
        _ => word,
    };
    let half = [("am", 0), ("pm", 12)]
        .iter()
        .find_map(|(name, add)| Some((word.strip_suffix(name)?, add)));
    let digits = half.map_or(word, |(digits, _)| digits);
    let parts: Vec<&str> = match digits.split_at_checked(2) {
        Some((hour, minute)) if digits.len() == 4 && !digits.contains([':', '.', 'h']) => {
            vec![hour, minute]
        }
        _ => digits
            .strip_suffix('h')
            .unwrap_or(digits)
            .split([':', '.', 'h'])
            .collect(),
    };
    let number = |part: &str| {
        part.parse::<u8>()
            .ok()
            .filter(|_| !part.starts_with('+'))
            .map(i64::from)
    };
    let sixtieths = |slot: usize| match parts.get(slot) {
        Some(part) => number(part).filter(|value| part.len() == 2 && *value < 60),
        None => Some(0),
    };
    let hour = match (number(parts.first()?)?, half) {
        (hour @ 1..=12, Some((_, add))) => hour % 12 + add,
        (hour, None) => hour,
        _ => return None,
    };
    Some(hour * 3600 + sixtieths(1)? * 60 + sixtieths(2)?)
        .filter(|time| parts.len() <= 3 && *time <= DAY)
}

/// The start and the length of `08:00-18:00`.
fn times(word: &str) -> Result<(i64, i64), String> {
    let parsed = word
        .split_once('-')
        .and_then(|(from, to)| Some((from, to, time_of_day(from)?, time_of_day(to)?)));
    let Some((from, to, start, end)) = parsed.filter(|(_, _, start, _)| *start < DAY) else {
        return Err(format!("`{word}` is neither days nor a range of times"));
    };
    if start == end {
        return Err(format!(
            "`{word}` starts when it ends; a whole day is 00:00-24:00"
        ));
    }
    // The author of `9-5`, `9:00-5:00` or `1-5pm` probably means office hours, but on the 24-hour
    // clock these ranges are much longer. Refuse them as ambiguous.
    let could_be_pm = |text: &str, time: i64| {
        (3600..12 * 3600).contains(&time) && !text.starts_with('0') && !text.ends_with('m')
    };
    let overnight_by_mistake =
        end < start.min(10 * 3600) && start < 13 * 3600 && could_be_pm(to, end);
    if overnight_by_mistake
        || from.ends_with("pm") && could_be_pm(to, end) && start < end + DAY / 2
        || to.ends_with("pm") && could_be_pm(from, start) && start + DAY / 2 < end
    {
        return Err(format!(
            "`{word}` has two readings; give am or pm for both, or two-digit hours of the 24-hour clock"
        ));
    }
    Ok((
        start,
        if end > start {
            end - start
        } else {
            end + DAY - start
        },
    ))
}

/// Splits `text` into lower-case words, and rewrites each range as one word with a plain hyphen.
fn normal_words(text: &str) -> Vec<String> {
    let spaced = text
        .to_lowercase()
        .replace(['–', '—', '−'], "-")
        .replace("..", "-")
        .replace([',', ';', '&'], " ");
    let mut joined = spaced.split_whitespace().collect::<Vec<_>>().join(" ");
    for (written, normal) in [
        ("a.m.", "am"),
        ("p.m.", "pm"),
        (" am", "am"),
        (" pm", "pm"),
        (" and ", " "),
        ("every day", "daily"),
        (" to ", "-"),
        (" through ", "-"),
        (" -", "-"),
        ("- ", "-"),
        (": ", " "),
    ] {
        joined = joined.replace(written, normal);
    }
    joined.split_whitespace().map(str::to_owned).collect()
}

fn windows(text: &str) -> Result<Vec<(i64, i64)>, String> {
    let (mut on, mut during) = (Vec::new(), Vec::new());
    let mut days_after_times = false;
    for word in normal_words(text) {
        if let Some((first, last)) = days(&word) {
            days_after_times |= !during.is_empty();
            if days_after_times && !on.is_empty() {
                return Err("days with other times need an entry of their own".to_owned());
            }
            on.extend(first..=last);
        } else if days_after_times {
            return Err("days with other times need an entry of their own".to_owned());
        } else {
            during.push(times(&word)?);
        }
    }
    match (on.is_empty(), during.is_empty()) {
        (true, true) => return Err("it names neither days nor times".to_owned()),
        (true, false) => on.extend(0..7),
        (false, true) => during.push((0, DAY)),
        (false, false) => {}
    }
    Ok(on
        .iter()
        .flat_map(|day| {
            during
                .iter()
                .map(move |(start, length)| (day * DAY + start, *length))
        })
        .collect())
}

impl FromStr for Hours {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.len() > 200 {
            return Err(Invalid::new(
                "an entry of `hours` is limited to 200 bytes; use several",
            ));
        }
        let hours = |windows, zone| Self {
            text: text.to_owned(),
            windows,
            zone,
        };
        let fault = match windows(text) {
            Ok(windows) => return Ok(hours(windows, None)),
            Err(fault) => fault,
        };
        let (rest, last) = text
            .trim()
            .rsplit_once(char::is_whitespace)
            .unwrap_or_default();
        let fault = match (windows(rest), parse_zone(last)) {
            (Ok(windows), Ok(zone)) => return Ok(hours(windows, Some(zone))),
            (Ok(_), Err(unknown)) if last.contains('/') => return Err(unknown),
            (Err(fault), Ok(_)) => fault,
            _ => fault,
        };
        Err(Invalid::new(format!(
            "cannot read the hours `{text}`: {fault} (example: \"Mon-Fri 08:00-18:00\")"
        )))
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
