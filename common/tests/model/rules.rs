//! The rules of docs/model.md, stated as simply as possible and sharing no code with the engine.
//!
//! Roles, users and groups are small numbers, time is whole hours, and everything is recomputed
//! from scratch for each question.

use std::collections::{BTreeMap, BTreeSet};

pub type Roles = BTreeSet<usize>;

#[derive(Clone, Debug, Default)]
pub struct Role {
    pub admin: bool,
    pub contains: Roles,
    pub requires: Roles,
    /// Positions in `PERMISSIONS`.
    pub permissions: BTreeSet<usize>,
    pub can_review: bool,
    pub max_members: Option<usize>,
    pub max_active: Option<usize>,
    pub max_duration: Option<i64>,
    pub hours: Option<(i64, i64)>,
    pub host: Option<usize>,
    pub reauthenticate: bool,
    pub approvers: Option<u32>,
}

/// Assigned roles, each with the hour at which that ends.
pub type Entry = BTreeMap<usize, Option<i64>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Static,
    PerUser,
    PerSession,
}

#[derive(Clone, Debug)]
pub struct Set {
    pub kind: Kind,
    pub roles: Roles,
    pub at_most: usize,
}

impl Set {
    fn broken_by(&self, roles: &Roles) -> bool {
        self.roles.intersection(roles).count() > self.at_most
    }
}

#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub roles: BTreeMap<usize, Role>,
    pub users: Vec<Entry>,
    pub groups: Vec<Entry>,
    pub sets: Vec<Set>,
    pub max_active_roles: Option<usize>,
}

impl Rules {
    /// `roles` and all that they contain (rule 4).
    pub fn with_juniors(&self, roles: impl IntoIterator<Item = usize>) -> Roles {
        let mut pending = Vec::from_iter(roles);
        let mut all = Roles::new();
        while let Some(number) = pending.pop() {
            if let Some(role) = self.roles.get(&number)
                && all.insert(number)
            {
                pending.extend(&role.contains);
            }
        }
        all
    }

    pub fn binding(&self, role: usize) -> impl Iterator<Item = &Role> {
        self.with_juniors([role])
            .into_iter()
            .map(|role| &self.roles[&role])
    }

    fn written(&self, entry: &Entry) -> Roles {
        self.with_juniors(entry.keys().copied())
    }

    fn written_members(&self, role: usize) -> usize {
        self.users
            .iter()
            .filter(|user| self.written(user).contains(&role))
            .count()
    }

    pub fn is_valid(&self) -> bool {
        let by_some_group = |role: &usize| {
            self.groups
                .iter()
                .any(|group| self.written(group).contains(role))
        };
        let role_is_valid = |(&number, role): (&usize, &Role)| {
            let mut members = self
                .users
                .iter()
                .map(|user| self.written(user))
                .filter(|all| all.contains(&number));
            !self.with_juniors(role.contains.clone()).contains(&number)
                && role
                    .contains
                    .iter()
                    .all(|junior| self.roles[junior].admin == role.admin)
                && !self
                    .sets
                    .iter()
                    .any(|set| set.broken_by(&self.with_juniors([number])))
                && role
                    .max_members
                    .is_none_or(|limit| self.written_members(number) <= limit)
                && members.all(|all| {
                    role.requires
                        .iter()
                        .all(|needed| all.contains(needed) || by_some_group(needed))
                })
        };
        let clashes = |entry| {
            self.sets
                .iter()
                .any(|set| set.kind == Kind::Static && set.broken_by(&self.written(entry)))
        };
        self.roles
            .iter()
            .all(|(number, role)| role_is_valid((number, role)))
            && !self.users.iter().chain(&self.groups).any(clashes)
    }
}

#[derive(Clone, Debug)]
pub struct Active {
    pub session: u64,
    pub user: usize,
    pub role: usize,
    pub since: i64,
    pub wanted: Option<i64>,
    pub ending: bool,
    /// All that it has ever made effective.
    pub held: Roles,
    pub first_sets: Vec<Set>,
}

#[derive(Clone, Debug, Default)]
pub struct World {
    pub rules: Rules,
    pub now: i64,
    pub host: usize,
    /// Session to user.
    pub sessions: BTreeMap<u64, usize>,
    /// The groups of each user who has been looked up.
    pub directory: BTreeMap<usize, BTreeSet<usize>>,
    /// Users and the `max_members` roles that they have only through groups, by arrival.
    pub queue: Vec<(usize, usize)>,
    /// Oldest first.
    pub active: Vec<Active>,
}

impl World {
    fn groups_of(&self, user: usize) -> impl Iterator<Item = &Entry> {
        self.directory[&user]
            .iter()
            .map(|group| &self.rules.groups[*group])
    }

    /// Updates the state that depends on the order of events. Call it after any change.
    pub fn settle(&mut self) {
        let mut claims = Vec::new();
        for &user in self
            .sessions
            .values()
            .filter(|user| self.directory.contains_key(user))
        {
            let by_group: Roles = self
                .groups_of(user)
                .flat_map(|group| self.rules.written(group))
                .collect();
            let only = &by_group - &self.rules.written(&self.rules.users[user]);
            claims.extend(
                only.into_iter()
                    .filter(|role| self.rules.roles[role].max_members.is_some())
                    .map(|role| (user, role)),
            );
        }
        self.queue.retain(|claim| claims.contains(claim));
        for claim in claims {
            if !self.queue.contains(&claim) {
                self.queue.push(claim);
            }
        }
        for active in self.active.iter_mut().filter(|active| !active.ending) {
            active.held.extend(self.rules.with_juniors([active.role]));
        }
    }

    pub fn given(&self, user: usize, at: i64) -> Roles {
        let assignments = self
            .groups_of(user)
            .chain([&self.rules.users[user]])
            .flatten();
        self.rules.with_juniors(
            assignments
                .filter(|(_, until)| until.is_none_or(|end| at < end))
                .map(|(role, _)| *role),
        )
    }

    /// The roles of `user`, less those that static separation (rule 5), `requires` or `max_members`
    /// suspends.
    pub fn authorized(&self, user: usize, at: i64) -> Roles {
        let given = self.given(user, at);
        let clashes = |role: &usize| {
            self.rules.sets.iter().any(|set| {
                set.kind == Kind::Static && set.roles.contains(role) && set.broken_by(&given)
            })
        };
        let has_no_place = |role: &usize| {
            let still_has_it = |other: usize| {
                let assignments = self.groups_of(other).flatten();
                let current = assignments.filter(|(_, until)| until.is_none_or(|end| at < end));
                self.rules
                    .with_juniors(current.map(|(role, _)| *role))
                    .contains(role)
            };
            let rank = self
                .queue
                .iter()
                .filter(|claim| claim.1 == *role && still_has_it(claim.0))
                .position(|claim| claim.0 == user);
            rank.is_some_and(|rank| {
                Some(self.rules.written_members(*role) + rank) >= self.rules.roles[role].max_members
            })
        };
        let mut roles: Roles = given
            .iter()
            .copied()
            .filter(|role| !clashes(role) && !has_no_place(role))
            .collect();
        let unsupported = |roles: &Roles| {
            roles.iter().copied().find(|role| {
                let role = &self.rules.roles[role];
                role.contains
                    .iter()
                    .chain(&role.requires)
                    .any(|needed| !roles.contains(needed))
            })
        };
        while let Some(role) = unsupported(&roles) {
            roles.remove(&role);
        }
        roles
    }

    pub fn is_for_this_host(&self, role: usize) -> bool {
        self.rules
            .binding(role)
            .all(|bound| bound.host.is_none_or(|host| host == self.host))
    }

    /// The end of the hours, of `--for`, of `max_duration` or of authorization, whichever is first.
    pub fn deadline(&self, active: &Active) -> Option<i64> {
        let mut ends = vec![active.wanted.map(|wanted| active.since + wanted)];
        for bound in self.rules.binding(active.role) {
            let from = if is_open(bound, active.since) {
                active.since
            } else {
                self.now
            };
            ends.push((from..from + 24).find(|hour| !is_open(bound, *hour)));
            ends.push(bound.max_duration.map(|limit| active.since + limit));
        }
        let entries = self
            .groups_of(active.user)
            .chain([&self.rules.users[active.user]]);
        let all = entries.flat_map(|entry| entry.values().flatten());
        let lost = |end: &i64| {
            *end > self.now && !self.authorized(active.user, *end).contains(&active.role)
        };
        ends.push(all.copied().filter(lost).min());
        ends.into_iter().flatten().min()
    }

    /// Checks authorization (rule 2) and the role's conditions.
    fn judge_alone(&self, active: &Active) -> Result<(), &'static str> {
        if !self.given(active.user, self.now).contains(&active.role) {
            Err("not given")
        } else if !self
            .authorized(active.user, self.now)
            .contains(&active.role)
        {
            Err("suspended")
        } else if !self.is_for_this_host(active.role) {
            Err("host")
        } else if !self
            .rules
            .binding(active.role)
            .all(|bound| is_open(bound, self.now))
        {
            Err("hours")
        } else if self.deadline(active).is_some_and(|end| end <= self.now) {
            Err("expired")
        } else {
            Ok(())
        }
    }

    /// Checks dynamic separation (rule 6), `max_active` and `max_active_roles`.
    fn judge_beside(&self, new: &Active, others: &[Active]) -> Result<(), &'static str> {
        let own = || others.iter().filter(|other| other.user == new.user);
        let sees =
            |set: &Set, other: &Active| set.kind == Kind::PerUser || other.session == new.session;
        let lingering = own()
            .filter(|other| other.ending)
            .flat_map(|other| other.first_sets.iter().filter(move |set| sees(set, other)));
        for set in self.dynamic_sets(&new.held).iter().chain(lingering) {
            let together = own()
                .filter(|other| sees(set, other))
                .chain([new])
                .flat_map(|one| one.held.clone())
                .collect();
            if !set.roles.is_disjoint(&new.held) && set.broken_by(&together) {
                return Err("separation");
            }
        }
        let beside = own().filter(|other| other.session == new.session).count();
        if self
            .rules
            .max_active_roles
            .is_some_and(|limit| beside + 1 > limit)
        {
            return Err("max_active_roles");
        }
        for role in &new.held {
            let users: BTreeSet<_> = others
                .iter()
                .filter(|other| other.held.contains(role))
                .map(|other| other.user)
                .collect();
            if !users.contains(&new.user)
                && self.rules.roles[role]
                    .max_active
                    .is_some_and(|limit| users.len() + 1 > limit)
            {
                return Err("max_active");
            }
        }
        Ok(())
    }

    fn dynamic_sets(&self, roles: &Roles) -> Vec<Set> {
        self.rules
            .sets
            .iter()
            .filter(|set| set.kind != Kind::Static && !set.roles.is_disjoint(roles))
            .cloned()
            .collect()
    }

    /// Gives whether the role was active already, and its deadline.
    pub fn activate(
        &mut self,
        session: u64,
        role: usize,
        wanted: Option<i64>,
    ) -> Result<(bool, Option<i64>), &'static str> {
        let user = *self.sessions.get(&session).ok_or("no session")?;
        self.directory.get(&user).ok_or("unknown user")?;
        self.rules.roles.get(&role).ok_or("unknown role")?;
        let held = self.rules.with_juniors([role]);
        let first_sets = self.dynamic_sets(&held);
        let new = Active {
            session,
            user,
            role,
            since: self.now,
            wanted,
            ending: false,
            held,
            first_sets,
        };
        let running = self
            .active
            .iter()
            .find(|active| (active.session, active.role) == (session, role));
        self.judge_alone(running.filter(|active| !active.ending).unwrap_or(&new))?;
        if running.is_some_and(|active| active.ending) {
            return Err("still ending");
        }
        if self
            .rules
            .binding(role)
            .any(|bound| bound.max_duration.is_some() && wanted > bound.max_duration)
        {
            return Err("too long");
        }
        if let Some(running) = running {
            return Ok((true, self.deadline(running)));
        }
        self.judge_beside(&new, &self.active)?;
        self.active.push(new.clone());
        Ok((false, self.deadline(&new)))
    }

    pub fn violations(&self) -> Vec<(u64, usize, &'static str)> {
        let (mut kept, mut found) = (Vec::new(), Vec::new());
        for active in self.active.iter().filter(|active| !active.ending) {
            let present = Active {
                held: self.rules.with_juniors([active.role]),
                ..active.clone()
            };
            let verdict = if present.held.is_empty() {
                Err("removed")
            } else {
                self.judge_alone(&present)
            };
            match verdict.and_then(|()| self.judge_beside(&present, &kept)) {
                Ok(()) => kept.push(present),
                Err(reason) => found.push((active.session, active.role, reason)),
            }
        }
        found
    }

    /// The session's active roles and their juniors. Its permissions are exactly theirs (rules 1
    /// and 3).
    pub fn effective(&self, session: u64) -> Roles {
        let active = self
            .active
            .iter()
            .filter(|active| active.session == session && !active.ending);
        self.rules.with_juniors(active.map(|active| active.role))
    }
}

fn is_open(role: &Role, hour: i64) -> bool {
    role.hours.is_none_or(|(from, to)| {
        let hour = hour % 24;
        if from < to {
            from <= hour && hour < to
        } else {
            from <= hour || hour < to
        }
    })
}
