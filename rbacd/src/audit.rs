//! One structured line to authpriv for each event.
//!
//! Every line has `event`, `user`, `uid`, `session`, `role` and `rule`, in that order, with `-`
//! where there is none. A thread does the writing, so a stalled log stalls no login; if its queue
//! overflows, the next line says how many were lost.
//!
//! A log daemon drops the end of a long message without a word, so a line is kept short enough
//! here. Its fields are in order of importance, and each takes the room that it needs, short of a
//! reserve for every later field. So no value can push another field out of the line.

use std::fmt::{Display, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use rbac_common::engine::SessionId;
use rbac_common::text::log_value;
use syslog::{Facility, Formatter3164, Logger, LoggerBackend};

const QUEUE_BYTES: usize = 16 << 20;
/// By default rsyslog keeps 8,096 bytes of a message. The rest is for the headers that we and a
/// forwarding log daemon put in front.
const MAX_LINE_BYTES: usize = 7680;
/// A longer value is cut even if the line has room for it.
const MAX_VALUE_CHARS: usize = 4096;
/// The room that a value is sure of, however long the values before it are.
const RESERVED_VALUE_BYTES: usize = 256;
/// The field that is written last. The caller chooses it freely, and it says the least.
const LAST_KEY: &str = "directory";

static QUEUED_BYTES: AtomicUsize = AtomicUsize::new(0);
static LOST: AtomicUsize = AtomicUsize::new(0);
static QUEUE: LazyLock<Sender<Message>> = LazyLock::new(|| {
    let (queue, lines) = channel();
    // Without the thread, sending fails and lines go to stderr.
    let _ = std::thread::Builder::new()
        .name("audit".into())
        .spawn(|| write_all(lines));
    queue
});

/// Whom a line is about.
#[derive(Clone, Debug, Default)]
pub struct Actor {
    pub user: Option<String>,
    pub uid: Option<u32>,
    pub session: Option<SessionId>,
    /// The person who logged in, where su or sudo has made that someone else.
    pub login_uid: Option<u32>,
}

impl Actor {
    pub fn root() -> Self {
        Self {
            user: Some("root".into()),
            uid: Some(0),
            ..Self::default()
        }
    }

    /// For messages to other people.
    pub fn name(&self) -> String {
        let by_uid = || format!("uid {}", self.uid.unwrap_or_default());
        self.user.clone().unwrap_or_else(by_uid)
    }
}

#[must_use = "a line is written by `notice`, `warning` or `error`"]
pub struct Line {
    event: String,
    fields: Vec<Field>,
}

struct Field {
    key: String,
    value: String,
}

/// A finished line on its way to syslog.
struct Message {
    text: String,
    level: Level,
}

#[derive(Clone, Copy)]
enum Level {
    Notice,
    Warning,
    Error,
}

pub fn line(event: &str, actor: &Actor, role: Option<&str>, rule: Option<&str>) -> Line {
    let line = Line {
        event: event.to_owned(),
        fields: Vec::new(),
    };
    line.or_dash("user", actor.user.as_ref())
        .or_dash("uid", actor.uid)
        .or_dash("session", actor.session)
        .or_dash("role", role)
        .or_dash("rule", rule)
        .maybe(
            "login_uid",
            actor.login_uid.filter(|uid| Some(*uid) != actor.uid),
        )
}

/// Something went wrong that is no one's doing.
pub fn fault(message: impl Display) {
    line("fault", &Actor::default(), None, None)
        .with("message", message)
        .error();
}

impl Line {
    pub fn with(mut self, key: &str, value: impl Display) -> Self {
        self.fields.push(Field {
            key: key.to_owned(),
            value: value.to_string(),
        });
        self
    }

    pub fn maybe(self, key: &str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self,
        }
    }

    fn or_dash(self, key: &str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self.with(key, "-"),
        }
    }

    pub fn notice(self) {
        self.queue(Level::Notice);
    }

    pub fn warning(self) {
        self.queue(Level::Warning);
    }

    pub fn error(self) {
        self.queue(Level::Error);
    }

    /// Anyone can cause refusals, so they must not crowd out the record of what was granted.
    fn room(&self) -> usize {
        match self.event == "refuse" {
            true => QUEUE_BYTES / 2,
            false => QUEUE_BYTES,
        }
    }

    /// The line as it is written, of at most [`MAX_LINE_BYTES`].
    fn into_text(mut self) -> String {
        self.fields.sort_by_key(|field| field.key == LAST_KEY);
        let reserves: Vec<usize> = self.fields.iter().map(Field::reserve).collect();
        let mut reserved: usize = reserves.iter().sum();
        let mut text = format!("event={}", self.event);
        for (field, reserve) in self.fields.iter().zip(reserves) {
            reserved -= reserve;
            // Writing to a String cannot fail.
            let _ = write!(text, " {}=", field.key);
            let room = MAX_LINE_BYTES.saturating_sub(text.len() + reserved);
            text.push_str(&escape_within(&field.value, room));
        }
        text
    }

    fn queue(self, level: Level) {
        if QUEUED_BYTES.load(Ordering::Relaxed) > self.room() {
            LOST.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let text = self.into_text();
        QUEUED_BYTES.fetch_add(text.len(), Ordering::Relaxed);
        if let Err(unsent) = QUEUE.send(Message { text, level }) {
            QUEUED_BYTES.fetch_sub(unsent.0.text.len(), Ordering::Relaxed);
            to_stderr(&unsent.0);
        }
    }
}

impl Field {
    /// The bytes to keep free for this field, with its space, key and `=`.
    fn reserve(&self) -> usize {
        let value = match self.value.len() < RESERVED_VALUE_BYTES {
            true => log_value(&self.value).len().min(RESERVED_VALUE_BYTES),
            false => RESERVED_VALUE_BYTES,
        };
        self.key.len() + 2 + value
    }
}

/// `value` escaped for the log, in at most `room` bytes. One that has to be cut says so at its end.
fn escape_within(value: &str, room: usize) -> String {
    if value.chars().nth(MAX_VALUE_CHARS).is_none() {
        let whole = log_value(value);
        if whole.len() <= room {
            return whole.into_owned();
        }
    }
    let cut_at = |end: usize| {
        let (kept, rest) = value.split_at_checked(end).unwrap_or(("", value));
        log_value(&format!("{kept}... ({} more bytes)", rest.len())).into_owned()
    };
    // Cutting before escaping keeps every escape sequence, and the closing quote, whole.
    let ends = value.char_indices().map(|(end, _)| end);
    let ends: Vec<usize> = ends.take(MAX_VALUE_CHARS + 1).collect();
    let fitting = ends.partition_point(|end| cut_at(*end).len() <= room);
    cut_at(ends.get(fitting.saturating_sub(1)).copied().unwrap_or(0))
}

/// Gives the queue a moment to empty before the daemon exits.
pub fn flush() {
    let began = Instant::now();
    while QUEUED_BYTES.load(Ordering::Relaxed) > 0 && began.elapsed() < Duration::from_secs(2) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

type Syslog = Logger<LoggerBackend, Formatter3164>;

fn write_all(lines: Receiver<Message>) {
    let mut syslog = None;
    for next in lines {
        write(&mut syslog, &next);
        QUEUED_BYTES.fetch_sub(next.text.len(), Ordering::Relaxed);
        let lost = LOST.swap(0, Ordering::Relaxed);
        if lost > 0 {
            let report = line("lost", &Actor::default(), None, None).with("lines", lost);
            let (text, level) = (report.into_text(), Level::Error);
            write(&mut syslog, &Message { text, level });
        }
    }
}

fn write(syslog: &mut Option<Syslog>, line: &Message) {
    let send = |syslog: &mut Syslog| match line.level {
        Level::Notice => syslog.notice(&line.text).is_ok(),
        Level::Warning => syslog.warning(&line.text).is_ok(),
        Level::Error => syslog.err(&line.text).is_ok(),
    };
    if syslog.as_mut().is_some_and(send) {
        return;
    }
    // The log daemon may have been restarted.
    let format = Formatter3164 {
        facility: Facility::LOG_AUTHPRIV,
        hostname: None,
        process: "rbacd".into(),
        pid: std::process::id(),
    };
    *syslog = syslog::unix(format).ok();
    if !syslog.as_mut().is_some_and(send) {
        to_stderr(line);
    }
}

fn to_stderr(line: &Message) {
    use std::io::Write;
    // There is nowhere else to turn.
    let _ = writeln!(std::io::stderr(), "{}", line.text);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_has_its_fixed_fields_and_stays_one_line() {
        let text = line("refuse", &Actor::root(), Some("a\n rule=x"), None).into_text();
        assert_eq!(
            text,
            r#"event=refuse user=root uid=0 session=- role="a\n rule\u{3d}x" rule=-"#
        );
    }

    #[test]
    fn refusals_leave_room_in_the_queue_for_other_lines() {
        let room = |event| line(event, &Actor::root(), None, None).room();
        assert!(room("refuse") < room("activate"));
    }

    #[test]
    fn a_long_value_is_cut_and_says_so() {
        let text = line("x", &Actor::default(), None, None)
            .with("v", "a".repeat(5000))
            .into_text();
        assert!(text.ends_with("a... (904 more bytes)\""), "{text}");
    }

    #[test]
    fn a_long_directory_gives_way_to_the_command() {
        let command = "c".repeat(MAX_VALUE_CHARS);
        let text = line("command", &Actor::root(), None, None)
            .with("directory", "=".repeat(1500))
            .with("command", &command)
            .into_text();
        assert!(text.len() <= MAX_LINE_BYTES);
        assert!(text.contains(&format!(" command={command} directory=\"\\u{{3d}}")));
        assert!(text.ends_with(" more bytes)\""), "{text}");
    }

    #[test]
    fn every_field_survives_whatever_the_others_hold() {
        for filler in ["a", "=", "é", "\u{202e}", "\\", "🙂"] {
            for length in [0, 40, 255, 256, 1300, 4096, 4097, 20_000] {
                let long = filler.repeat(length);
                let text = line("x", &Actor::root(), Some(&long), Some(&long))
                    .with("directory", &long)
                    .with("reason", &long)
                    .with("command", &long)
                    .with("job", 7)
                    .into_text();
                assert!(text.len() <= MAX_LINE_BYTES, "{length} of {filler}");
                assert_eq!(text.matches('=').count(), 10, "{text}");
                assert_eq!(text.matches('"').count() % 2, 0, "{text}");
                assert!(text.contains(" job=7 directory="), "{text}");
            }
        }
    }
}
