//! What mining takes over from an existing policy.
//!
//! Every definition stays. A role goes to whoever needs it and holds all its permissions in the
//! file, and brings its constraints along. The exception is a role that would give more than its
//! permissions, such as the right to approve: that stays with those who have it.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rbac_common::policy::{Assignee, Policy, listed};

use crate::access::Access;
use crate::containment::{
    empowering_roles, grantable_roles, names, permissions_without_password, pick, restricted_roles,
};
use crate::writer::without_location;

/// The time, and this host's zone.
pub type Now<'a> = (Timestamp, &'a TimeZone);

pub struct Kept<'a> {
    policy: &'a Policy,
    access: &'a Access,
    /// The permission numbers of each kept role. A role with a permission that is not in the file
    /// is absent.
    numbered: BTreeMap<&'a str, Vec<u32>>,
    restricted: BTreeSet<&'a str>,
    empowering: BTreeSet<&'a str>,
    now: Now<'a>,
}

impl<'a> Kept<'a> {
    pub fn new(policy: &'a Policy, access: &'a Access, now: Now<'a>) -> Self {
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
            access,
            numbered: numbered.collect(),
            restricted: &restricted_roles(policy) | &grantable_roles(policy),
            empowering: empowering_roles(policy),
            now,
        }
    }

    /// Whether `role` would give `user`, without a password, something for which they need one.
    fn skips_password(&self, role: &str, user: &str) -> bool {
        !self.access.passwords(user).is_empty()
            && (permissions_without_password(self.policy, role).iter())
                .any(|one| self.access.needs_password(user, one))
    }

    /// The roles that may go to anyone who holds their permissions.
    pub fn free_roles(&self) -> impl Iterator<Item = (&'a str, &[u32])> {
        let free = self
            .numbered
            .iter()
            .filter(|(name, held)| !held.is_empty() && !self.restricted.contains(*name));
        free.map(|(name, held)| (*name, held.as_slice()))
    }

    /// The numbers of the permissions that `roles` give.
    pub fn supplied<'r>(&self, roles: impl Iterator<Item = &'r str>) -> BTreeSet<u32> {
        let held = roles.filter_map(|role| self.numbered.get(role));
        held.flatten().copied().collect()
    }

    /// The permissions that `entry` has only through a constrained or expiring role. Giving them
    /// through another role would remove the constraint.
    pub fn guarded(&self, entry: &Assignee) -> BTreeSet<u32> {
        let is_bound = |role: &&str| self.restricted.contains(role) || entry.until(role).is_some();
        let (bound, free): (Vec<_>, Vec<_>) = names(&entry.roles).partition(is_bound);
        &self.supplied(bound.into_iter()) - &self.supplied(free.into_iter())
    }

    /// `entry` without the assignments that have ended, and those that give more than `granted`.
    pub fn within(
        &self,
        kind: &str,
        entry: &Assignee,
        granted: &[u32],
        notices: &mut Vec<String>,
    ) -> Assignee {
        let zone = self.policy.settings().time_zone(self.now.1);
        let has_ended = |role: &str| {
            entry
                .until(role)
                .is_some_and(|(_, until)| until.end(zone) <= self.now.0)
        };
        let exceeds = |role: &str| {
            let held = self.numbered.get(role);
            held.is_none_or(|held| held.iter().any(|one| granted.binary_search(one).is_err()))
        };
        let skips_password = |role: &str| kind == "user" && self.skips_password(role, &entry.name);
        let reasons = [
            (
                &has_ended as &dyn Fn(&str) -> bool,
                "whose `until` has passed",
            ),
            (&exceeds, "which would give more than the file lists"),
            (
                &skips_password,
                "which would not ask for the password that the file requires",
            ),
        ];
        let mut entry = entry.clone();
        for (is_lost, why) in reasons {
            let lost: Vec<_> = (entry.roles.extract_if(.., |role| is_lost(&role.value))).collect();
            if lost.is_empty() {
                continue;
            }
            let (name, lost) = (&entry.name, listed(names(&lost)));
            notices.push(format!("{kind} {name} loses {lost}, {why}"));
            let left = self.policy.with_juniors(names(&entry.roles));
            entry
                .default_roles
                .retain(|name| left.iter().any(|role| role.name == name.value));
            entry.until.retain(|(role, _)| !is_lost(&role.value));
        }
        entry
    }

    /// Assigns to `entry` the constrained roles that supply some of `lacking`, which the user
    /// could otherwise get only from a new role without the constraints.
    pub fn assign_constrained(
        &self,
        entry: &mut Assignee,
        granted: &[u32],
        mut lacking: BTreeSet<u32>,
        notices: &mut Vec<String>,
    ) {
        let offers: Vec<_> = (self.restricted.difference(&self.empowering))
            .filter_map(|role| Some((*role, self.numbered.get(role)?.as_slice())))
            .filter(|(_, held)| held.iter().all(|one| granted.binary_search(one).is_ok()))
            .filter(|(role, _)| !self.skips_password(role, &entry.name))
            .collect();
        let chosen = pick(&mut lacking, &offers, 1);
        for &role in &chosen {
            entry.roles.push(without_location(role.to_owned()));
            // Any other role could ask for a password at login, or take a place in a dynamic set.
            if self.policy.is_standing(role) {
                entry.default_roles.push(without_location(role.to_owned()));
            }
        }
        if !chosen.is_empty() {
            notices.push(format!(
                "user {} gets {} from the kept policy, and is bound by its constraints",
                entry.name,
                listed(chosen)
            ));
        }
    }
}
