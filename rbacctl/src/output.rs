//! Results go to stdout and notices to stderr. Control characters in untrusted text are escaped
//! first.

use std::io::{self, IsTerminal, Write};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::bus::Error;
use rbac_common::text::{printable, printable_json, printable_lines};
use serde::Serialize;

use crate::failure::cannot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    pub fn new(json: bool) -> Self {
        if json { Self::Json } else { Self::Text }
    }

    /// Prints `result` as JSON, or the text made for it.
    pub fn show<T: Serialize>(
        self,
        result: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<(), Error> {
        match self {
            Self::Json => json(result),
            Self::Text => print(&text(result)),
        }
    }
}

/// Prints text that is already safe for a terminal. EPIPE, as from `rbacctl … | head`, is not an
/// error.
pub fn print(text: &str) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    match stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush())
    {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(cannot("write the result")(error))
        }
        _ => Ok(()),
    }
}

pub fn json(result: &impl Serialize) -> Result<(), Error> {
    let json = serde_json::to_string_pretty(result).map_err(cannot("write JSON"))?;
    print(&printable_json(&(json + "\n")))
}

/// Applies [`printable_json`] to what serde_json writes. serde_json writes whole characters, so
/// each piece is valid UTF-8.
pub struct JsonWriter<W>(pub W);

impl<W: Write> Write for JsonWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = printable_json(str::from_utf8(bytes).map_err(io::Error::other)?);
        self.0.write_all(piece.as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Reports a failure on stderr, and with `--json` on stdout too.
pub fn error(error: &Error, format: Format) {
    notice(&error.message);
    if format == Format::Json {
        let kind = error.kind.name().rsplit('.').next();
        // If this cannot be printed, the exit code still reports the failure.
        let _ = json(&serde_json::json!({ "error": kind, "message": error.message }));
    }
}

pub fn notice(text: &str) {
    let line = format!("rbacctl: {}\n", printable_lines(text.trim_end()));
    // If stderr cannot be written, there is nowhere to report that.
    let _ = io::stderr().write_all(line.as_bytes());
}

#[derive(Clone, Copy)]
pub enum Style {
    Bold = 1,
    Red = 31,
    Green = 32,
}

/// `text` for stdout: styled on a terminal, unless `NO_COLOR` is set.
pub fn styled(style: Style, text: &str) -> String {
    let is_set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let is_dumb = is_set("TERM").is_none_or(|term| term == "dumb");
    if is_set("NO_COLOR").is_some() || is_dumb || !io::stdout().is_terminal() {
        return text.to_owned();
    }
    format!("\x1b[{}m{text}\x1b[0m", style as u8)
}

/// Aligned columns under a heading. Cells are made printable.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let clean = |row: [String; N]| row.map(|cell| printable(&cell).into_owned());
    let rows: Vec<_> = rows.into_iter().map(clean).collect();
    let mut widths = heading.map(str::len);
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = (*width).max(cell.chars().count());
        }
    }
    let line = |row: &[String; N]| {
        let padded = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()));
        padded.collect::<String>().trim_end().to_owned()
    };
    let heading = styled(Style::Bold, &line(&heading.map(str::to_owned)));
    let lines = [heading].into_iter().chain(rows.iter().map(line));
    lines.map(|line| line + "\n").collect()
}

/// A time from the daemon, in the reader's zone.
pub fn local_time(rfc3339: &str) -> String {
    rfc3339
        .parse::<Timestamp>()
        .map_or(rfc3339.to_owned(), |time| {
            let time = time.to_zoned_datetime(TimeZone::system());
            time.strftime("%Y-%m-%d %H:%M:%S").to_string()
        })
}

/// `a, b`, or `none`.
pub fn list(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let items: Vec<_> = items
        .into_iter()
        .map(|item| printable(item.as_ref()).into_owned())
        .collect();
    if items.is_empty() {
        "none".to_owned()
    } else {
        items.join(", ")
    }
}
