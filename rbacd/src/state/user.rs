//! What the daemon keeps about a user who has a session.

use std::collections::BTreeSet;
use std::sync::Arc;

use rbac_directory::{LookupError, Member, ResolvedIdentity};

use crate::audit::Actor;

pub struct User {
    pub resolved: ResolvedIdentity,
    /// `None` until the first look-up after a restart, and for a deleted account.
    pub member: Option<Arc<Member>>,
    /// Set while look-ups fail: nothing new is activated, and nothing running is ended.
    pub failure: Option<LookupError>,
    /// The suspensions that are in the log already.
    pub suspended: BTreeSet<String>,
    pub jobs: usize,
    pub sessions: usize,
}

impl User {
    pub fn new(resolved: ResolvedIdentity) -> Self {
        Self {
            resolved,
            member: None,
            failure: None,
            suspended: BTreeSet::new(),
            jobs: 0,
            sessions: 0,
        }
    }

    pub fn actor(&self) -> Actor {
        let identity = &self.resolved.identity;
        Actor {
            user: Some(identity.name.clone()),
            uid: Some(identity.uid.0),
            ..Actor::default()
        }
    }
}
