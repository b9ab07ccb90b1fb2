//! One structured line to authpriv for each event.
//!
//! Every line has `event`, `user`, `uid`, `session`, `role` and `rule`, in that order, with `-`
//! where there is none. A thread does the writing, so a stalled log stalls no login; if its queue
//! overflows, the next line says how many were lost.

use std::fmt::{Display, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use rbac_common::engine::SessionId;
use rbac_common::text::log_value;
use syslog::{Facility, Formatter3164, Logger, LoggerBackend};

const QUEUE_BYTES: usize = 16 << 20;
/// A longer value is cut, so that a line stays one datagram.
const VALUE_CHARS: usize = 4096;

static QUEUED_BYTES: AtomicUsize = AtomicUsize::new(0);
static LOST: AtomicUsize = AtomicUsize::new(0);
static QUEUE: LazyLock<Sender<Line>> = LazyLock::new(|| {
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
        text: format!("event={event}"),
        level: Level::Notice,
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
        let mut value = value.to_string();
        if let Some((end, _)) = value.char_indices().nth(VALUE_CHARS) {
            let cut = value.split_off(end).len();
            let _ = write!(value, "... ({cut} more bytes)");
        }
        let _ = write!(self.text, " {key}={}", log_value(&value));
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
        match self.text.starts_with("event=refuse ") {
            true => QUEUE_BYTES / 2,
            false => QUEUE_BYTES,
        }
    }

    fn queue(mut self, level: Level) {
        self.level = level;
        if QUEUED_BYTES.load(Ordering::Relaxed) > self.room() {
            LOST.fetch_add(1, Ordering::Relaxed);
            return;
        }
        QUEUED_BYTES.fetch_add(self.text.len(), Ordering::Relaxed);
        if let Err(unsent) = QUEUE.send(self) {
            QUEUED_BYTES.fetch_sub(unsent.0.text.len(), Ordering::Relaxed);
            to_stderr(&unsent.0);
        }
    }
}

/// Gives the queue a moment to empty before the daemon exits.
pub fn flush() {
    let began = Instant::now();
    while QUEUED_BYTES.load(Ordering::Relaxed) > 0 && began.elapsed() < Duration::from_secs(2) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

type Syslog = Logger<LoggerBackend, Formatter3164>;

fn write_all(lines: Receiver<Line>) {
    let mut syslog = None;
    for next in lines {
        write(&mut syslog, &next);
        QUEUED_BYTES.fetch_sub(next.text.len(), Ordering::Relaxed);
        let lost = LOST.swap(0, Ordering::Relaxed);
        if lost > 0 {
            let report = line("lost", &Actor::default(), None, None).with("lines", lost);
            write(
                &mut syslog,
                &Line {
                    level: Level::Error,
                    ..report
                },
            );
        }
    }
}

fn write(syslog: &mut Option<Syslog>, line: &Line) {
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

fn to_stderr(line: &Line) {
    use std::io::Write;
    // There is nowhere else to turn.
    let _ = writeln!(std::io::stderr(), "{}", line.text);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_has_its_fixed_fields_and_stays_one_line() {
        let text = line("refuse", &Actor::root(), Some("a\n rule=x"), None).text;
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
            .with("v", "é".repeat(5000))
            .text;
        assert!(text.ends_with("é... (1808 more bytes)\""), "{text}");
    }
}
