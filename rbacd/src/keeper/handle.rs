//! The daemon's end of a keeper, up to the launch.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as StdStream;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rbac_common::bus::link::frame;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::orders::{Claim, Claimed, Launch};
use crate::daemon::lock;
use crate::offshoot::{self, Offshoot};
use crate::process::{Birth, Process, facts};

const PATIENCE: Duration = Duration::from_secs(10);
const HEAD_START: Duration = Duration::from_millis(20);
const IN_SUCCESSION: Duration = Duration::from_millis(12);

/// A keeper with no job yet. It exits when this is dropped.
pub struct Keeper {
    pub offshoot: Offshoot,
    pub birth: Birth,
    pub orders: Orders,
    /// The caller's end of the link to the keeper.
    pub caller_link: OwnedFd,
}

pub struct Orders(UnixStream);

impl Keeper {
    fn start() -> io::Result<Self> {
        let (orders, keepers_orders) = StdStream::pair()?;
        let (caller_link, keepers_link) = StdStream::pair()?;
        let stdout = OwnedFd::from(keepers_link).into();
        let offshoot = Offshoot::start(&["--keeper"], keepers_orders.into(), stdout)?;
        let pid = offshoot.process.pid;
        let started = facts::stat(pid)?.started;
        orders.set_nonblocking(true)?;
        Ok(Self {
            offshoot,
            birth: Birth { pid, started },
            orders: Orders(UnixStream::from_std(orders)?),
            caller_link: caller_link.into(),
        })
    }
}

impl Orders {
    pub async fn claim(&mut self, claim: &Claim) -> io::Result<Claimed> {
        let claimed = offshoot::exchange::<Result<Claimed, String>>(&mut self.0, claim);
        let claimed = tokio::time::timeout(PATIENCE, claimed).await??;
        claimed.map_err(io::Error::other)
    }

    pub async fn launch(mut self, launch: &Launch) -> io::Result<()> {
        tokio::time::timeout(PATIENCE, self.0.write_all(&frame(launch)?)).await?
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
        let spare = spare.filter(|keeper| !keeper.offshoot.process.exits_within(Duration::ZERO));
        spare.map_or_else(Keeper::start, Ok)
    }

    /// An exec beside the command that took the last one would slow that down. So it waits,
    /// unless commands come in such quick succession that the next would have to wait for it.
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
