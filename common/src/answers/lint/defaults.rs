//! Default roles that every login would skip.
//!
//! The text does not say who is in a group, so a role that a group might bring is not reported.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Warning, sweep};
use crate::policy::{Assignee, Policy, Separation, SeparationKind};

/// What bears on every entry's default roles, worked out once.
struct Obstacles<'p> {
    policy: &'p Policy,
    /// Roles that wait for a password or an approval.
    interactive: FxHashSet<usize>,
    /// For a default role: each dynamic set that it takes a place in, with the member that does.
    places: FxHashMap<usize, Vec<(&'p Separation, usize)>>,
    /// Roles that are active or not depending on the hour, the host or other users.
    uncertain: FxHashSet<usize>,
}

pub(super) fn never_active(policy: &Policy, now: Timestamp, zone: &TimeZone) -> Vec<Warning> {
    let document = policy.document();
    let current = |entry: &Assignee| -> Vec<usize> {
        let roles = entry.roles.iter().filter(|role| {
            entry
                .until(&role.value)
                .is_none_or(|(_, until)| until.end(zone) > now)
        });
        roles
            .filter_map(|role| policy.number(&role.value))
            .collect()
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

    let has_defaults = |entry: &&Assignee| !entry.default_roles.is_empty();
    let users = document.users.iter().filter(has_defaults).map(|user| {
        let spellings = policy
            .user_entries_like(&user.name)
            .filter_map(|name| policy.user(name));
        (
            "user",
            user,
            spellings.flat_map(current).collect(),
            &to_groups,
        )
    });
    let groups = document
        .groups
        .iter()
        .filter(has_defaults)
        .map(|group| ("group", group, Vec::new(), &to_anyone));
    let entries: Vec<(_, _, Vec<usize>, _)> = users.chain(groups).collect();
    let questions: Vec<_> = (entries.iter())
        .flat_map(|(_, entry, assigned, _)| {
            policy
                .numbers(&entry.default_roles)
                .map(|role| (role, assigned.as_slice()))
        })
        .collect();
    let obstacles = Obstacles::new(policy, &questions.iter().map(|(role, _)| *role).collect());
    let mut containers = sweep::containers(policy, &questions).into_iter();

    let mut warnings = Vec::new();
    for (kind, entry, assigned, otherwise) in &entries {
        let mut earlier = Vec::new();
        for (name, role) in entry
            .default_roles
            .iter()
            .zip(policy.numbers(&entry.default_roles))
        {
            let is_held = containers.next().flatten().is_some() || assigned.contains(&role);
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
                None if obstacles.uncertain.contains(&role) || earlier.contains(&role) => {}
                // What only a group may bring does not surely take a place.
                None if is_held || *kind == "group" => earlier.push(role),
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

    /// What keeps `role` from activating at a login after `earlier`, and the way out.
    fn after(&self, earlier: &[usize], role: usize) -> Option<(String, &'static str)> {
        const HELP: &str = "remove it here; `rbacctl assume-role` activates it when it is needed";
        if self.interactive.contains(&role) {
            return Some((
                "it needs approval or re-authentication, which a login does not wait for"
                    .to_owned(),
                HELP,
            ));
        }
        if earlier.is_empty() || earlier.contains(&role) {
            return None;
        }
        let limit = self.policy.settings().max_active_roles.as_ref();
        if let Some(limit) = limit.filter(|limit| earlier.len() >= limit.value as usize) {
            return Some((
                format!(
                    "the roles before it use up max_active_roles = {}",
                    limit.value
                ),
                HELP,
            ));
        }
        let places = |role: &usize| self.places.get(role).into_iter().flatten();
        let mut taken = FxHashMap::<&str, FxHashSet<usize>>::default();
        for (set, member) in earlier.iter().chain([&role]).flat_map(places) {
            taken.entry(&set.name).or_default().insert(*member);
        }
        let (set, _) = places(&role).find(|(set, _)| {
            taken
                .get(set.name.as_str())
                .is_some_and(|members| members.len() > set.at_most as usize)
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
