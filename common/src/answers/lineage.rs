//! How a user gets a role: their assignments, and the shortest chain of containments from one of
//! them to the role.

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use crate::engine::{Engine, Identity};
use crate::policy::{Assignee, Name, Policy, Role, Until};

/// One role in the `roles` of a user or group.
pub(super) struct Assignment<'p> {
    /// The group, unless the user is assigned by name.
    pub group: Option<&'p Assignee>,
    pub role: &'p Name,
    pub until: Option<Until>,
    pub ended: bool,
}

/// The user's own assignments, then their groups'.
pub(super) fn assignments<'p>(
    engine: &'p Engine,
    identity: &Identity,
    now: Timestamp,
) -> Vec<Assignment<'p>> {
    let policy = &**engine.policy();
    let own = identity.users(policy).map(|entry| (entry, None));
    let entries = own.chain(identity.groups(policy).map(|entry| (entry, Some(entry))));
    let assignment = |entry: &Assignee, group, role: &'p Name| {
        let until = entry.until(&role.value).map(|(_, until)| *until);
        let ended = until.is_some_and(|until| until.end(engine.zone()) <= now);
        Assignment {
            group,
            role,
            until,
            ended,
        }
    };
    entries
        .flat_map(|(entry, group)| {
            entry
                .roles
                .iter()
                .map(move |role| assignment(entry, group, role))
        })
        .collect()
}

/// One step down the hierarchy: a senior role, and the junior's name in its `contains`.
pub(super) type Containment<'p> = (&'p Role, &'p Name);

/// Some roles and all that they contain, as a breadth-first tree: each junior records the senior
/// through which it was first reached.
pub(super) struct Descent<'p> {
    /// Nearest first.
    pub roles: Vec<&'p Role>,
    above: FxHashMap<&'p str, Option<Containment<'p>>>,
}

impl<'p> Descent<'p> {
    pub fn new<'n>(policy: &'p Policy, tops: impl IntoIterator<Item = &'n str>) -> Self {
        let tops: Vec<_> = tops.into_iter().collect();
        let roles = policy.with_juniors(tops.iter().copied());
        let tops = tops.into_iter().filter_map(|name| policy.role(name));
        let mut above: FxHashMap<_, _> = tops.map(|role| (role.name.as_str(), None)).collect();
        for &senior in &roles {
            for junior in &senior.contains {
                above.entry(&junior.value).or_insert(Some((senior, junior)));
            }
        }
        Self { roles, above }
    }

    pub fn above(&self, role: &str) -> Option<Containment<'p>> {
        self.above.get(role).copied().flatten()
    }

    /// The containments that lead down to `role`.
    pub fn way_to(&self, role: &str) -> Vec<Containment<'p>> {
        let upward =
            std::iter::successors(self.above(role), |(senior, _)| self.above(&senior.name));
        let mut way: Vec<_> = upward.collect();
        way.reverse();
        way
    }
}
