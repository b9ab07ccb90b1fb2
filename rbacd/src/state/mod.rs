//! Sessions, activations and jobs: the engine's rules, tied to real processes.
//!
//! Nothing here waits. A change that grants is saved first and undone if that fails; a change that
//! ends something cannot fail. Work that takes time is handed on as a [`Chore`], and reports back.

mod activation;
mod alarms;
mod clock;
mod ending;
mod locating;
mod logins;
pub mod records;
mod reports;
pub mod requests;
mod users;
pub mod verdicts;

use std::collections::{BTreeMap, HashMap, VecDeque};

use jiff::Timestamp;
use rbac_common::engine::{Engine, Refusal, SessionId, Uid};
use tokio::sync::mpsc::UnboundedSender;

pub use activation::Wish;
pub use locating::Place;
pub use logins::{Login, NewLogin};

use crate::audit;
use crate::chores::Chore;
use crate::denial::Denial;
use crate::process::AuditId;
use crate::process::terminal::Notice;
use crate::service::ConnectionId;
use crate::store::{Counter, Store};
use alarms::Alarms;
use locating::Index;
use records::Session;
use requests::Request;
use users::User;

pub struct State {
    pub engine: Engine,
    pub sessions: BTreeMap<SessionId, Session>,
    /// Why the policy in force is not the one on disk.
    pub policy_problem: Option<String>,
    /// Everyone who has a session.
    users: HashMap<Uid, User>,
    index: Index,
    requests: BTreeMap<ConnectionId, Request>,
    /// Why the last few jobs were ended, for their callers to ask.
    ended_jobs: VecDeque<(AuditId, Uid, String)>,
    alarms: Alarms,
    /// When the host booted, by the wall clock as we last read it.
    booted: Timestamp,
    store: Store,
    session_ids: Counter,
    request_ids: Counter,
    chores: UnboundedSender<Chore>,
}

impl State {
    pub fn new(
        engine: Engine,
        store: Store,
        booted: Timestamp,
        chores: UnboundedSender<Chore>,
    ) -> Self {
        Self {
            engine,
            sessions: BTreeMap::new(),
            policy_problem: None,
            users: HashMap::new(),
            index: Index::default(),
            requests: BTreeMap::new(),
            ended_jobs: VecDeque::new(),
            alarms: Alarms::default(),
            booted,
            session_ids: store.counter("session-ids"),
            request_ids: store.counter("request-ids"),
            store,
            chores,
        }
    }

    pub fn session(&self, id: SessionId) -> Result<&Session, Denial> {
        self.sessions
            .get(&id)
            .ok_or_else(|| Refusal::NoSession.into())
    }

    fn session_mut(&mut self, id: SessionId) -> Result<&mut Session, Denial> {
        self.sessions
            .get_mut(&id)
            .ok_or_else(|| Refusal::NoSession.into())
    }

    pub fn sessions_of(&self, uid: Uid) -> impl Iterator<Item = &Session> {
        self.engine
            .sessions_of(uid)
            .filter_map(|id| self.sessions.get(&id))
    }

    /// The receiver lives as long as the daemon.
    fn hand_on(&self, chore: Chore) {
        let _ = self.chores.send(chore);
    }

    /// Saves a change that the caller undoes if this fails.
    fn save(&mut self, id: SessionId) -> Result<(), Denial> {
        let session = self.sessions.get(&id).ok_or(Refusal::NoSession)?;
        self.store.save(id.0, session).map_err(Denial::unsaved)
    }

    /// Saves a change that stands either way.
    fn save_anyway(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get(&id)
            && let Err(error) = self.store.save_urgently(id.0, session)
        {
            audit::fault(format!("cannot save session {id}: {error}"));
        }
    }

    /// Has a line written to each terminal of a session.
    fn tell(&self, session: &Session, text: &str) {
        self.hand_on(Chore::Tell(Notice {
            uid: session.uid().0,
            login_uid: session.login_uid,
            leader: session.leader,
            terminals: session.terminals.clone(),
            text: text.to_owned(),
        }));
    }
}
