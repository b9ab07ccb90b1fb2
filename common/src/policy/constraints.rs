//! The constraints that can be judged from the text alone: separation, `max_members`, `requires`.
//!
//! Each check starts at a constrained role and walks up to the roles, users and groups that hold
//! it. Walking down from every user would cost users times roles. `until` is ignored, because a
//! policy must not be valid on one day and invalid on the next.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::diagnostics::listed;
use super::hierarchy::Graph;
use super::{Assignee, Diagnostics, Location, Name, Policy, Role, Separation, SeparationKind};

/// One graph of all roles, users and groups, numbered in that order. An edge leads from a role to
/// each role that contains it, and to each user or group that is assigned it.
struct Holders<'p> {
    policy: &'p Policy,
    upward: Graph,
    /// For each node, the number of the latest walk that reached it.
    visited: Vec<u32>,
    walks: u32,
}

#[derive(Clone, Copy)]
enum Holder<'p> {
    Role(&'p Role),
    User(&'p Assignee),
    Group(&'p Assignee),
}

/// Reports each broken constraint. Returns, for each role with `max_members`, how many `[user]`
/// entries are authorized for it.
pub(super) fn check(policy: &Policy, errors: &mut Diagnostics) -> FxHashMap<usize, u32> {
    let mut holders = Holders::new(policy);
    for set in &policy.document().separations {
        holders.separation(set, errors);
    }
    holders.requirements(errors);
    holders.member_limits(errors)
}

impl<'p> Holders<'p> {
    fn new(policy: &'p Policy) -> Self {
        let document = policy.document();
        let assigned = document
            .users
            .iter()
            .chain(&document.groups)
            .map(|entry| &entry.roles);
        let lists = document
            .roles
            .iter()
            .map(|role| &role.contains)
            .chain(assigned);
        let edges = lists
            .enumerate()
            .flat_map(|(node, names)| policy.numbers(names).map(move |role| (role, node)));
        let nodes = document.roles.len() + document.users.len() + document.groups.len();
        Self {
            policy,
            upward: Graph::new(document.roles.len(), edges.collect()),
            visited: vec![0; nodes],
            walks: 0,
        }
    }

    fn holder(&self, node: usize) -> Option<Holder<'p>> {
        let document = self.policy.document();
        let Some(entry) = node.checked_sub(document.roles.len()) else {
            return document.roles.get(node).map(Holder::Role);
        };
        match entry.checked_sub(document.users.len()) {
            None => document.users.get(entry).map(Holder::User),
            Some(group) => document.groups.get(group).map(Holder::Group),
        }
    }

    /// The nodes of `role` and of every role, user and group that holds it.
    fn of(&mut self, role: usize) -> Vec<usize> {
        self.walks += 1;
        self.upward.walk([role], |node| {
            self.visited
                .get_mut(node)
                .is_some_and(|walk| std::mem::replace(walk, self.walks) != self.walks)
        })
    }

    /// The location to blame: the last role in `entry.roles` that is one of `roles` or contains
    /// one.
    fn assignment(&self, entry: &Assignee, roles: impl IntoIterator<Item = usize>) -> Location {
        let above: FxHashSet<_> = self
            .policy
            .contained_by
            .closure(roles)
            .into_iter()
            .collect();
        let leads = |name: &&Name| {
            self.policy
                .number(&name.value)
                .is_some_and(|role| above.contains(&role))
        };
        entry
            .roles
            .iter()
            .rfind(leads)
            .map_or(&entry.at, |name| &name.at)
            .clone()
    }

    fn separation(&mut self, set: &Separation, errors: &mut Diagnostics) {
        let policy = self.policy;
        let mut counts = FxHashMap::<usize, u32>::default();
        for member in policy.numbers(&set.roles) {
            let holders = match set.kind {
                SeparationKind::Static => self.of(member),
                SeparationKind::Dynamic(_) => policy.contained_by.closure([member]),
            };
            holders
                .into_iter()
                .for_each(|node| *counts.entry(node).or_default() += 1);
        }
        counts.retain(|_, count| *count > set.at_most);
        let mut broken: Vec<_> = counts.keys().copied().collect();
        broken.sort_unstable();
        for holder in broken.into_iter().filter_map(|node| self.holder(node)) {
            let (kind, name, below) = match holder {
                Holder::Role(role) => ("role", &role.name, &role.contains),
                Holder::User(user) => ("user", &user.name, &user.roles),
                Holder::Group(group) => ("group", &group.name, &group.roles),
            };
            // If a role breaks the set by itself, report only that role, and not everyone who holds
            // it.
            if policy.numbers(below).any(|role| counts.contains_key(&role)) {
                continue;
            }
            errors.add_with(|| {
                let own = policy
                    .number(name)
                    .filter(|_| matches!(holder, Holder::Role(_)));
                let held: FxHashSet<_> = policy
                    .contains
                    .closure(policy.numbers(below).chain(own))
                    .into_iter()
                    .collect();
                let clashing: Vec<_> = policy
                    .numbers(&set.roles)
                    .filter(|role| held.contains(role))
                    .collect();
                let names = listed(policy.roles_at(&clashing).map(|role| &role.name));
                let (at, verb, help) = match holder {
                    Holder::Role(role) => (
                        role.at.clone(),
                        "by itself holds",
                        "remove a containment, or change the set",
                    ),
                    Holder::User(entry) | Holder::Group(entry) => (
                        self.assignment(entry, clashing),
                        "is authorized for",
                        "take one of these roles away",
                    ),
                };
                let rule = format!(
                    "separation {} ({}) allows at most {}",
                    set.name,
                    set.at.file_and_line(),
                    set.at_most
                );
                (
                    at,
                    format!("{kind} {name} {verb} {names}, but {rule} of them"),
                    help.to_owned(),
                )
            });
        }
    }

    fn users_among(&self, nodes: Vec<usize>) -> Vec<(usize, &'p Assignee)> {
        let user = |node| match self.holder(node)? {
            Holder::User(user) => Some((node, user)),
            _ => None,
        };
        let mut users: Vec<_> = nodes.into_iter().filter_map(user).collect();
        users.sort_unstable_by_key(|(node, _)| *node);
        users
    }

    fn requirements(&mut self, errors: &mut Diagnostics) {
        let mut dependents = BTreeMap::<usize, Vec<_>>::new();
        for (number, role) in self.policy.document().roles.iter().enumerate() {
            for name in &role.requires {
                if let Some(required) = self.policy.number(&name.value) {
                    dependents
                        .entry(required)
                        .or_default()
                        .push((number, role, name));
                }
            }
        }
        for (required, dependents) in dependents {
            let qualified: FxHashSet<_> = self.of(required).into_iter().collect();
            // A group has the required role, and the text does not show who is in the group. The
            // engine checks each user later, and suspends the dependent role for those who are not.
            if qualified
                .iter()
                .any(|node| matches!(self.holder(*node), Some(Holder::Group(_))))
            {
                continue;
            }
            for (number, role, name) in dependents {
                let mut lacking = self.of(number);
                lacking.retain(|node| !qualified.contains(node));
                for (_, user) in self.users_among(lacking) {
                    errors.add_with(|| {
                        let rule = format!(
                            "which requires {} ({})",
                            name.value,
                            name.at.file_and_line()
                        );
                        let message =
                            format!("user {} is authorized for {}, {rule}", user.name, role.name);
                        let help = format!("assign {} too, or take {} away", name.value, role.name);
                        (self.assignment(user, [number]), message, help)
                    });
                }
            }
        }
    }

    fn member_limits(&mut self, errors: &mut Diagnostics) -> FxHashMap<usize, u32> {
        let mut written = FxHashMap::default();
        for (number, role) in self.policy.document().roles.iter().enumerate() {
            let Some(limit) = &role.max_members else {
                continue;
            };
            let holders = self.of(number);
            let members = self.users_among(holders);
            if members.len() > limit.value as usize {
                let names = listed(members.iter().map(|(_, user)| &user.name));
                let message = format!(
                    "role {} has max_members = {}, but is given to {names}",
                    role.name, limit.value
                );
                errors.add(
                    &limit.at,
                    message,
                    "take the role from someone, or raise the limit",
                );
            }
            written.insert(number, u32::try_from(members.len()).unwrap_or(u32::MAX));
        }
        written
    }
}
