//! Who is calling: the uid and the process that the bus or the kernel attests, found once for each
//! connection.
//!
//! A caller that has gone has no credentials, never root's. Where we get a pid and no pidfd, the
//! process must be older than the connection: a connection can outlive the process that made it,
//! and a younger one has only inherited the number.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use jiff::Timestamp;
use nix::sys::socket::{getsockopt, sockopt};
use rbac_common::bus::Kind;
use rbac_common::engine::{SessionId, Uid};
use rbac_directory::{Failure, Person};
use tokio::sync::mpsc::Sender;
use zbus::Connection;
use zbus::fdo::ConnectionCredentials;

use super::direct::Line;
use super::{Signal, ask_bus};
use crate::audit::Actor;
use crate::daemon::{Daemon, lock};
use crate::denial::Denial;
use crate::limits::Cost;
use crate::process::{Process, Seen, facts, hanging};
use crate::state::Place;

pub const NO_SESSION: &str = "this process is in no RBAC session: its login is over, or began without \
    pam_rbac or while rbacd was down; log in again";

/// Unlike a connection's name, this is not used again when the bus restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub connection: ConnectionId,
    pub uid: u32,
    /// `None` if the process that connected is gone.
    pub seen: Option<Seen>,
    pub place: Option<Place>,
    /// False in a `run_as` command, which may ask about its caller's session but not act for it.
    is_sessions_user: bool,
}

impl Caller {
    /// One who is in no session yet. `arrived` is when they connected, in clock ticks since boot.
    async fn new(
        connection: ConnectionId,
        uid: u32,
        process: io::Result<Option<Process>>,
        arrived: u64,
    ) -> Result<(Self, Duration), Denial> {
        let see = move || process?.map_or(Ok(None), |process| process.see());
        let (seen, work) = inspect(see).await?;
        let caller = Self {
            connection,
            uid,
            seen: seen.filter(|seen| seen.birth.started <= arrived),
            place: None,
            is_sessions_user: false,
        };
        Ok((caller, work))
    }

    /// Finds the caller's session, and says how much processor time that took.
    async fn locate(&mut self, daemon: &Daemon) -> Result<Duration, Denial> {
        let (place, work) = daemon.locate(self.uid, self.seen).await?;
        let mut state = daemon.state();
        self.place = place;
        let owner = place.and_then(|place| state.engine.owner(place.session));
        self.is_sessions_user = owner == Some(Uid(self.uid));
        // A job's pty shows on the terminal that it was started from.
        let login = self.place.filter(|place| place.job.is_none());
        if let Some((place, device)) = login.zip(self.seen.and_then(|seen| seen.terminal)) {
            state.note_terminal(place.session, device);
        }
        Ok(work)
    }

    /// The session that answers for the caller's permissions.
    pub fn session(&self) -> Result<SessionId, Denial> {
        let place = self
            .place
            .ok_or_else(|| Denial::new(Kind::NoSession, "no-session", NO_SESSION))?;
        Ok(place.session)
    }

    /// The session that the caller may act for.
    pub fn own_session(&self) -> Result<SessionId, Denial> {
        let session = self.session()?;
        if !self.is_sessions_user {
            return Err(Denial::refused(
                "run-as",
                "a command that runs as another user cannot act for the session",
            ));
        }
        Ok(session)
    }

    pub fn require_root(&self, what: &str) -> Result<(), Denial> {
        match self.uid {
            0 => Ok(()),
            _ => Err(Denial::refused(
                "root-only",
                format!("only root may {what}"),
            )),
        }
    }
}

struct Peer {
    id: ConnectionId,
    /// Clock ticks since boot.
    arrived: u64,
    caller: Option<Caller>,
}

#[derive(Default)]
pub struct Peers {
    bus: Option<(Connection, Sender<Signal>)>,
    by_name: HashMap<String, Peer>,
    connected: std::collections::HashSet<ConnectionId>,
    lines: HashMap<ConnectionId, Weak<Line>>,
    last_id: u64,
}

impl Peers {
    fn next_id(&mut self) -> ConnectionId {
        self.last_id += 1;
        ConnectionId(self.last_id)
    }

    pub(super) fn connect(&mut self, bus: Connection, signals: Sender<Signal>) {
        self.bus = Some((bus, signals));
    }

    /// A signal is a hint to ask again, so one that cannot be sent is dropped.
    pub fn emit(&self, signal: Signal) {
        let _ = self
            .bus
            .as_ref()
            .map(|(_, signals)| signals.try_send(signal));
    }
}

/// Reads in /proc on another thread, and also says how much processor time that took.
pub async fn inspect<T: Send + 'static>(
    read: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<(T, Duration), Denial> {
    let timed = || {
        let began = facts::thread_time();
        Ok((read()?, facts::thread_time().saturating_sub(began)))
    };
    let result = hanging::read(timed).await;
    result.map_err(|error| Denial::fault(format!("cannot examine the process: {error}")))
}

fn gone() -> Denial {
    Denial::refused("no-credentials", "the caller has gone")
}

fn process_of(credentials: ConnectionCredentials) -> io::Result<Option<Process>> {
    let pid = credentials
        .process_id()
        .and_then(|pid| i32::try_from(pid).ok());
    match (credentials.into_process_fd(), pid) {
        (Some(pidfd), _) => Process::from_pidfd(pidfd.into()),
        (None, Some(pid)) => Process::open(pid),
        (None, None) => Ok(None),
    }
}

fn process_on(line: &Line) -> io::Result<Option<Process>> {
    match getsockopt(line, sockopt::PeerPidfd) {
        Ok(pidfd) => Ok(Process::attested(line.pid, pidfd)),
        // Before Linux 6.5.
        Err(nix::Error::ENOPROTOOPT) => Process::open(line.pid),
        // It has been reaped.
        Err(nix::Error::EINVAL | nix::Error::ESRCH) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

impl Daemon {
    /// The place of a process that acts as `uid`, and the processor time taken to find it.
    pub async fn locate(
        &self,
        uid: u32,
        seen: Option<Seen>,
    ) -> Result<(Option<Place>, Duration), Denial> {
        let Some(seen) = seen else {
            return Ok((None, Duration::ZERO));
        };
        let needs_lineage = self.state().needs_lineage(uid, &seen);
        let (lineage, work) = match needs_lineage {
            true => inspect(move || Ok(seen.lineage())).await?,
            false => Default::default(),
        };
        Ok((self.state().locate(uid, &seen, &lineage), work))
    }

    pub(super) fn peer_came(&self, name: &str) {
        let mut peers = lock(&self.peers);
        if name.starts_with(':') && !peers.by_name.contains_key(name) {
            let id = peers.next_id();
            peers.connected.insert(id);
            peers.by_name.insert(
                name.to_owned(),
                Peer {
                    id,
                    arrived: facts::ticks_since_boot(),
                    caller: None,
                },
            );
        }
    }

    pub(super) fn peer_went(&self, name: &str) {
        let mut peers = lock(&self.peers);
        let Some(peer) = peers.by_name.remove(name) else {
            return;
        };
        peers.connected.remove(&peer.id);
        drop(peers);
        if peer.caller.is_some() {
            self.state().withdraw(peer.id, Timestamp::now());
            self.changed.notify_waiters();
        }
    }

    pub(super) fn lose_peers(&self) {
        lock(&self.peers).bus = None;
        let names: Vec<String> = lock(&self.peers).by_name.keys().cloned().collect();
        names.iter().for_each(|name| self.peer_went(name));
    }

    pub fn is_connected(&self, caller: &Caller) -> bool {
        let peers = lock(&self.peers);
        let line = peers.lines.get(&caller.connection).and_then(Weak::upgrade);
        line.is_some_and(|line| line.is_open()) || peers.connected.contains(&caller.connection)
    }

    /// After any wait, before granting anything: a caller who gave up would never use it.
    pub fn check_connected(&self, caller: &Caller) -> Result<(), Denial> {
        self.is_connected(caller).then_some(()).ok_or_else(gone)
    }

    /// Who has the connection with this unique name.
    pub async fn identify(&self, name: &str) -> Result<Caller, Denial> {
        let known = lock(&self.peers)
            .by_name
            .get(name)
            .and_then(|peer| peer.caller);
        let mut caller = match known {
            Some(caller) => caller,
            None => self.meet(name).await?,
        };
        self.catch_up();
        // Only root opens sessions, so only root can come to be in one later.
        let is_settled = caller
            .place
            .map_or(caller.uid != 0, |place| self.state().still_stands(place));
        if known.is_some() && is_settled {
            return Ok(caller);
        }
        caller.locate(self).await?;
        if let Some(peer) = lock(&self.peers).by_name.get_mut(name) {
            peer.caller = Some(caller);
        }
        Ok(caller)
    }

    async fn meet(&self, name: &str) -> Result<Caller, Denial> {
        let bus = lock(&self.peers)
            .bus
            .as_ref()
            .map(|(bus, _)| bus.clone())
            .ok_or_else(gone)?;
        let reply = ask_bus(&bus, "GetConnectionCredentials", &name)
            .await
            .map_err(|_| gone())?;
        let credentials: ConnectionCredentials =
            reply.body().deserialize().map_err(Denial::fault)?;
        let uid = credentials.unix_user_id().ok_or_else(gone)?;
        // The bus announces a connection before it passes on anything from it.
        let peer = lock(&self.peers)
            .by_name
            .get(name)
            .map(|peer| (peer.id, peer.arrived));
        let (connection, arrived) = peer.ok_or_else(gone)?;
        let caller = Caller::new(connection, uid, process_of(credentials), arrived).await;
        Ok(caller
            .map_err(|denial| denial.about(self.actor_with(uid)))?
            .0)
    }

    /// Who is at the other end of a connection to our own socket. Connecting there is cheap and
    /// finding this out is not, so it comes out of their allowance.
    pub(super) async fn identify_line(
        &self,
        line: &Arc<Line>,
        arrived: u64,
    ) -> Result<Caller, Denial> {
        let met = self.meet_on(line, arrived).await;
        let cost = met.as_ref().map_or(Cost::Call, |met| Cost::Work(met.1));
        lock(&self.allowances).spend(line.uid, cost);
        self.catch_up();
        Ok(met.map_err(|d| d.about(self.actor_with(line.uid)))?.0)
    }

    async fn meet_on(&self, line: &Arc<Line>, arrived: u64) -> Result<(Caller, Duration), Denial> {
        if !line.is_open() {
            return Err(gone());
        }
        let connection = {
            let mut peers = lock(&self.peers);
            let id = peers.next_id();
            peers.lines.retain(|_, line| line.strong_count() > 0);
            peers.lines.insert(id, Arc::downgrade(line));
            id
        };
        let (mut caller, seeing) =
            Caller::new(connection, line.uid, process_on(line), arrived).await?;
        let locating = caller.locate(self).await?;
        Ok((caller, seeing + locating))
    }

    pub(super) fn actor_with(&self, uid: u32) -> Actor {
        let state = self.state();
        let placement = state.placement(Uid(uid));
        let name = placement.map(|placement| placement.identity.name.clone());
        Actor {
            user: name.or_else(|| (uid == 0).then(|| "root".to_owned())),
            uid: Some(uid),
            ..Actor::default()
        }
    }

    /// The caller for the log and for what they may see. It has a session only if that is their own.
    pub fn actor(&self, caller: &Caller) -> Actor {
        Actor {
            session: caller.own_session().ok(),
            login_uid: caller.seen.and_then(|seen| seen.login_uid),
            ..self.actor_with(caller.uid)
        }
    }

    pub async fn look_up_caller(&'static self, caller: &Caller) -> Result<Person, Failure> {
        let name = self.actor(caller).name();
        self.look_up(Uid(caller.uid), &name, || self.is_connected(caller))
            .await
    }
}
