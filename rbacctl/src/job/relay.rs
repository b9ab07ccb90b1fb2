//! Copying between the caller's terminal and the job's pty.
//!
//! In a pipeline or in the background the terminal is not ours alone, so we neither read it nor
//! change its modes until the command itself reaches for its pty.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::fstat;
use rustix::io::{Errno, ioctl_fionbio, read, write};
use rustix::process::getpgrp;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::stdio::{stderr, stdin, stdout};
use rustix::termios::{
    OptionalActions, OutputModes, SpecialCodeIndex, Termios, isatty, tcgetattr, tcgetpgrp,
    tcgetsid, tcgetwinsize, tcsetattr, tcsetwinsize,
};

const CHUNK: usize = 8192;
/// More than a pty holds, and yet an end to it if something left behind keeps writing.
const LAST_CHUNKS: usize = 64;

pub struct Relay {
    terminal: File,
    master: OwnedFd,
    /// Keeps the master from hanging up while the job happens to have its side closed.
    _pty: OwnedFd,
    /// The terminal goes on translating newlines, for the rest of a pipeline.
    shared: bool,
    wants_input: bool,
    /// The terminal's own modes, while it is raw.
    saved: Option<Termios>,
    typed: Vec<u8>,
    /// The last keys typed held a Ctrl-C, which only the job got.
    pub took_interrupt: bool,
}

fn callers_terminal() -> Option<File> {
    let controlling = File::options().read(true).write(true).open("/dev/tty");
    controlling.ok().or_else(|| {
        let stream = [stdin(), stdout(), stderr()]
            .into_iter()
            .find(|fd| isatty(fd))?;
        stream.try_clone_to_owned().ok().map(File::from)
    })
}

impl Relay {
    /// Gives the job's side of the pty too; `None` if the caller has no terminal.
    pub fn open() -> io::Result<Option<(Self, OwnedFd)>> {
        let Some(terminal) = callers_terminal() else {
            return Ok(None);
        };
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = openpt(flags)?;
        unlockpt(&master)?;
        ioctl_fionbio(&master, true)?;
        let pty = ioctl_tiocgptpeer(&master, flags)?;
        let mut relay = Self {
            terminal,
            master,
            _pty: pty.try_clone()?,
            shared: true,
            wants_input: false,
            saved: None,
            typed: Vec::new(),
            took_interrupt: false,
        };
        relay.shared =
            !(relay.is_terminal(stdin()) && relay.is_terminal(stdout()) && relay.in_foreground());
        relay.copy_size();
        if relay.shared {
            relay.copy_modes()?;
        } else {
            relay.take_input()?;
        }
        Ok(Some((relay, pty)))
    }

    /// Whether `stream` is the terminal that we relay.
    pub fn is_terminal(&self, stream: BorrowedFd<'_>) -> bool {
        let device = |fd| fstat(fd).ok().map(|stat| stat.st_rdev);
        // Only one's controlling terminal tells its session.
        isatty(stream)
            && (tcgetsid(stream).is_ok() || device(stream) == device(self.terminal.as_fd()))
    }

    fn in_foreground(&self) -> bool {
        tcgetpgrp(&self.terminal).map_or(true, |group| group == getpgrp())
    }

    pub fn is_raw(&self) -> bool {
        self.saved.is_some()
    }

    pub fn awaits_foreground(&self) -> bool {
        self.wants_input && !self.is_raw()
    }

    /// A terminal with no size leaves the pty with none.
    pub fn copy_size(&self) {
        let _ = tcgetwinsize(&self.terminal).and_then(|size| tcsetwinsize(&self.master, size));
    }

    fn copy_modes(&self) -> io::Result<()> {
        let mut modes = tcgetattr(&self.terminal)?;
        if self.shared {
            modes.output_modes.remove(OutputModes::OPOST);
        }
        Ok(tcsetattr(&self.master, OptionalActions::Now, &modes)?)
    }

    /// Starts passing on what is typed. In the background this stops us, as it would any program.
    pub fn take_input(&mut self) -> io::Result<()> {
        if self.is_raw() {
            return Ok(());
        }
        rustix::io::retry_on_intr(|| rustix::termios::tcdrain(&self.terminal))?;
        if !std::mem::replace(&mut self.wants_input, true) {
            self.copy_modes()?;
        }
        let saved = tcgetattr(&self.terminal)?;
        let mut raw = saved.clone();
        raw.make_raw();
        if self.shared {
            raw.output_modes = saved.output_modes;
        }
        tcsetattr(&self.terminal, OptionalActions::Now, &raw)?;
        self.saved = Some(saved);
        Ok(())
    }

    /// Shows what is left to show and gives the terminal its modes back. Says whether it was raw.
    pub fn pause(&mut self) -> bool {
        for _ in 0..LAST_CHUNKS {
            if !self.show().unwrap_or(false) {
                break;
            }
        }
        let restore = |saved| tcsetattr(&self.terminal, OptionalActions::Drain, &saved);
        self.saved.take().map(restore).is_some()
    }

    /// After we were stopped, or brought to the foreground.
    pub fn resume(&mut self) {
        self.copy_size();
        if !self.in_foreground() {
            // The shell has taken the terminal, and set its modes, behind our back.
            self.saved = None;
        } else if self.wants_input {
            // A terminal that has gone is noticed by `pump`.
            let _ = self.take_input();
        }
    }

    /// The terminal, then the pty.
    pub fn watched(&self) -> [PollFd<'_>; 2] {
        let (mut terminal, mut master) = (PollFlags::empty(), PollFlags::IN);
        terminal.set(PollFlags::IN, self.is_raw() && self.typed.is_empty());
        master.set(PollFlags::OUT, !self.typed.is_empty());
        [
            PollFd::new(&self.terminal, terminal),
            PollFd::new(&self.master, master),
        ]
    }

    /// Copies what is ready, given the terminal's events. Fails when the terminal has hung up.
    pub fn pump(&mut self, events: PollFlags) -> io::Result<()> {
        if events.intersects(PollFlags::HUP | PollFlags::ERR) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        if self.awaits_foreground() {
            self.resume();
        } else if events.contains(PollFlags::IN) && self.is_raw() {
            let mut chunk = [0; CHUNK];
            match read(&self.terminal, &mut chunk) {
                Ok(count) => {
                    self.typed.extend(chunk.iter().take(count));
                    self.took_interrupt = self.saved.as_ref().is_some_and(|modes| {
                        let interrupt = modes.special_codes[SpecialCodeIndex::VINTR];
                        self.typed.contains(&interrupt)
                    });
                }
                Err(Errno::AGAIN | Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        if !self.typed.is_empty() {
            let written = write(&self.master, &self.typed).unwrap_or(0);
            self.typed.drain(..written);
        }
        self.show().map(drop)
    }

    /// Shows one chunk of the job's output, and says whether there was any.
    fn show(&mut self) -> io::Result<bool> {
        let mut chunk = [0; CHUNK];
        let count = read(&self.master, &mut chunk).unwrap_or(0);
        self.terminal
            .write_all(chunk.get(..count).unwrap_or_default())?;
        Ok(count > 0)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.pause();
    }
}
