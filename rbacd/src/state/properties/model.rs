//! A small policy, and the rules of docs/model.md for it. Roles and users are numbers.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use rbac_common::policy::{Policy, Sources};

pub const USERS: usize = 3;
pub const ROLES: usize = 6;
/// The dynamic set. Role 4 contains the first, and role 5 the second.
const APART: [usize; 2] = [0, 1];
/// Only one user at a time may hold it.
const EXCLUSIVE: usize = 2;
/// It has no conditions, so as a default role it is standing.
pub const PLAIN: usize = 3;

pub type Roles = BTreeSet<usize>;

/// Rule 4.
pub fn with_juniors(roles: impl IntoIterator<Item = usize>) -> Roles {
    let with_junior = |role: usize| [Some(role), role.checked_sub(4)];
    roles.into_iter().flat_map(with_junior).flatten().collect()
}

/// Rule 6, for the roles that one user holds in all sessions.
pub fn is_separated(held: &Roles) -> bool {
    !APART.iter().all(|role| held.contains(role))
}

/// `max_active`, for the roles that each user holds.
pub fn is_within_max_active(held: &[Roles]) -> bool {
    held.iter()
        .filter(|roles| roles.contains(&EXCLUSIVE))
        .count()
        <= 1
}

/// What a reload can change.
pub struct Rules {
    assigned: Vec<Roles>,
    /// The `max_duration` of role 0, in seconds.
    max_duration: Option<i64>,
}

impl Rules {
    pub fn random(rng: &mut Rng) -> Self {
        let assigned = (0..USERS).map(|_| (0..ROLES).filter(|_| rng.u8(..4) > 0).collect());
        Self {
            assigned: assigned.collect(),
            max_duration: rng.bool().then(|| rng.i64(5..200)),
        }
    }

    /// Rule 2.
    pub fn authorized(&self, user: usize) -> Roles {
        with_juniors(self.assigned[user].clone())
    }

    /// A junior's limit binds its seniors.
    pub fn max_duration(&self, role: usize) -> Option<i64> {
        self.max_duration
            .filter(|_| with_juniors([role]).contains(&0))
    }

    pub fn compile(&self) -> Arc<Policy> {
        let mut text = "[separation.apart]\nkind = 'dynamic'\nroles = ['0', '1']\n".to_owned();
        for role in 0..ROLES {
            text += &format!("[role.{role}]\ngroups = ['g{role}']\n");
            text += &match (role, self.max_duration) {
                (0, Some(seconds)) => format!("max_duration = '{seconds}s'\n"),
                (EXCLUSIVE, _) => "max_active = 1\n".to_owned(),
                (4.., _) => format!("contains = ['{}']\n", role - 4),
                _ => String::new(),
            };
        }
        for (user, roles) in self.assigned.iter().enumerate() {
            let defaults = Vec::from_iter(roles.get(&PLAIN).map(usize::to_string));
            let roles = Vec::from_iter(roles.iter().map(usize::to_string));
            text += &format!("[user.u{user}]\nroles = {roles:?}\ndefault_roles = {defaults:?}\n");
        }
        Arc::new(Policy::compile(&Sources::from_text("model", text)).unwrap())
    }
}
