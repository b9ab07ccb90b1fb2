//! The client's side of a running job.
//!
//! The command is a child of its keeper, not of this process, so the caller's shell cannot wait for
//! it or signal it. This process acts as its proxy: it forwards signals to the keeper, stops when
//! the command stops, and exits with the command's status.
//!
//! Pipes and files are passed to the command as descriptors, so their data does not come through
//! here. A terminal is different: a command with other rights must not share the caller's, so it
//! gets a new pty, and [`relay`] copies between the two.

mod relay;

use std::io;
use std::os::fd::AsFd;

use nix::sys::signal::{SigSet, Signal, killpg, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::getpgrp;
use rbac_common::bus::link::{FromKeeper, LARGE, Link, ToKeeper};
use rbac_common::bus::{Error, Kind};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::stdio::{stderr, stdin, stdout};

use crate::failure::cannot;
use relay::Relay;

const FORWARDED: [Signal; 10] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGTSTP,
    Signal::SIGCONT,
    Signal::SIGWINCH,
];
const INTERRUPTED: u8 = 128 + Signal::SIGINT as u8;
/// How often to call tcgetpgrp(3) while in the background. A shell's `fg` sends no signal to a job
/// that is already running, so there is no event to wait for.
const FOREGROUND_CHECK_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 200_000_000,
};

/// How the command ended.
pub struct Exit {
    /// The exit code, or 128+N after signal N.
    pub status: u8,
    /// rbacd ended the command, for instance because its role was revoked.
    pub ended: bool,
    /// We got SIGHUP, or the terminal hung up, before the command ended.
    pub hung_up: bool,
    interrupt: Option<Interrupt>,
}

/// How a Ctrl-C reached the command.
#[derive(Clone, Copy)]
enum Interrupt {
    /// The terminal sent SIGINT to our process group, and we forwarded it.
    Forwarded,
    /// The terminal was in raw mode, so the key went to the job's pty as a byte. The rest of our
    /// process group has had no SIGINT.
    Typed,
}

impl Exit {
    /// If Ctrl-C ended the command, kills this process with SIGINT too. A shell reports 130 either
    /// way, but it abandons a loop or script only when its child really died of the signal.
    pub fn pass_on_interrupt(&self) {
        if let (Some(interrupt), INTERRUPTED) = (self.interrupt, self.status) {
            // If the signal does not kill us, we still exit with 130.
            let _ = match interrupt {
                Interrupt::Forwarded => raise(Signal::SIGINT),
                Interrupt::Typed => killpg(getpgrp(), Signal::SIGINT),
            };
            let _ = SigSet::from(Signal::SIGINT).thread_unblock();
        }
    }
}

struct Proxy {
    keeper: Link,
    signals: SignalFd,
    forwarded: SigSet,
    relay: Option<Relay>,
    hung_up: bool,
    interrupt: Option<Interrupt>,
}

/// Hands our standard streams to the keeper, and acts as the command's proxy until it ends.
pub fn attend(keeper: Link) -> Result<Exit, Error> {
    let mut proxy = Proxy::start(keeper).map_err(cannot("start the command"))?;
    loop {
        let message = proxy.next_message().map_err(cannot("follow the command"))?;
        match message {
            FromKeeper::Stopped { wants_terminal } => {
                proxy
                    .handle_stop(wants_terminal)
                    .map_err(cannot("follow the command"))?;
            }
            FromKeeper::Exited { status, ended } => {
                let typed = proxy
                    .relay
                    .as_ref()
                    .filter(|relay| relay.read_interrupt_key);
                return Ok(Exit {
                    status,
                    ended,
                    hung_up: proxy.hung_up,
                    interrupt: typed.map(|_| Interrupt::Typed).or(proxy.interrupt),
                });
            }
            FromKeeper::Failed {
                status: 127,
                message,
            } => return Err(Error::new(Kind::NotFound, message)),
            FromKeeper::Failed {
                status: 126,
                message,
            } => return Err(Error::new(Kind::Refused, message)),
            FromKeeper::Failed { message, .. } => return Err(Error::fault(message)),
        }
    }
}

/// Leaves out signals that were set to `SIG_IGN` when we started, as nohup does with SIGHUP.
fn signals_to_forward() -> SigSet {
    let is_not_ignored = |signal: &Signal| !crate::system::is_ignored(*signal);
    FORWARDED.into_iter().filter(is_not_ignored).collect()
}

impl Proxy {
    fn start(keeper: Link) -> io::Result<Self> {
        let forwarded = signals_to_forward();
        forwarded.thread_block()?;
        let signals =
            SignalFd::with_flags(&forwarded, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        let mut streams = vec![stdin(), stdout(), stderr()];
        let (relay, pty) = Relay::open()?.unzip();
        if let (Some(relay), Some(pty)) = (&relay, &pty) {
            for stream in streams
                .iter_mut()
                .filter(|stream| relay.is_same_terminal(**stream))
            {
                *stream = pty.as_fd();
            }
            streams.push(pty.as_fd());
        }
        let foreground = relay.as_ref().is_some_and(Relay::is_raw);
        // If this fails the keeper has exited, and its `Failed` message is waiting to be read.
        let _ = keeper.send_with(&ToKeeper::Start { foreground }, &streams);
        Ok(Self {
            keeper,
            signals,
            forwarded,
            relay,
            hung_up: false,
            interrupt: None,
        })
    }

    /// Relays signals and the terminal until the keeper sends a message.
    fn next_message(&mut self) -> io::Result<FromKeeper> {
        loop {
            let mut poll_fds = vec![
                PollFd::new(&self.keeper, PollFlags::IN),
                PollFd::new(&self.signals, PollFlags::IN),
            ];
            poll_fds.extend(self.relay.iter().flat_map(Relay::poll_fds));
            let waits = self
                .relay
                .as_ref()
                .is_some_and(Relay::is_waiting_for_foreground);
            rustix::io::retry_on_intr(|| {
                poll(&mut poll_fds, waits.then_some(&FOREGROUND_CHECK_INTERVAL))
            })?;
            let events: Vec<PollFlags> = poll_fds.iter().map(PollFd::revents).collect();

            while let Some(signal) = self.signals.read_signal()? {
                let is_from_terminal = signal.ssi_code == nix::libc::SI_KERNEL;
                let signal = Signal::try_from(signal.ssi_signo.cast_signed())?;
                if signal == Signal::SIGINT && is_from_terminal {
                    self.interrupt = Some(Interrupt::Forwarded);
                }
                self.handle_signal(signal);
            }
            if let (Some(relay), [_, _, terminal, ..]) = (&mut self.relay, events.as_slice())
                && relay.copy_ready_data(*terminal).is_err()
            {
                if self.forwarded.contains(Signal::SIGHUP) {
                    self.handle_signal(Signal::SIGHUP);
                }
                self.relay = None;
            }
            if events.first().is_some_and(|keeper| !keeper.is_empty()) {
                return self.keeper.receive(LARGE).map_err(|_| {
                    io::Error::other("its keeper is gone; see `journalctl -u rbacd`")
                });
            }
        }
    }

    fn handle_signal(&mut self, signal: Signal) {
        match (&mut self.relay, signal) {
            (Some(relay), Signal::SIGWINCH) => return relay.copy_window_size(),
            (Some(relay), Signal::SIGCONT) => relay.resume(),
            _ => self.hung_up |= signal == Signal::SIGHUP,
        }
        self.send(&ToKeeper::Signal(signal as i32));
    }

    /// Ignores errors: if the keeper has exited, the next `receive` reports that.
    fn send(&self, message: &ToKeeper) {
        let _ = self.keeper.send(message);
    }

    /// The command has stopped. `wants_terminal` means by SIGTTIN or SIGTTOU.
    fn handle_stop(&mut self, wants_terminal: bool) -> io::Result<()> {
        if wants_terminal {
            if self
                .relay
                .as_mut()
                .is_some_and(|relay| relay.enter_raw_mode().is_err())
            {
                // Our process group is orphaned, so no shell will bring it to the foreground.
                // Closing the pty makes the command's read or write fail instead of waiting.
                self.relay = None;
            }
            self.send(&ToKeeper::Foreground);
            return Ok(());
        }
        // A Ctrl-Z that went to the job's pty has not yet stopped the rest of our process group.
        match self.relay.as_mut().map(Relay::leave_raw_mode) {
            Some(true) => killpg(getpgrp(), Signal::SIGTSTP)?,
            _ => raise(Signal::SIGTSTP)?,
        }
        let stop = SigSet::from(Signal::SIGTSTP);
        if self.forwarded.contains(Signal::SIGTSTP) {
            stop.thread_unblock()?;
            stop.thread_block()?;
        }
        // The kernel discards SIGTSTP for an orphaned process group, and then no SIGCONT follows.
        // So continue the command now, whether or not we really stopped.
        self.handle_signal(Signal::SIGCONT);
        Ok(())
    }
}
