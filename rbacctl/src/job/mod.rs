//! Standing in for a role process: the shell that started us sees our status, stops and signals.
//!
//! Pipes and files go to the process as they are, so no data passes through here. Only a terminal
//! is relayed, through a pty of the job's own, since a process with other rights must not share
//! the caller's.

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
/// `fg` sends no signal to a job that is running, so one that wants the terminal has to look.
const LOOK_AGAIN: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 200_000_000,
};

pub struct Exit {
    pub status: u8,
    /// rbacd ended it.
    pub ended: bool,
    /// Our terminal or our login went away first.
    pub hung_up: bool,
    interrupt: Option<Interrupt>,
}

/// How a Ctrl-C reached the command.
#[derive(Clone, Copy)]
enum Interrupt {
    /// Through us, as a signal.
    Forwarded,
    /// Through its pty, so that the rest of our process group has yet to get it.
    Typed,
}

impl Exit {
    /// Dies of the Ctrl-C that ended the command. A shell shows 130 either way, but only this
    /// makes it give up the loop or script that we are part of.
    pub fn pass_on_interrupt(&self) {
        if let (Some(interrupt), INTERRUPTED) = (self.interrupt, self.status) {
            // If we live on, our status says the same.
            let _ = match interrupt {
                Interrupt::Forwarded => raise(Signal::SIGINT),
                Interrupt::Typed => killpg(getpgrp(), Signal::SIGINT),
            };
            let _ = SigSet::from(Signal::SIGINT).thread_unblock();
        }
    }
}

struct Attendant {
    keeper: Link,
    signals: SignalFd,
    forwarded: SigSet,
    relay: Option<Relay>,
    hung_up: bool,
    interrupt: Option<Interrupt>,
}

pub fn attend(keeper: Link) -> Result<Exit, Error> {
    let mut attendant = Attendant::start(keeper).map_err(cannot("start the command"))?;
    loop {
        let message = attendant
            .next_message()
            .map_err(cannot("follow the command"))?;
        match message {
            FromKeeper::Stopped { wants_terminal } => {
                attendant
                    .stopped(wants_terminal)
                    .map_err(cannot("follow the command"))?;
            }
            FromKeeper::Exited { status, ended } => {
                let typed = attendant
                    .relay
                    .as_ref()
                    .filter(|relay| relay.took_interrupt);
                return Ok(Exit {
                    status,
                    ended,
                    hung_up: attendant.hung_up,
                    interrupt: typed.map(|_| Interrupt::Typed).or(attendant.interrupt),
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

/// A signal that we were started ignoring, as under nohup, is not ours to pass on.
fn signals_to_forward() -> SigSet {
    let heeded = |signal: &Signal| !crate::system::is_ignored(*signal);
    FORWARDED.into_iter().filter(heeded).collect()
}

impl Attendant {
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
                .filter(|stream| relay.is_terminal(**stream))
            {
                *stream = pty.as_fd();
            }
            streams.push(pty.as_fd());
        }
        let foreground = relay.as_ref().is_some_and(Relay::is_raw);
        // If the keeper has given up, it has left us a message that says why.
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

    /// Relays signals and the terminal until the keeper speaks.
    fn next_message(&mut self) -> io::Result<FromKeeper> {
        loop {
            let mut watched = vec![
                PollFd::new(&self.keeper, PollFlags::IN),
                PollFd::new(&self.signals, PollFlags::IN),
            ];
            watched.extend(self.relay.iter().flat_map(Relay::watched));
            let waits = self.relay.as_ref().is_some_and(Relay::awaits_foreground);
            rustix::io::retry_on_intr(|| poll(&mut watched, waits.then_some(&LOOK_AGAIN)))?;
            let events: Vec<PollFlags> = watched.iter().map(PollFd::revents).collect();

            while let Some(signal) = self.signals.read_signal()? {
                let is_from_terminal = signal.ssi_code == nix::libc::SI_KERNEL;
                let signal = Signal::try_from(signal.ssi_signo.cast_signed())?;
                if signal == Signal::SIGINT && is_from_terminal {
                    self.interrupt = Some(Interrupt::Forwarded);
                }
                self.signalled(signal);
            }
            if let (Some(relay), [_, _, terminal, ..]) = (&mut self.relay, events.as_slice())
                && relay.pump(*terminal).is_err()
            {
                if self.forwarded.contains(Signal::SIGHUP) {
                    self.signalled(Signal::SIGHUP);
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

    fn signalled(&mut self, signal: Signal) {
        match (&mut self.relay, signal) {
            (Some(relay), Signal::SIGWINCH) => return relay.copy_size(),
            (Some(relay), Signal::SIGCONT) => relay.resume(),
            _ => self.hung_up |= signal == Signal::SIGHUP,
        }
        self.tell(&ToKeeper::Signal(signal as i32));
    }

    /// A keeper that has gone is noticed when we next listen.
    fn tell(&self, message: &ToKeeper) {
        let _ = self.keeper.send(message);
    }

    fn stopped(&mut self, wants_terminal: bool) -> io::Result<()> {
        if wants_terminal {
            if self
                .relay
                .as_mut()
                .is_some_and(|relay| relay.take_input().is_err())
            {
                // We can never have the terminal. With its pty gone, the command is told so.
                self.relay = None;
            }
            self.tell(&ToKeeper::Foreground);
            return Ok(());
        }
        // A Ctrl-Z that went to the job's pty has not yet stopped the rest of our process group.
        match self.relay.as_mut().map(Relay::pause) {
            Some(true) => killpg(getpgrp(), Signal::SIGTSTP)?,
            _ => raise(Signal::SIGTSTP)?,
        }
        let stop = SigSet::from(Signal::SIGTSTP);
        if self.forwarded.contains(Signal::SIGTSTP) {
            stop.thread_unblock()?;
            stop.thread_block()?;
        }
        // With no shell to resume us we were not stopped, and no SIGCONT will come.
        self.signalled(Signal::SIGCONT);
        Ok(())
    }
}
