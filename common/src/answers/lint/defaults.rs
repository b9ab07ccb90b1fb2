//! Default roles that every login would skip.
//!
//! The policy does not say who is in a group, so a default role that a user could get through a
//! group is not reported.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Warning, sweep};
use crate::policy::{Assignee, Policy, Separation, SeparationKind};

/// What can keep a default role from activating. It is computed once for all entries.
struct Obstacles<'p> {
    policy: &'p Policy,
    /// Roles that wait for a password or an approval.
    interactive: FxHashSet<usize>,
    /// For each default role: the dynamic sets that it counts toward, each with the role or junior
    /// that is in the set.
    places: FxHashMap<usize, Vec<(&'p Separation, usize)>>,
    /// Roles that are active or not depending on the hour, the host or other users.
    uncertain: FxHashSet<usize>,
}

/// The earlier default roles of one entry that are certain to be active.
#[derive(Default)]
struct Earlier<'p> {
    roles: FxHashSet<usize>,
    /// The effective members of each dynamic set.
    members: FxHashMap<&'p str, FxHashSet<usize>>,
}

pub(super) fn never_active(policy: &Policy, now: Timestamp, zone: &TimeZone) -> Vec<Warning> {
    let document = policy.document();
    let current = |entry: &Assignee| -> Vec<usize> {
        let ended: FxHashSet<_> = (entry.until.iter())
            .filter(|(_, until)| until.end(zone) <= now)
            .filter_map(|(role, _)| policy.number(&role.value))
            .collect();
        let roles = policy.numbers(&entry.roles);
        roles.filter(|role| !ended.contains(role)).collect()
    };
    let given = |entries: &[&[Assignee]]| -> FxHashSet<usize> {
        policy
            .contains
            .closure(entries.iter().copied().flatten().flat_map(current))
            .into_iter()
            .collect()
    };
    let (to_groups, to_anyone) = (
        given(&[&document.groups]),
        given(&[&document.users, &document.groups]),
    );

    // Each entry is checked against one list of assigned roles. Entries that may be names of the
    // same user, such as `alice` and `CORP\alice`, share a list.
    let has_defaults = |entry: &&Assignee| !entry.default_roles.is_empty();
    let (mut entries, mut lists) = (Vec::new(), Vec::<Vec<usize>>::new());
    let mut list_of = FxHashMap::default();
    for user in document.users.iter().filter(has_defaults) {
        let spellings = || policy.user_entries_like(&user.name);
        let list = *list_of.entry(spellings().next()).or_insert_with(|| {
            let alike = spellings().filter_map(|name| policy.user(name));
            lists.push(alike.flat_map(current).collect());
            lists.len() - 1
        });
        entries.push(("user", user, list, &to_groups));
    }
    for group in document.groups.iter().filter(has_defaults) {
        entries.push(("group", group, lists.len(), &to_anyone));
        lists.push(current(group));
    }
    lists.iter_mut().for_each(|list| list.sort_unstable());
    let questions: Vec<_> = (entries.iter())
        .flat_map(|&(_, entry, list, _)| {
            policy
                .numbers(&entry.default_roles)
                .map(move |role| (role, list))
        })
        .collect();
    let obstacles = Obstacles::new(policy, &questions.iter().map(|(role, _)| *role).collect());
    let mut containers = sweep::containers(policy, &lists, &questions).into_iter();

    let mut warnings = Vec::new();
    for (kind, entry, list, otherwise) in entries {
        let assigned = lists.get(list).map_or(&[][..], Vec::as_slice);
        let mut earlier = Earlier::default();
        for (name, role) in entry
            .default_roles
            .iter()
            .zip(policy.numbers(&entry.default_roles))
        {
            let is_held =
                containers.next().flatten().is_some() || assigned.binary_search(&role).is_ok();
            let obstacle = if is_held || otherwise.contains(&role) {
                obstacles.after(&earlier, role)
            } else {
                Some((
                    "no assignment in force gives it".to_owned(),
                    "add it to `roles`, or remove it here",
                ))
            };
            match obstacle {
                Some((cause, help)) => {
                    let message = format!(
                        "default role {} of {kind} {} can never activate: {cause}",
                        name.value, entry.name
                    );
                    warnings.push(Warning::new("dead-default", &name.at, message, help));
                }
                // Count the role against later ones only if it is certain to be active. That
                // excludes one that only some other entry might assign.
                None if is_held && !obstacles.uncertain.contains(&role) => {
                    earlier.roles.insert(role);
                    for (set, member) in obstacles.places_of(role) {
                        earlier
                            .members
                            .entry(&set.name)
                            .or_default()
                            .insert(*member);
                    }
                }
                None => {}
            }
        }
    }
    warnings
}

impl<'p> Obstacles<'p> {
    fn new(policy: &'p Policy, defaults: &FxHashSet<usize>) -> Self {
        let document = policy.document();
        let bound = |by: fn(&crate::policy::Role) -> bool| {
            let roles = document
                .roles
                .iter()
                .enumerate()
                .filter(|(_, role)| by(role));
            policy
                .contained_by
                .closure(roles.map(|(number, _)| number))
                .into_iter()
                .collect()
        };
        let mut places = FxHashMap::<_, Vec<_>>::default();
        for set in document
            .separations
            .iter()
            .filter(|set| set.kind != SeparationKind::Static)
        {
            for member in policy.numbers(&set.roles) {
                for role in policy
                    .contained_by
                    .closure([member])
                    .into_iter()
                    .filter(|role| defaults.contains(role))
                {
                    places.entry(role).or_default().push((set, member));
                }
            }
        }
        Self {
            policy,
            places,
            interactive: bound(|role| role.approval.is_some() || role.reauthenticates()),
            uncertain: bound(|role| {
                !role.hours.is_empty() || !role.hosts.is_empty() || role.max_active.is_some()
            }),
        }
    }

    /// The dynamic sets that `role` counts toward. Pairs for the same set are adjacent.
    fn places_of(&self, role: usize) -> &[(&'p Separation, usize)] {
        self.places.get(&role).map_or(&[], Vec::as_slice)
    }

    /// What keeps `role` from activating at a login after `earlier`, and the way out.
    fn after(&self, earlier: &Earlier, role: usize) -> Option<(String, &'static str)> {
        const HELP: &str = "remove it here; `rbacctl assume-role` activates it when it is needed";
        if self.interactive.contains(&role) {
            return Some((
                "it needs approval or re-authentication, which a login does not wait for"
                    .to_owned(),
                HELP,
            ));
        }
        if earlier.roles.contains(&role) {
            return None;
        }
        let limit = self.policy.settings().max_active_roles.as_ref();
        if let Some(limit) = limit.filter(|limit| earlier.roles.len() >= limit.value as usize) {
            return Some((
                format!(
                    "the roles before it use up max_active_roles = {}",
                    limit.value
                ),
                HELP,
            ));
        }
        let mut by_set = self.places_of(role).chunk_by(|a, b| a.0.name == b.0.name);
        let set = by_set.find_map(|places| {
            let (set, _) = places.first()?;
            let taken = earlier.members.get(set.name.as_str())?;
            let new = places.iter().filter(|(_, member)| !taken.contains(member));
            (taken.len() + new.count() > set.at_most as usize).then_some(set)
        })?;
        Some((
            format!(
                "it conflicts with a role before it (separation {}, {})",
                set.name,
                set.at.file_and_line()
            ),
            HELP,
        ))
    }
}
