//! Rules 2 and 5 in docs/model.md: a user is authorized for the assigned roles and their juniors,
//! except those that are suspended.
//!
//! The policy's text cannot show who is in a group, so static separation, `requires` and
//! `max_members` are judged again here for each user. Suspending a role suspends its seniors,
//! which would make it effective, and the roles that require it. Its juniors stay.

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use jiff::Timestamp;
use rustc_hash::{FxHashMap, FxHashSet};

use super::conditions::host_refusal;
use super::{Cited, Engine, Identity, Refusal, Suspension, Uid};
use crate::policy::{Assignee, Location, Name, Role, SeparationKind};

/// What a user may activate.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorized {
    pub roles: BTreeSet<String>,
    /// Roles that would be in `roles`, and why they are not.
    pub suspended: BTreeMap<String, Suspension>,
    /// The default roles in the order to activate them: the user's own, then their groups' in the
    /// policy's order. They are not checked here, so activating one can still be refused.
    pub defaults: Vec<DefaultRole>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DefaultRole {
    pub role: String,
    /// Whether it gives its groups to the login itself.
    pub standing: bool,
    pub at: Location,
}

/// The working form of [`Authorized`], with role numbers in place of names.
struct Entitlement {
    /// The assigned roles and their juniors, including suspended ones.
    given: Vec<usize>,
    suspended: FxHashMap<usize, Suspension>,
}

impl Entitlement {
    fn roles(&self) -> impl Iterator<Item = usize> {
        self.given
            .iter()
            .copied()
            .filter(|role| !self.suspended.contains_key(role))
    }
}

impl Engine {
    /// The roles of `identity`, who need not have a session.
    pub fn authorized(&self, identity: &Identity, now: Timestamp) -> Authorized {
        let policy = &*self.policy;
        let entitlement = self.entitlement(identity, now);
        let name = |role| Some(policy.role_at(role)?.name.clone());
        let mut groups: Vec<_> = identity.groups(policy).collect();
        groups.sort_by_key(|group| policy.group_number(&group.name));
        let mut seen = FxHashSet::default();
        let defaults = (identity.users(policy).chain(groups))
            .flat_map(|entry| &entry.default_roles)
            .filter(|role| seen.insert(&role.value))
            .map(|role| DefaultRole {
                role: role.value.clone(),
                standing: policy.is_standing(&role.value),
                at: role.at.clone(),
            });
        Authorized {
            roles: entitlement.roles().filter_map(name).collect(),
            suspended: entitlement
                .suspended
                .into_iter()
                .filter_map(|(role, why)| Some((name(role)?, why)))
                .collect(),
            defaults: defaults.collect(),
        }
    }

    /// Whether `identity` may log in through the PAM service `service`, and by which role. The role
    /// must be authorized and valid on this host. It need not be active, and its other conditions
    /// do not apply.
    pub fn may_enter(
        &self,
        identity: &Identity,
        service: &str,
        now: Timestamp,
    ) -> Result<Cited, Refusal> {
        let policy = &*self.policy;
        let entitlement = self.entitlement(identity, now);
        let host = &self.host.name;
        let is_foreign = |role: &&Role| host_refusal(&role.name, [*role], host).is_some();
        let foreign = policy.roles_at(&entitlement.given).filter(is_foreign);
        let elsewhere: FxHashSet<_> = policy
            .contained_by
            .closure(foreign.filter_map(|role| policy.number(&role.name)))
            .into_iter()
            .collect();
        let mut obstacle = None;
        for (&number, role) in entitlement
            .given
            .iter()
            .zip(policy.roles_at(&entitlement.given))
        {
            let Some(listed) = role.services.iter().find(|listed| listed.value == service) else {
                continue;
            };
            let suspension = entitlement.suspended.get(&number);
            if suspension.is_none() && !elsewhere.contains(&number) {
                return Ok(Cited::new(&role.name, &listed.at));
            }
            obstacle = obstacle.or_else(|| match suspension {
                Some(why) => Some(Refusal::Suspended {
                    role: role.name.clone(),
                    why: why.clone(),
                }),
                None => host_refusal(&role.name, policy.with_juniors([role.name.as_str()]), host),
            });
        }
        Err(obstacle.unwrap_or_else(|| Refusal::NoEntry {
            user: identity.name.clone(),
            service: service.to_owned(),
        }))
    }

    /// Checks that `identity` is authorized for `role`: rule 2 in docs/model.md.
    pub(super) fn check_authorized(
        &self,
        identity: &Identity,
        role: &str,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut entitlement = self.entitlement(identity, now);
        let given = self
            .policy
            .number(role)
            .filter(|number| entitlement.given.contains(number));
        if let Some(number) = given {
            let why = entitlement.suspended.remove(&number);
            return why.map_or(Ok(()), |why| {
                Err(Refusal::Suspended {
                    role: role.to_owned(),
                    why,
                })
            });
        }
        Err(
            match self
                .end_of_authorization(identity, role, now)
                .filter(|(end, _)| *end <= now)
            {
                Some((end, assignment)) => Refusal::AssignmentEnded {
                    role: role.to_owned(),
                    assignment,
                    ended: self.zone().to_datetime(end),
                },
                None => Refusal::NotAuthorized {
                    role: role.to_owned(),
                    user: identity.name.clone(),
                },
            },
        )
    }

    /// When `identity` will lose `role` through an `until` date, or did lose it, and the assignment
    /// that has that date.
    pub(super) fn end_of_authorization(
        &self,
        identity: &Identity,
        role: &str,
        now: Timestamp,
    ) -> Option<(Timestamp, Cited)> {
        let number = self.policy.number(role)?;
        let mut ends = BTreeMap::<Timestamp, Vec<&Name>>::new();
        for (name, until) in identity
            .entries(&self.policy)
            .flat_map(|entry| &entry.until)
        {
            ends.entry(until.end(self.zone())).or_default().push(name);
        }
        let holds = |at| {
            self.entitlement(identity, at)
                .roles()
                .any(|role| role == number)
        };
        let takes_it = |end: Timestamp| {
            !holds(end)
                && end
                    .checked_sub(jiff::SignedDuration::from_nanos(1))
                    .is_ok_and(holds)
        };
        let (end, names) = if ends.is_empty() || holds(now) {
            ends.into_iter()
                .find(|(end, _)| *end > now && !holds(*end))?
        } else {
            ends.into_iter()
                .rfind(|(end, _)| *end <= now && takes_it(*end))?
        };
        let gives_it = |name: &&&Name| {
            self.policy
                .contains
                .closure(self.policy.number(&name.value))
                .contains(&number)
        };
        let name = names.iter().find(gives_it).or(names.first())?;
        Some((end, Cited::new(&name.value, &name.at)))
    }

    fn assigned<'a>(&'a self, entry: &'a Assignee, now: Timestamp) -> impl Iterator<Item = usize> {
        let ended = entry
            .until
            .iter()
            .filter(|(_, until)| until.end(self.zone()) <= now);
        let ended: FxHashSet<_> = ended
            .filter_map(|(role, _)| self.policy.number(&role.value))
            .collect();
        self.policy
            .numbers(&entry.roles)
            .filter(move |role| !ended.contains(role))
    }

    fn entitlement(&self, identity: &Identity, now: Timestamp) -> Entitlement {
        let policy = &*self.policy;
        let given = policy.contains.closure(
            identity
                .entries(policy)
                .flat_map(|entry| self.assigned(entry, now)),
        );
        let is_given: FxHashSet<_> = given.iter().copied().collect();
        let mut pending = VecDeque::new();
        for set in policy
            .sets_listing(&given)
            .filter(|set| set.kind == SeparationKind::Static)
        {
            let members: Vec<_> = policy
                .numbers(&set.roles)
                .filter(|role| is_given.contains(role))
                .collect();
            if members.len() > set.at_most as usize {
                let roles = crate::policy::listed(policy.roles_at(&members).map(|role| &role.name));
                let why = Suspension::StaticClash {
                    set: Cited::new(&set.name, &set.at),
                    roles,
                };
                pending.extend(members.into_iter().map(|member| (member, why.clone())));
            }
        }
        let queued_roles = LazyCell::new(|| self.queued_roles(identity));
        let mut dependents = FxHashMap::<usize, Vec<_>>::default();
        for (&number, role) in given.iter().zip(policy.roles_at(&given)) {
            if let Some(limit) = &role.max_members
                && queued_roles.contains_key(&role.name)
                && !self.has_membership(identity.uid, &role.name, now)
            {
                pending.push_back((
                    number,
                    Suspension::MaxMembers {
                        by: Cited::new(&role.name, &limit.at),
                        limit: limit.value,
                    },
                ));
            }
            for (required, name) in policy.numbers(&role.requires).zip(&role.requires) {
                let why = Suspension::Requires {
                    by: Cited::new(&role.name, &name.at),
                    required: name.value.clone(),
                };
                if is_given.contains(&required) {
                    dependents.entry(required).or_default().push((number, why));
                } else {
                    pending.push_back((number, why));
                }
            }
        }
        let mut suspended = FxHashMap::default();
        while let Some((role, why)) = pending.pop_front() {
            suspended.entry(role).or_insert_with(|| {
                let seniors = policy
                    .contained_by
                    .from(role)
                    .iter()
                    .filter(|senior| is_given.contains(senior));
                pending.extend(seniors.map(|senior| (*senior, why.clone())));
                pending.extend(dependents.remove(&role).unwrap_or_default());
                why
            });
        }
        Entitlement { given, suspended }
    }

    /// The roles with `max_members` that only groups give to `identity`, each with the end of the
    /// last such assignment.
    fn queued_roles(&self, identity: &Identity) -> BTreeMap<String, Timestamp> {
        let policy = &*self.policy;
        let mut assignments = Vec::new();
        for entry in identity.groups(policy) {
            let ends: FxHashMap<_, _> = (entry.until.iter())
                .map(|(role, until)| (&role.value, until.end(self.zone())))
                .collect();
            assignments.extend(entry.roles.iter().map(|role| {
                let end = ends.get(&role.value).copied().unwrap_or(Timestamp::MAX);
                (end, policy.number(&role.value))
            }));
        }
        // The longest assignment reaches a shared junior first.
        assignments.sort_unstable_by_key(|(end, _)| Reverse(*end));
        let (mut seen, mut queued_roles) = (FxHashSet::default(), BTreeMap::new());
        for (end, assigned) in assignments {
            let reached = policy.contains.walk(assigned, |role| seen.insert(role));
            let limited = policy
                .roles_at(&reached)
                .filter(|role| role.max_members.is_some());
            queued_roles.extend(limited.map(|role| (role.name.clone(), end)));
        }
        if !queued_roles.is_empty() {
            let by_name = policy.contains.closure(
                identity
                    .users(policy)
                    .flat_map(|entry| policy.numbers(&entry.roles)),
            );
            for role in policy.roles_at(&by_name) {
                queued_roles.remove(&role.name);
            }
        }
        queued_roles
    }

    /// Whether `uid` is within the `max_members` of `role`, which they get only through a group.
    ///
    /// A directory need not list a group's members, so they cannot be counted in advance. Users
    /// assigned by name count first. The remaining slots go to group members in the order in which
    /// they log in, and each keeps theirs until their last session closes or their assignment ends.
    fn has_membership(&self, uid: Uid, role: &str, now: Timestamp) -> bool {
        let queue = self.queues.get(role).into_iter().flatten();
        let ahead = queue
            .take_while(|(queued, _)| *queued != uid)
            .filter(|(_, end)| now < *end);
        let free = self.policy.free_memberships(role).unwrap_or(0) as usize;
        ahead.take(free).count() < free
    }

    /// Adds `uid` to, or removes it from, each role's queue for `max_members` to match its
    /// identity.
    pub(super) fn update_queues(&mut self, uid: Uid) {
        let queued_roles = self
            .identity(uid)
            .map(|identity| self.queued_roles(identity))
            .unwrap_or_default();
        let Some(user) = self.users.get_mut(&uid) else {
            return;
        };
        for role in user
            .queued_roles
            .keys()
            .filter(|role| !queued_roles.contains_key(*role))
        {
            if let Some(queue) = self.queues.get_mut(role) {
                queue.retain(|(queued, _)| *queued != uid);
                if queue.is_empty() {
                    self.queues.remove(role);
                }
            }
        }
        for (role, &end) in &queued_roles {
            let earlier = user.queued_roles.get(role);
            if earlier == Some(&end) {
                continue;
            }
            let queue = self.queues.entry(role.clone()).or_default();
            match earlier.and_then(|_| queue.iter_mut().find(|(queued, _)| *queued == uid)) {
                Some(place) => *place = (uid, end),
                None => queue.push((uid, end)),
            }
        }
        user.queued_roles = queued_roles;
    }
}
