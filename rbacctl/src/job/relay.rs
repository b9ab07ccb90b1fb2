//! Copying between the caller's terminal and the job's pty.
//!
//! In a pipeline or in the background the terminal is not ours alone, so we neither read it nor
//! change its modes until the command uses its pty and is stopped by SIGTTIN or SIGTTOU.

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
/// How many chunks to copy after the command has stopped or ended. It is more than a pty can hold,
/// but finite, because a process that the command left behind may go on writing.
const MAX_FINAL_CHUNKS: usize = 64;

pub struct Relay {
    terminal: File,
    master: OwnedFd,
    /// Held open so that the master reports no `POLLHUP` when the job closes its own descriptors.
    _slave: OwnedFd,
    /// Other programs use the terminal too, as in a pipeline, so `OPOST` stays on there.
    shared: bool,
    wants_input: bool,
    /// The terminal's own modes, while it is raw.
    saved_modes: Option<Termios>,
    /// Read from the terminal, and not yet written to the pty.
    pending_input: Vec<u8>,
    /// The last keys typed held a Ctrl-C, which only the job got.
    pub read_interrupt_key: bool,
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
    /// Returns the relay and the pty's slave side, or `None` if the caller has no terminal.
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
            _slave: pty.try_clone()?,
            shared: true,
            wants_input: false,
            saved_modes: None,
            pending_input: Vec::new(),
            read_interrupt_key: false,
        };
        relay.shared = !(relay.is_same_terminal(stdin())
            && relay.is_same_terminal(stdout())
            && relay.in_foreground());
        relay.copy_window_size();
        if relay.shared {
            relay.copy_modes()?;
        } else {
            relay.enter_raw_mode()?;
        }
        Ok(Some((relay, pty)))
    }

    /// Whether `stream` is the terminal that we relay.
    pub fn is_same_terminal(&self, stream: BorrowedFd<'_>) -> bool {
        let device = |fd| fstat(fd).ok().map(|stat| stat.st_rdev);
        // tcgetsid(3) succeeds only on our controlling terminal, whose device number differs when
        // it is opened as /dev/tty.
        isatty(stream)
            && (tcgetsid(stream).is_ok() || device(stream) == device(self.terminal.as_fd()))
    }

    fn in_foreground(&self) -> bool {
        tcgetpgrp(&self.terminal).map_or(true, |group| group == getpgrp())
    }

    pub fn is_raw(&self) -> bool {
        self.saved_modes.is_some()
    }

    pub fn is_waiting_for_foreground(&self) -> bool {
        self.wants_input && !self.is_raw()
    }

    /// Ignores errors: if the terminal has no window size, the pty needs none.
    pub fn copy_window_size(&self) {
        let _ = tcgetwinsize(&self.terminal).and_then(|size| tcsetwinsize(&self.master, size));
    }

    fn copy_modes(&self) -> io::Result<()> {
        let mut modes = tcgetattr(&self.terminal)?;
        if self.shared {
            modes.output_modes.remove(OutputModes::OPOST);
        }
        Ok(tcsetattr(&self.master, OptionalActions::Now, &modes)?)
    }

    /// Starts passing on what is typed. In the background, tcdrain(3) stops us with SIGTTOU.
    pub fn enter_raw_mode(&mut self) -> io::Result<()> {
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
        self.saved_modes = Some(saved);
        Ok(())
    }

    /// Copies the remaining output and restores the terminal's modes. Returns whether it was raw.
    pub fn leave_raw_mode(&mut self) -> bool {
        for _ in 0..MAX_FINAL_CHUNKS {
            if !self.copy_output().unwrap_or(false) {
                break;
            }
        }
        let restore = |saved| tcsetattr(&self.terminal, OptionalActions::Drain, &saved);
        self.saved_modes.take().map(restore).is_some()
    }

    /// Called after SIGCONT, and regularly while we wait to be brought to the foreground.
    pub fn resume(&mut self) {
        self.copy_window_size();
        if !self.in_foreground() {
            // The shell has taken the terminal back and set its own modes: ours are out of date.
            self.saved_modes = None;
        } else if self.wants_input {
            // A terminal that has gone is noticed by `copy_ready_data`.
            let _ = self.enter_raw_mode();
        }
    }

    /// What to poll: first the terminal, then the pty's master.
    pub fn poll_fds(&self) -> [PollFd<'_>; 2] {
        let (mut terminal, mut master) = (PollFlags::empty(), PollFlags::IN);
        terminal.set(
            PollFlags::IN,
            self.is_raw() && self.pending_input.is_empty(),
        );
        master.set(PollFlags::OUT, !self.pending_input.is_empty());
        [
            PollFd::new(&self.terminal, terminal),
            PollFd::new(&self.master, master),
        ]
    }

    /// Copies what is ready, given the terminal's events. Fails when the terminal has hung up.
    pub fn copy_ready_data(&mut self, events: PollFlags) -> io::Result<()> {
        if events.intersects(PollFlags::HUP | PollFlags::ERR) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        if self.is_waiting_for_foreground() {
            self.resume();
        } else if events.contains(PollFlags::IN) && self.is_raw() {
            let mut chunk = [0; CHUNK];
            match read(&self.terminal, &mut chunk) {
                Ok(count) => {
                    self.pending_input.extend(chunk.iter().take(count));
                    self.read_interrupt_key = self.saved_modes.as_ref().is_some_and(|modes| {
                        let interrupt = modes.special_codes[SpecialCodeIndex::VINTR];
                        self.pending_input.contains(&interrupt)
                    });
                }
                Err(Errno::AGAIN | Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        if !self.pending_input.is_empty() {
            let written = write(&self.master, &self.pending_input).unwrap_or(0);
            self.pending_input.drain(..written);
        }
        self.copy_output().map(drop)
    }

    /// Copies one chunk of the job's output to the terminal. Returns whether there was any.
    fn copy_output(&mut self) -> io::Result<bool> {
        let mut chunk = [0; CHUNK];
        let count = read(&self.master, &mut chunk).unwrap_or(0);
        self.terminal
            .write_all(chunk.get(..count).unwrap_or_default())?;
        Ok(count > 0)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.leave_raw_mode();
    }
}
