//! The services behind the NSS source `systemd`, such as systemd-homed.
//!
//! nss-systemd asks every socket in /run/systemd/userdb and skips those that do not answer, so it
//! reports a stopped service's users as "not found". We connect to the sockets ourselves.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

const SOCKETS: &str = "/run/systemd/userdb";
const HOMED: &str = "io.systemd.Home";
/// systemd-homed keeps a `NAME.identity` file here for each of its users.
const HOMED_RECORDS: &str = "/var/lib/systemd/home";
/// Services whose absence is no outage.
const IGNORED: [&str; 5] = [
    // systemd-userdbd's three sockets only relay what nss-systemd can read by itself.
    "io.systemd.Multiplexer",
    "io.systemd.NameServiceSwitch",
    "io.systemd.DropIn",
    // This is pid 1.
    "io.systemd.DynamicUser",
    // systemd-machined exits when it is idle.
    "io.systemd.Machine",
];

/// The names of the services that hold users or groups and have a socket, sorted. The socket of a
/// service that has stopped usually stays behind.
pub fn services() -> Vec<String> {
    let entries = fs::read_dir(SOCKETS).into_iter().flatten().flatten();
    let mut names: Vec<String> = entries
        .filter(|entry| fs::metadata(entry.path()).is_ok_and(|file| file.file_type().is_socket()))
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| !IGNORED.contains(&name.as_str()) && (name != HOMED || homed_has_users()))
        .collect();
    names.sort_unstable();
    names
}

pub fn socket_path(service: &str) -> PathBuf {
    Path::new(SOCKETS).join(service)
}

/// Whether the service's socket is gone, or nothing listens on it.
pub fn is_down(service: &str) -> bool {
    UnixStream::connect(socket_path(service)).is_err_and(|error| {
        matches!(
            error.kind(),
            ErrorKind::ConnectionRefused | ErrorKind::NotFound
        )
    })
}

/// Some distributions start systemd-homed by default. Turning off an unused one is no outage.
fn homed_has_users() -> bool {
    match fs::read_dir(HOMED_RECORDS) {
        Ok(records) => records.flatten().any(|record| {
            record
                .path()
                .extension()
                .is_some_and(|suffix| suffix == "identity")
        }),
        Err(error) => error.kind() != ErrorKind::NotFound,
    }
}
