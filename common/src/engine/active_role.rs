//! The record of one active role.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::Identity;
use super::permission_index::{PermissionIndex, RoleClosure, RoleNames};
use crate::policy::Separation;

/// One role, activated directly in one session.
#[derive(Clone, Debug)]
pub struct Activation {
    pub role: String,
    pub activated_at: Timestamp,
    /// Rises with each activation on the host, whatever the clock does.
    pub order: u64,
    /// The duration that the user asked for with `--for`.
    pub wanted: Option<Duration>,
    /// True from [`begin_end`](super::Engine::begin_end) until [`release`](super::Engine::release).
    pub ending: bool,
    /// What it grants: nothing once it is ending or its role is gone.
    pub(super) index: Option<Arc<PermissionIndex>>,
    /// Every role that it has made effective, under this policy or an earlier one. Its processes
    /// may still hold the groups of all of them.
    pub(super) held: Arc<RoleNames>,
    /// The dynamic separation sets that applied when it started. They still apply while it ends,
    /// even if a reload has removed them.
    pub(super) sets_at_start: Arc<[Separation]>,
}

impl Activation {
    /// Switches to the role's permissions under a new policy.
    pub(super) fn update_index(&mut self, index: Option<Arc<PermissionIndex>>) {
        if let Some(names) = index.as_ref().map(|index| &index.closure.names) {
            self.held = if self.held.is_subset(names) {
                names.clone()
            } else {
                Arc::new(self.held.union(names).cloned().collect())
            };
        }
        self.index = index;
    }

    pub(super) fn context<'a>(&'a self, identity: &'a Identity) -> Option<ActivationContext<'a>> {
        let closure = &self.index.as_ref()?.closure;
        Some(ActivationContext {
            identity,
            role: &self.role,
            closure,
            since: self.activated_at,
            wanted: self.wanted,
        })
    }
}

/// What is needed to check the conditions of an activation, whether it exists or is only requested.
pub(super) struct ActivationContext<'a> {
    pub identity: &'a Identity,
    pub role: &'a str,
    pub closure: &'a RoleClosure,
    pub since: Timestamp,
    pub wanted: Option<Duration>,
}
