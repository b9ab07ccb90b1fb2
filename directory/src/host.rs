//! The host's name, time zone and /usr merge.

use std::fs;
use std::sync::LazyLock;

use jiff::tz::TimeZone;
use rbac_common::engine::Host;

/// Reads the host's name and time zone afresh. jiff's own look-up would cache the zone for minutes,
/// and would follow a caller's `TZ`.
pub fn this_host() -> Host {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let zone = fs::read("/etc/localtime").ok();
    let zone = zone.and_then(|data| TimeZone::tzif("local time", &data).ok());
    Host {
        name: name.trim_end().to_owned(),
        // The C library also falls back to UTC.
        zone: zone.unwrap_or(TimeZone::UTC),
    }
}

/// The other spelling of a path where /bin and /usr/bin, or the two sbins, are one folder.
pub fn usrmerge_alias(path: &str) -> Option<String> {
    static MERGED: LazyLock<Vec<&str>> = LazyLock::new(|| {
        let is_merged = |folder: &&str| {
            fs::canonicalize(folder).ok() == fs::canonicalize(format!("/usr{folder}")).ok()
        };
        ["/bin/", "/sbin/"].into_iter().filter(is_merged).collect()
    });
    let short = path.strip_prefix("/usr").unwrap_or(path);
    let other = if short == path {
        format!("/usr{path}")
    } else {
        short.to_owned()
    };
    MERGED
        .iter()
        .any(|folder| short.starts_with(folder))
        .then_some(other)
}
