//! The daemon's end of a keeper, up to the launch.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as StdStream;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rbac_common::bus::link::frame;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::protocol::{JobMarkers, Launch, SetUp};
use crate::process::subprocess::{self, Subprocess};
use crate::process::{Process, ProcessKey, procfs};
use crate::sync::lock;

const TIMEOUT: Duration = Duration::from_secs(10);
/// The longest wait for a command to exit before the next spare keeper is started.
const HEAD_START: Duration = Duration::from_millis(20);
/// When two commands start within this time, the next spare keeper is started at once.
const IN_SUCCESSION: Duration = Duration::from_millis(12);

/// A keeper with no job yet. It exits when this is dropped.
pub struct Keeper {
    pub subprocess: Subprocess,
    pub key: ProcessKey,
    pub channel: Channel,
    /// The caller's end of the link to the keeper.
    pub caller_link: OwnedFd,
}

pub struct Channel(UnixStream);

impl Keeper {
    fn start() -> io::Result<Self> {
        let (channel, keeper_stdin) = StdStream::pair()?;
        let (caller_link, keeper_stdout) = StdStream::pair()?;
        let stdout = OwnedFd::from(keeper_stdout).into();
        let subprocess = Subprocess::start(&["--keeper"], keeper_stdin.into(), stdout)?;
        let pid = subprocess.process.pid;
        let started = procfs::stat(pid)?.started;
        channel.set_nonblocking(true)?;
        Ok(Self {
            subprocess,
            key: ProcessKey { pid, started },
            channel: Channel(UnixStream::from_std(channel)?),
            caller_link: caller_link.into(),
        })
    }
}

impl Channel {
    pub async fn set_up(&mut self, set_up: &SetUp) -> io::Result<JobMarkers> {
        let markers = subprocess::exchange::<Result<JobMarkers, String>>(&mut self.0, set_up);
        let markers = tokio::time::timeout(TIMEOUT, markers).await??;
        markers.map_err(io::Error::other)
    }

    pub async fn launch(mut self, launch: &Launch) -> io::Result<()> {
        tokio::time::timeout(TIMEOUT, self.0.write_all(&frame(launch)?)).await?
    }
}

/// One keeper started ahead, so that a command does not wait for its exec.
#[derive(Default)]
pub struct Spare {
    keeper: Mutex<Option<Keeper>>,
    last_used: Mutex<Option<Instant>>,
}

impl Spare {
    pub fn take(&self) -> io::Result<Keeper> {
        let spare = lock(&self.keeper).take();
        let spare = spare.filter(|keeper| !keeper.subprocess.process.exits_within(Duration::ZERO));
        spare.map_or_else(Keeper::start, Ok)
    }

    /// Starts the next spare keeper. Doing so at once would take a core from the command that has
    /// just started. So this waits briefly for that command to exit, unless commands are coming so
    /// fast that the next one would find no spare.
    pub fn refill_after(&'static self, taken: Process) {
        let last_used = lock(&self.last_used).replace(Instant::now());
        let is_urgent = last_used.is_some_and(|then| then.elapsed() < IN_SUCCESSION);
        tokio::spawn(async move {
            if !is_urgent {
                let _ = tokio::time::timeout(HEAD_START, taken.exited()).await;
            }
            tokio::task::spawn_blocking(|| self.refill());
        });
    }

    /// If this fails, so will the next [`Spare::take`], which reports it.
    pub fn refill(&self) {
        if lock(&self.keeper).is_none() {
            let keeper = Keeper::start().ok();
            *lock(&self.keeper) = keeper;
        }
    }
}
