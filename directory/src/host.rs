//! The host's name and time zone.

use jiff::tz::TimeZone;
use rbac_common::engine::Host;

/// As they are now: jiff would remember the zone for minutes, and would follow a caller's `TZ`.
pub fn this_host() -> Host {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let zone = std::fs::read("/etc/localtime").ok();
    let zone = zone.and_then(|data| TimeZone::tzif("local time", &data).ok());
    Host {
        name: name.trim_end().to_owned(),
        // As the C library has it.
        zone: zone.unwrap_or(TimeZone::UTC),
    }
}
