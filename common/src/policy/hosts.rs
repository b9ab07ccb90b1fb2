//! Host name patterns, which let one policy serve a fleet.

use crate::permission::argument_matches;
use crate::spelling::Invalid;

pub(super) fn parse_pattern(text: &str) -> Result<String, Invalid> {
    if text.is_empty()
        || !text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.*".contains(c))
    {
        return Err(Invalid::new(format!(
            "`{text}` is not a host name; use letters, digits, `-`, `_`, `.` and the wildcard `*`"
        )));
    }
    Ok(text.to_owned())
}

/// Whether `pattern` matches `host`, ignoring case. A pattern without a dot is compared with the
/// part of `host` before its first dot.
pub fn host_matches(pattern: &str, host: &str) -> bool {
    let host = match host.split_once('.') {
        Some((short, _)) if !pattern.contains('.') => short,
        _ => host,
    };
    argument_matches(
        &pattern.to_ascii_lowercase(),
        host.to_ascii_lowercase().as_bytes(),
    )
}
