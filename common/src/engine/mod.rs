//! The model's rules, applied to sessions. Pure: the clock, the host and what the directory says
//! are passed in, and nothing happens until the caller asks.
//!
//! A change of policy, identity or time never ends an activation by itself, because its processes
//! must end with it. The caller asks for [`Engine::violations`], calls [`Engine::begin_end`], ends
//! the processes, and then calls [`Engine::release`].

mod activation;
mod authorization;
mod conditions;
mod decision;
mod places;
mod reach;
mod refusal;
mod violations;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Weak};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

pub use activation::{Activation, NeededApproval, Terms};
pub use authorization::{Authorized, DefaultRole};
pub use conditions::{Cause, Deadline};
pub use decision::{CommandGrant, Grant, Powers};
pub use refusal::{Blocker, Cited, Refusal, Suspension};

use crate::policy::{Assignee, Policy};
use reach::Reach;

/// A user, as the kernel knows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Uid(pub u32);

/// One session, numbered by the caller in the order of opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u64);

impl fmt::Display for Uid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Which entries of the policy the directory confirmed for a uid. Others are ignored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub uid: Uid,
    pub name: String,
    pub user_entries: Vec<String>,
    pub group_entries: Vec<String>,
}

impl Identity {
    /// Its `[user]` entries.
    pub fn users<'p>(&self, policy: &'p Policy) -> impl Iterator<Item = &'p Assignee> {
        self.user_entries
            .iter()
            .filter_map(|name| policy.user(name))
    }

    /// Its `[group]` entries.
    pub fn groups<'p>(&self, policy: &'p Policy) -> impl Iterator<Item = &'p Assignee> {
        self.group_entries
            .iter()
            .filter_map(|name| policy.group(name))
    }

    fn entries<'p>(&self, policy: &'p Policy) -> impl Iterator<Item = &'p Assignee> {
        self.users(policy).chain(self.groups(policy))
    }
}

/// The machine that the engine decides for.
#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub name: String,
    pub zone: TimeZone,
}

#[derive(Clone, Debug, Default)]
struct User {
    identity: Option<Identity>,
    sessions: BTreeSet<SessionId>,
    /// The roles in whose `queues` the user stands, and until when.
    claims: BTreeMap<String, Timestamp>,
}

#[derive(Clone, Debug)]
struct Session {
    uid: Uid,
    label: String,
    /// Oldest first.
    activations: Vec<Activation>,
}

/// The sessions of one host under one policy.
#[derive(Clone, Debug)]
pub struct Engine {
    policy: Arc<Policy>,
    host: Host,
    users: FxHashMap<Uid, User>,
    sessions: FxHashMap<SessionId, Session>,
    /// Lets all activations of a role share one index, for as long as there is one.
    reaches: FxHashMap<usize, Weak<Reach>>,
    /// For each role with `max_active`: who holds it, and through how many activations.
    holders: FxHashMap<String, BTreeMap<Uid, usize>>,
    /// For each role with `max_members`: the users given it only by groups, in order of arrival,
    /// each with the moment at which the last of those assignments ends.
    queues: FxHashMap<String, Vec<(Uid, Timestamp)>>,
    next_order: u64,
}

impl Engine {
    pub fn new(policy: Arc<Policy>, host: Host) -> Self {
        Self {
            policy,
            host,
            users: FxHashMap::default(),
            sessions: FxHashMap::default(),
            reaches: FxHashMap::default(),
            holders: FxHashMap::default(),
            queues: FxHashMap::default(),
            next_order: 1,
        }
    }

    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// The zone in which the policy's times are read and shown.
    pub fn zone(&self) -> &TimeZone {
        self.policy.settings().time_zone(&self.host.zone)
    }

    /// Decides by `policy` from now on. Identities are kept, though it may have new entries for them.
    pub fn set_policy(&mut self, policy: Arc<Policy>) {
        self.policy = policy;
        self.reaches.clear();
        self.holders.clear();
        let mut sessions = std::mem::take(&mut self.sessions);
        for session in sessions.values_mut() {
            for activation in &mut session.activations {
                if !activation.ending {
                    activation.follow(self.reach(&activation.role));
                }
                self.take_places(session.uid, activation);
            }
        }
        self.sessions = sessions;
        self.update_all_claims();
    }

    fn update_all_claims(&mut self) {
        let mut by_arrival: Vec<_> = self
            .users
            .iter()
            .map(|(uid, user)| (user.sessions.first().copied(), *uid))
            .collect();
        by_arrival.sort_unstable();
        by_arrival
            .into_iter()
            .for_each(|(_, uid)| self.update_claims(uid));
    }

    pub fn set_host(&mut self, host: Host) {
        let moves_dates = host.zone != self.host.zone;
        self.host = host;
        if moves_dates {
            self.update_all_claims();
        }
    }

    /// Records what the directory says about a user, before or after their session is opened.
    pub fn set_identity(&mut self, identity: Identity) {
        let uid = identity.uid;
        self.users.entry(uid).or_default().identity = Some(identity);
        self.update_claims(uid);
    }

    pub fn identity(&self, uid: Uid) -> Option<&Identity> {
        self.users.get(&uid)?.identity.as_ref()
    }

    pub fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.users
            .values()
            .filter_map(|user| user.identity.as_ref())
    }

    /// Opens a session with no active role. `label` is how refusals describe it, such as `pts/1`.
    /// Returns false, and changes nothing, if `id` is in use.
    pub fn open_session(&mut self, id: SessionId, uid: Uid, label: impl Into<String>) -> bool {
        if self.sessions.contains_key(&id) {
            return false;
        }
        self.sessions.insert(
            id,
            Session {
                uid,
                label: label.into(),
                activations: Vec::new(),
            },
        );
        self.users.entry(uid).or_default().sessions.insert(id)
    }

    /// Changes how refusals describe a session.
    pub fn set_label(&mut self, id: SessionId, label: impl Into<String>) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.label = label.into();
        }
    }

    /// Forgets a session, freeing every place that it still has, and its user if it was their last.
    pub fn close_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.remove(&id) else {
            return;
        };
        for activation in &session.activations {
            self.free_places(session.uid, activation);
        }
        if let Some(user) = self.users.get_mut(&session.uid) {
            user.sessions.remove(&id);
        }
        self.forget_if_idle(session.uid);
    }

    /// Forgets a user who has no session, as after a login that failed once they were looked up.
    pub fn forget_if_idle(&mut self, uid: Uid) {
        if let Some(user) = self
            .users
            .get_mut(&uid)
            .filter(|user| user.sessions.is_empty())
        {
            user.identity = None;
            self.update_claims(uid);
            self.users.remove(&uid);
        }
    }

    pub fn owner(&self, session: SessionId) -> Option<Uid> {
        self.sessions.get(&session).map(|session| session.uid)
    }

    pub fn sessions_of(&self, uid: Uid) -> impl Iterator<Item = SessionId> {
        self.users
            .get(&uid)
            .into_iter()
            .flat_map(|user| &user.sessions)
            .copied()
    }

    fn identity_in(&self, session: SessionId) -> Result<&Identity, Refusal> {
        let uid = self.owner(session).ok_or(Refusal::NoSession)?;
        self.identity(uid).ok_or(Refusal::UnknownUser { uid })
    }

    fn reach(&mut self, role: &str) -> Option<Arc<Reach>> {
        let number = self.policy.number(role)?;
        let shared = self.reaches.entry(number).or_default();
        let reach = shared
            .upgrade()
            .unwrap_or_else(|| Arc::new(Reach::new(&self.policy, number)));
        *shared = Arc::downgrade(&reach);
        Some(reach)
    }
}
