//! Who is calling: the uid and the process that the bus attests, found once for each connection.
//!
//! A caller that the bus no longer knows has no credentials, never root's. Where the bus gives a
//! pid and no pidfd, the process must be older than the connection: a connection can outlive the
//! process that made it, and a younger one has only inherited the number.

use std::collections::HashMap;
use std::time::Instant;

use jiff::Timestamp;
use rbac_common::bus::Kind;
use rbac_common::engine::{SessionId, Uid};
use rbac_directory::{Failure, Person};
use tokio::sync::mpsc::Sender;
use zbus::Connection;
use zbus::fdo::ConnectionCredentials;

use super::{Signal, ask_bus};
use crate::audit::Actor;
use crate::daemon::{Daemon, lock};
use crate::denial::Denial;
use crate::limits::{Allowance, Cost};
use crate::process::{Process, Seen, facts};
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
    last_id: u64,
    allowances: HashMap<u32, Allowance>,
}

impl Peers {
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

    pub fn charge(&mut self, uid: u32, cost: Cost) -> Result<(), Denial> {
        if uid == 0 {
            return Ok(());
        }
        let now = Instant::now();
        if self.allowances.len() >= 1024 && !self.allowances.contains_key(&uid) {
            self.allowances
                .retain(|_, allowance| !allowance.is_full(now));
        }
        let allowance = self
            .allowances
            .entry(uid)
            .or_insert_with(|| Allowance::new(now));
        if allowance.spend(cost, now) {
            return Ok(());
        }
        let denial = Denial::limit(
            "rate",
            "too many requests from your user; slow down and try again",
        );
        Err(if allowance.should_report(now) {
            denial
        } else {
            denial.already_logged()
        })
    }
}

fn gone() -> Denial {
    Denial::refused("no-credentials", "the caller has left the bus")
}

fn see(credentials: ConnectionCredentials, arrived: u64) -> std::io::Result<Option<Seen>> {
    let pid = credentials
        .process_id()
        .and_then(|pid| i32::try_from(pid).ok());
    let process = match (credentials.into_process_fd(), pid) {
        (Some(pidfd), _) => Process::from_pidfd(pidfd.into())?,
        (None, Some(pid)) => Process::open(pid)?,
        (None, None) => None,
    };
    let seen = process.map(|process| process.see()).transpose()?.flatten();
    Ok(seen.filter(|seen| seen.birth.started <= arrived))
}

impl Daemon {
    pub(super) fn peer_came(&self, name: &str) {
        let mut peers = lock(&self.peers);
        if name.starts_with(':') && !peers.by_name.contains_key(name) {
            peers.last_id += 1;
            let id = ConnectionId(peers.last_id);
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
        lock(&self.peers).connected.contains(&caller.connection)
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
        let mut state = self.state();
        state.ring_if_due(Timestamp::now());
        // Only root opens sessions, so only root can come to be in one later.
        let is_settled = caller
            .place
            .map_or(caller.uid != 0, |place| state.still_stands(place));
        if known.is_some() && is_settled {
            return Ok(caller);
        }
        caller.place = caller.seen.and_then(|seen| state.locate(caller.uid, &seen));
        caller.is_sessions_user = caller
            .place
            .and_then(|place| state.engine.owner(place.session))
            == Some(Uid(caller.uid));
        // A job's pty shows on the terminal that it was started from.
        if let Some((place, device)) = caller
            .place
            .filter(|place| place.job.is_none())
            .zip(caller.seen.and_then(|seen| seen.terminal))
        {
            state.note_terminal(place.session, device);
        }
        drop(state);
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
        let seen = see(credentials, arrived).map_err(|error| {
            Denial::fault(format!("cannot examine the calling process: {error}"))
        })?;
        Ok(Caller {
            connection,
            uid,
            seen,
            place: None,
            is_sessions_user: false,
        })
    }

    /// The caller for the log and for what they may see. It has a session only if that is their own.
    pub fn actor(&self, caller: &Caller) -> Actor {
        let state = self.state();
        let name = state
            .placement(Uid(caller.uid))
            .map(|placement| placement.identity.name.clone());
        Actor {
            user: name.or_else(|| (caller.uid == 0).then(|| "root".to_owned())),
            uid: Some(caller.uid),
            session: caller.own_session().ok(),
            login_uid: caller.seen.and_then(|seen| seen.login_uid),
        }
    }

    pub async fn look_up_caller(&'static self, caller: &Caller) -> Result<Person, Failure> {
        let name = self.actor(caller).name();
        self.look_up(Uid(caller.uid), &name, || self.is_connected(caller))
            .await
    }
}
