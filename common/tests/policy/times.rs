//! Durations, end dates and hours: their spellings, midnight and daylight saving.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::policy::{
    Hours, Located, Location, Until, closing_time, format_duration, parse_duration, parse_until,
};

fn berlin() -> TimeZone {
    TimeZone::get("Europe/Berlin").unwrap()
}

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn closes(entries: &[&str], now: Timestamp) -> Option<Timestamp> {
    let located = |text: &&str| Located {
        value: text.parse().unwrap(),
        at: Location::default(),
    };
    closing_time(
        &entries.iter().map(located).collect::<Vec<_>>(),
        now,
        &berlin(),
    )
}

#[test]
fn durations_are_read_in_their_usual_spellings() {
    for text in [
        "90m",
        "90 min",
        "1h30m",
        "1H 30M",
        "1.5h",
        "1 hour and 30 minutes",
        "5400s",
        "01:30:00",
        "PT1H30M",
        " 90 mins ",
    ] {
        assert_eq!(
            format_duration(parse_duration(text).unwrap()),
            "1h30m",
            "{text}"
        );
    }
    assert_eq!(
        format_duration(parse_duration("1 week 2 days 500ms").unwrap()),
        "9d500ms"
    );
    for text in [
        "",
        "30",
        "1:30",
        "-5m",
        "5m ago",
        "1 month",
        "soon",
        "99999999999999999999h",
        "999922335530652 ms",
        "206920699:2:020699",
    ] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn a_date_includes_that_whole_day() {
    let now = at("2027-03-30T22:30Z");
    let end = |text| parse_until(text, now, &berlin()).unwrap().end(&berlin());
    for text in [
        "2027-03-31",
        "2027/3/31",
        "31 March 2027",
        "Mar 31, 2027",
        "31.03.2027",
        "3/31/2027",
        "today",
        "2027-04-01 00:00",
        "2027-03-31T22:00:00Z",
        "2027-03-31 23:00:00+01:00",
        "23h30m",
    ] {
        assert_eq!(end(text), at("2027-03-31T22:00Z"), "{text}");
    }
    assert_eq!(end("9999-12-31"), Timestamp::MAX);
    for text in [
        "01/02/2027",
        "27-03-31",
        "2027-02-30",
        "18:00:00",
        "2027-03-31T18:00[Asia/Tokyo]",
        "-002027-03-31T18:00",
        "0000-01-01T00:00+01",
        "",
    ] {
        assert!(parse_until(text, now, &berlin()).is_err(), "{text}");
    }
    for text in ["2027-03-31", "2027-03-31T18:00:00", "2027-03-31T18:00:00Z"] {
        assert_eq!(text.parse::<Until>().unwrap().to_string(), text);
    }
}

#[test]
fn hours_are_read_in_their_usual_spellings() {
    let monday = at("2027-01-04T00:00+01").as_second();
    for text in [
        "Mon-Fri 08:00-18:00",
        "monday to friday, 8am to 6pm",
        "Mo–Fr 8:00 – 18:00",
        "weekdays 0800-1800",
        "Mon,Tues,Weds,Thurs,Fri 8-18",
        "Mon..Fri: 08.00-12.00, noon-6 p.m.",
        "08:00:00-18:00:00 MON-FRI",
        "Mon-Fri 07:00-17:00 UTC",
        "Mon-Fri 02:00-12:00 America/New_York",
    ] {
        for hour in 0..7 * 24 {
            let now = Timestamp::from_second(monday + hour * 3600).unwrap();
            let left = if hour < 5 * 24 && (8..18).contains(&(hour % 24)) {
                18 - hour % 24
            } else {
                0
            };
            assert_eq!(
                closes(&[text], now).unwrap().as_second() - now.as_second(),
                left * 3600,
                "{text} {hour}"
            );
        }
    }
    for text in [
        "",
        "UTC",
        "Mon 8",
        "9-5",
        "9:00-5:00",
        "1-5pm",
        "2pm-5",
        "6pm-11",
        "8-8",
        "25:00-26:00",
        "8:60-9",
        "Mon 8-12, Tue 9-13",
    ] {
        assert!(text.parse::<Hours>().is_err(), "{text}");
    }
}

#[test]
fn hours_past_midnight_belong_to_the_day_they_start() {
    let saturday_morning = at("2027-01-09T06:00+01");
    assert_eq!(
        closes(&["Fri 22:00-06:00"], at("2027-01-08T22:00+01")),
        Some(saturday_morning)
    );
    assert_eq!(
        closes(&["Fri 22:00-06:00"], at("2027-01-09T05:59:59.9+01")),
        Some(saturday_morning)
    );
    assert_eq!(
        closes(&["Fri 22:00-06:00"], at("2027-01-08T05:00+01")),
        Some(at("2027-01-08T05:00+01"))
    );
    assert_eq!(
        closes(&["Sun 22:00-06:00"], at("2027-01-11T01:00+01")),
        Some(at("2027-01-11T06:00+01"))
    );
}

#[test]
fn entries_that_touch_are_one_stretch() {
    let friday = at("2027-01-08T23:00+01");
    assert_eq!(
        closes(&["Fri-Sun", "Mon 00:00-06:00"], friday),
        Some(at("2027-01-11T06:00+01"))
    );
    assert_eq!(closes(&["weekdays", "weekends 00:00-24:00"], friday), None);
}

#[test]
fn hours_follow_the_wall_clock_through_daylight_saving() {
    // On 28 March 2027 Berlin's clocks go from 02:00 to 03:00, and on 31 October from 03:00 to 02:00.
    for (hours, now, end) in [
        ("22:00-06:00", "2027-03-27T23:00+01", "2027-03-28T06:00+02"),
        ("22:00-06:00", "2027-10-30T23:00+02", "2027-10-31T06:00+01"),
        ("22:00-02:30", "2027-03-27T23:00+01", "2027-03-28T03:00+02"),
        ("02:30-04:00", "2027-03-28T03:00+02", "2027-03-28T04:00+02"),
        ("22:00-02:30", "2027-10-30T23:00+02", "2027-10-31T02:30+02"),
        ("22:00-02:30", "2027-10-31T02:10+01", "2027-10-31T02:30+01"),
        ("22:00-03:00", "2027-10-30T23:00+02", "2027-10-31T03:00+01"),
        (
            "02:30-04:00",
            "2027-10-31T02:59:59.5+02",
            "2027-10-31T02:00+01",
        ),
    ] {
        assert_eq!(
            closes(&[hours], at(now)),
            Some(at(end)),
            "{hours} from {now}"
        );
    }
}
