//! Writing to stdout and stderr, with sudo's prefix.

use std::io::{self, IsTerminal, Write};

use rbac_common::bus::Error;
use rbac_common::text::printable_lines;

/// sudo has this one exit code for every failure of its own.
pub const FAILURE: u8 = 1;

pub fn print(text: &str) -> Result<u8, Error> {
    match io::stdout().write_all(printable_lines(text).as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::fault(format!("cannot write the output: {error}")))
        }
        _ => Ok(0),
    }
}

pub fn to_stderr(line: &str) {
    // If stderr cannot be written, there is nowhere to report that.
    let _ = io::stderr().write_all((printable_lines(line) + "\n").as_bytes());
}

pub fn warn(message: &str) {
    let name = std::env::args_os().next().unwrap_or_default();
    let is_ours = |known: &&str| std::path::Path::new(&name).ends_with(known);
    // `rbacctl edit` runs this program under its own name.
    let name = ["sudoedit", "rbacctl"]
        .into_iter()
        .find(is_ours)
        .unwrap_or("sudo");
    to_stderr(&format!("{name}: {message}"));
}

/// Prints the error, and gives the exit code. Only a person at a terminal gets more than sudo says.
pub fn report(error: &Error) -> u8 {
    if !error.message.starts_with("Sorry, ") {
        warn(&error.message);
    } else {
        to_stderr(&error.message);
        if io::stderr().is_terminal() {
            warn("`sudo -ll` shows your roles and the commands that they list");
        }
    }
    FAILURE
}
