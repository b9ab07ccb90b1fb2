//! Generates small random policies, with so few names that their rules often interact, and writes
//! them as TOML.

use fastrand::Rng;
use jiff::Timestamp;

use crate::rules::{Entry, Kind, Role, Roles, Rules, Set};

pub const ROLES: usize = 7;
pub const USERS: usize = 3;
pub const GROUPS: usize = 3;

/// Each permission as a line of policy, and a check that only that line allows.
pub const PERMISSIONS: [(&str, &str); 4] = [
    ("services = ['sshd']", "service:sshd"),
    ("groups = ['ledger']", "group:ledger"),
    ("actions = ['ledger.*']", "ledger.post"),
    (
        "command = [{ path = '/bin/x', args = ['-n', '*'] }]",
        "command:/bin/x -n 3",
    ),
];

pub fn instant(hour: i64) -> Timestamp {
    Timestamp::from_second((20_000 * 24 + hour) * 3600).unwrap()
}

fn one_in<T>(odds: usize, rng: &mut Rng, value: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    (rng.usize(..odds) == 0).then(|| value(rng))
}

pub fn some_of(count: usize, odds: usize, rng: &mut Rng) -> Roles {
    (0..count).filter(|_| rng.usize(..odds) == 0).collect()
}

fn role(number: usize, rng: &mut Rng) -> Role {
    let admin = number >= ROLES - 2;
    let mut contains = some_of(number, 4, rng);
    contains.retain(|junior| (*junior >= ROLES - 2) == admin);
    // Now and then a cycle, or a role of the other kind.
    contains.extend(one_in(30, rng, |rng| rng.usize(..ROLES)));
    Role {
        admin,
        contains,
        requires: some_of(ROLES, 40, rng),
        permissions: some_of(if admin { 0 } else { PERMISSIONS.len() }, 3, rng),
        can_review: admin && rng.bool(),
        max_members: one_in(8, rng, |rng| rng.usize(1..3)),
        max_active: one_in(4, rng, |rng| rng.usize(1..3)),
        max_duration: one_in(6, rng, |rng| rng.i64(1..12)),
        hours: one_in(7, rng, |rng| rng.i64(0..24))
            .map(|from| (from, (from + rng.i64(8..24)) % 24)),
        host: one_in(12, rng, |rng| rng.usize(..2)),
        reauthenticate: rng.usize(..6) == 0,
        approvers: one_in(6, rng, |rng| rng.u32(1..4)),
    }
}

fn entry(now: i64, rng: &mut Rng) -> Entry {
    let roles = some_of(ROLES, 3, rng).into_iter();
    roles
        .map(|role| (role, one_in(5, rng, |rng| now + rng.i64(-2..20))))
        .collect()
}

fn set(rng: &mut Rng) -> Set {
    let kind = [Kind::Static, Kind::PerUser, Kind::PerUser, Kind::PerSession][rng.usize(..4)];
    let at_most = rng.usize(1..3);
    let size = at_most + rng.usize(1..3);
    Set {
        kind,
        at_most,
        roles: rng.choose_multiple(0..ROLES, size).into_iter().collect(),
    }
}

impl Rules {
    /// A valid policy without sets or assignments by name, which `changed` then adds.
    pub fn starting_point(rng: &mut Rng) -> Self {
        loop {
            let rules = Self {
                roles: (0..ROLES)
                    .map(|number| (number, role(number, rng)))
                    .collect(),
                users: vec![Entry::new(); USERS],
                groups: (0..GROUPS).map(|_| entry(0, rng)).collect(),
                ..Self::default()
            };
            if rules.is_valid() {
                return rules;
            }
        }
    }

    /// The policy after one edit, which may make it invalid.
    pub fn changed(&self, now: i64, rng: &mut Rng) -> Self {
        let mut rules = self.clone();
        let number = rng.usize(..ROLES);
        match rng.usize(..16) {
            0..4 => drop(rules.roles.insert(number, role(number, rng))),
            4 => drop(rules.roles.remove(&number)),
            5..8 => rules.users[rng.usize(..USERS)] = entry(now, rng),
            8..10 => rules.groups[rng.usize(..GROUPS)] = entry(now, rng),
            10..14 => rules.sets.insert(0, set(rng)),
            14 => drop(rules.sets.pop()),
            _ => rules.max_active_roles = one_in(2, rng, |rng| rng.usize(1..4)),
        }
        let known: Roles = rules.roles.keys().copied().collect();
        for role in rules.roles.values_mut() {
            role.contains = &role.contains & &known;
            role.requires = &role.requires & &known;
        }
        for entry in rules.users.iter_mut().chain(&mut rules.groups) {
            entry.retain(|role, _| known.contains(role));
        }
        rules.sets.retain_mut(|set| {
            set.roles = &set.roles & &known;
            set.roles.len() > set.at_most
        });
        rules
    }

    pub fn text(&self) -> String {
        fn list<'a>(roles: impl IntoIterator<Item = &'a usize>) -> Vec<String> {
            roles.into_iter().map(|role| format!("r{role}")).collect()
        }
        let mut lines = Vec::new();
        lines.extend(
            self.max_active_roles
                .map(|limit| format!("settings.max_active_roles = {limit}")),
        );
        for (number, role) in &self.roles {
            lines.push(format!(
                "[{}.r{number}]",
                if role.admin { "admin_role" } else { "role" }
            ));
            lines.push(format!(
                "contains = {:?}\nrequires = {:?}",
                list(&role.contains),
                list(&role.requires)
            ));
            lines.push(format!("reauthenticate = {}", role.reauthenticate));
            lines.extend(
                role.permissions
                    .iter()
                    .map(|slot| PERMISSIONS[*slot].0.to_owned()),
            );
            lines.extend(role.can_review.then(|| "can_review = true".to_owned()));
            lines.extend(
                role.max_members
                    .map(|limit| format!("max_members = {limit}")),
            );
            lines.extend(role.max_active.map(|limit| format!("max_active = {limit}")));
            lines.extend(
                role.max_duration
                    .map(|limit| format!("max_duration = '{limit}h'")),
            );
            lines.extend(
                role.hours
                    .map(|(from, to)| format!("hours = ['{from:02}:00-{to:02}:00']")),
            );
            lines.extend(role.host.map(|host| format!("hosts = ['h{host}-*']")));
            lines.extend(
                role.approvers
                    .map(|count| format!("approval = {{ by = ['r{number}'], count = {count} }}")),
            );
        }
        for (kind, entries) in [("user", &self.users), ("group", &self.groups)] {
            for (number, entry) in entries.iter().enumerate() {
                lines.push(format!(
                    "[{kind}.{kind}{number}]\nroles = {:?}",
                    list(entry.keys())
                ));
                lines.extend(entry.iter().filter_map(|(role, end)| {
                    Some(format!("until.r{role} = {}", instant((*end)?)))
                }));
            }
        }
        for (number, set) in self.sets.iter().enumerate() {
            let kind = match set.kind {
                Kind::Static => "kind = 'static'",
                Kind::PerUser => "kind = 'dynamic'",
                Kind::PerSession => "kind = 'dynamic'\nscope = 'session'",
            };
            lines.push(format!(
                "[separation.s{number}]\n{kind}\nroles = {:?}\nat_most = {}",
                list(&set.roles),
                set.at_most
            ));
        }
        lines.join("\n")
    }
}
