//! One text is read as hours, as a duration and as `until`. What is accepted must read back the same
//! once we have printed it, and hours must close at one instant from wherever they are asked.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use rbac_common::policy::{
    Hours, Located, Location, closing_time, format_duration, later, parse_duration, parse_until,
};
use rbac_common::spelling::Invalid;
use rbac_common::text::printable;

static ZONE: LazyLock<TimeZone> =
    LazyLock::new(|| TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap());
/// A Wednesday noon, and just before the clocks go forward and back.
static MOMENTS: LazyLock<[Timestamp; 3]> = LazyLock::new(|| {
    [
        "2027-01-13T11:00Z",
        "2027-03-28T00:45Z",
        "2027-10-31T00:15Z",
    ]
    .map(|text| text.parse().unwrap())
});

fn check_duration(text: &str) -> Result<(), Invalid> {
    let duration = parse_duration(text)?;
    let millis = Duration::new(duration.as_secs(), duration.subsec_millis() * 1_000_000);
    assert_eq!(parse_duration(&format_duration(duration)), Ok(millis));
    assert!(later(MOMENTS[0], duration) >= MOMENTS[0]);
    Ok(())
}

fn check_until(text: &str) -> Result<(), Invalid> {
    let until = parse_until(text, MOMENTS[0], &ZONE)?;
    assert_eq!(until.to_string().parse(), Ok(until));
    // `assign --until` writes it into the policy without quotes.
    let written = format!("until = {until}");
    assert!(written.parse::<toml::Table>().is_ok(), "{written}");
    let shift = until.end(&ZONE).duration_since(until.end(&TimeZone::UTC));
    assert!(shift.abs() <= SignedDuration::from_hours(2), "{shift}");
    Ok(())
}

fn check_hours(text: &str) -> Result<(), Invalid> {
    let value: Hours = text.parse()?;
    assert_eq!(value.to_string().parse().as_ref(), Ok(&value));
    let at = Location {
        file: "policy.toml".into(),
        line: 1,
        column: 1,
    };
    let entries = [Located { value, at }];
    let closes = |now| closing_time(&entries, now, &ZONE);
    for now in *MOMENTS {
        let Some(end) = closes(now) else { continue };
        assert!(end >= now);
        assert_eq!(closes(end), Some(end));
        let open = end.as_second() - now.as_second();
        for passed in [open / 3, open / 2, (open - 1).max(0)] {
            let meanwhile = Timestamp::from_second(now.as_second() + passed).unwrap();
            assert_eq!(closes(meanwhile), Some(end));
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    for check in [check_duration, check_until, check_hours] {
        if let Err(message) = check(&text).map_err(|invalid| invalid.to_string()) {
            assert_eq!(printable(&message), message);
        }
    }
});
