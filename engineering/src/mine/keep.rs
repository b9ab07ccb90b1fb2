//! What mining takes over from an existing policy.
//!
//! Every definition stays. A role that is only a list of permissions goes to whoever needs it. Any
//! other stays with those who have it: handing it on would bind them, or let them approve.

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::policy::{Assignee, Policy, listed};

use crate::access::Access;
use crate::containment::{names, restricted_roles};

pub struct Kept<'a> {
    policy: &'a Policy,
    /// The permissions of each role that has only ones from the file.
    numbered: BTreeMap<&'a str, Vec<u32>>,
    restricted: BTreeSet<&'a str>,
}

impl<'a> Kept<'a> {
    pub fn new(policy: &'a Policy, access: &Access) -> Self {
        let numbered = policy.document().roles.iter().filter_map(|role| {
            let numbers: Option<_> = policy
                .permissions_of(&role.name)
                .iter()
                .map(|one| access.number(one))
                .collect();
            Some((role.name.as_str(), numbers?))
        });
        Self {
            policy,
            numbered: numbered.collect(),
            restricted: restricted_roles(policy),
        }
    }

    /// The roles that may go to anyone who holds their permissions.
    pub fn free_roles(&self) -> impl Iterator<Item = (&'a str, &[u32])> {
        let free = self
            .numbered
            .iter()
            .filter(|(name, held)| !held.is_empty() && !self.restricted.contains(*name));
        free.map(|(name, held)| (*name, held.as_slice()))
    }

    /// What the assignments of `entry` supply.
    pub fn supplied(&self, entry: &Assignee) -> BTreeSet<u32> {
        names(&entry.roles)
            .filter_map(|role| self.numbered.get(role))
            .flatten()
            .copied()
            .collect()
    }

    /// `entry` without the roles that give more than `granted`.
    pub fn within(
        &self,
        kind: &str,
        entry: &Assignee,
        granted: &[u32],
        notices: &mut Vec<String>,
    ) -> Assignee {
        let fits = |role: &str| {
            self.numbered
                .get(role)
                .is_some_and(|held| held.iter().all(|one| granted.binary_search(one).is_ok()))
        };
        let mut entry = entry.clone();
        let lost: Vec<_> = entry
            .roles
            .extract_if(.., |role| !fits(&role.value))
            .collect();
        if !lost.is_empty() {
            notices.push(format!(
                "{kind} {} loses {}, which would give more than the file lists",
                entry.name,
                listed(names(&lost))
            ));
            let left = self.policy.with_juniors(names(&entry.roles));
            entry
                .default_roles
                .retain(|name| left.iter().any(|role| role.name == name.value));
            entry.until.retain(|(role, _)| fits(&role.value));
        }
        entry
    }

    pub fn notice(&self) -> Option<String> {
        let mut bound = self
            .restricted
            .iter()
            .filter(|role| !self.policy.permissions_of(role).is_empty())
            .peekable();
        bound.peek()?;
        Some(format!(
            "kept roles with conditions or duties went to nobody new, and others get those permissions without conditions: {}",
            listed(bound)
        ))
    }
}
