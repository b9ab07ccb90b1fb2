//! From who holds what to a checked policy: finds the roles, then nests, names and assigns them.

mod keep;
mod naming;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroUsize;

use rbac_common::permission::Permission;
use rbac_common::policy::{Assignee, Diagnostics, Document, Name, Policy, Role};
use rbac_common::text::printable;
use serde::Serialize;

use crate::access::Access;
use crate::containment::{WORTH_CONTAINING, names, pick};
use crate::cover::{self, Control, Problem, Stop, TooLarge, transpose};
use crate::writer::{self, set_permissions, unplaced};
use keep::Kept;

#[derive(Debug, thiserror::Error)]
pub enum MineError {
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error("the result would not be a valid policy:\n{0}")]
    Invalid(#[from] Diagnostics),
    #[error("the result would change the permissions of {}; this is a fault in rbacctl", printable(.0))]
    Inexact(String),
}

pub struct Mined {
    /// The policy, as TOML.
    pub text: String,
    pub report: Report,
    /// What became of the kept policy. Not yet made safe to print.
    pub notices: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub users: usize,
    pub permissions: usize,
    pub pairs: usize,
    /// This and the bound count the kept roles too.
    pub roles: usize,
    pub kept_roles: usize,
    pub lower_bound: usize,
    pub optimal: bool,
    pub stopped: Stop,
    /// Users for whom a new role exists that nobody else has.
    pub outlier_users: Vec<Outlier>,
    /// Permissions that are a new role by themselves.
    pub outlier_permissions: Vec<Outlier>,
    /// Users and permissions of which no two pairs can share a role.
    pub proof: Vec<(String, String)>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Outlier {
    pub name: String,
    pub role: String,
}

/// Finds the lists that lie within a given one. Each is filed under its rarest permission.
struct Subsets<'a> {
    filed: BTreeMap<u32, Vec<(usize, &'a [u32])>>,
}

impl<'a> Subsets<'a> {
    fn new(lists: impl Iterator<Item = &'a [u32]>, holders: &[Vec<u32>]) -> Self {
        let mut filed = BTreeMap::<_, Vec<_>>::new();
        for (at, list) in lists.enumerate() {
            if let Some(&rarest) = list
                .iter()
                .min_by_key(|&&one| holders.get(one as usize).map(Vec::len))
            {
                filed.entry(rarest).or_default().push((at, list));
            }
        }
        Self { filed }
    }

    fn within(&self, whole: &[u32]) -> Vec<(usize, &'a [u32])> {
        let near = whole.iter().filter_map(|one| self.filed.get(one)).flatten();
        near.filter(|(_, list)| list.iter().all(|one| whole.binary_search(one).is_ok()))
            .copied()
            .collect()
    }
}

/// Mines `access`, around the definitions of `keep`, with at most `cap` permissions in a new role.
pub fn mine(
    access: &Access,
    keep: &Policy,
    cap: Option<NonZeroUsize>,
    control: &Control,
) -> Result<Mined, MineError> {
    let kept = Kept::new(keep, access);
    let mut notices = Vec::from_iter(kept.notice());
    let mut document = keep.document().clone();
    let granted: BTreeMap<&str, &[u32]> = access
        .users
        .iter()
        .map(String::as_str)
        .zip(access.granted.iter().map(Vec::as_slice))
        .collect();
    for group in &mut document.groups {
        *group = kept.within("group", group, &[], &mut notices);
    }
    let mut users = BTreeMap::new();
    for user in &document.users {
        let granted = granted.get(user.name.as_str()).copied().unwrap_or_default();
        users.insert(
            user.name.clone(),
            kept.within("user", user, granted, &mut notices),
        );
    }

    let holders = transpose(&access.granted, access.permissions.len());
    let free = Subsets::new(kept.free_roles().map(|(_, held)| held), &holders);
    let lacking = |user: &str, granted: &[u32]| -> BTreeSet<u32> {
        let supplied = users
            .get(user)
            .map(|entry| kept.supplied(entry))
            .unwrap_or_default();
        granted
            .iter()
            .copied()
            .filter(|one| !supplied.contains(one))
            .collect()
    };
    let lacking: Vec<_> = granted
        .iter()
        .map(|(user, granted)| lacking(user, granted))
        .collect();
    let needed = lacking
        .iter()
        .zip(&access.granted)
        .map(|(lacking, granted)| {
            let offered: BTreeSet<u32> = free
                .within(granted)
                .into_iter()
                .flat_map(|(_, held)| held)
                .copied()
                .collect();
            lacking.difference(&offered).copied().collect()
        });
    let problem = Problem {
        granted: &access.granted,
        needed: &needed.collect::<Vec<_>>(),
        permissions: access.permissions.len(),
        cap,
    };
    let mut cover = cover::solve(&problem, control)?;

    // Smaller roles choose their names first, and a junior stands before its seniors.
    cover
        .roles
        .sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
    let all = Subsets::new(
        kept.free_roles()
            .map(|(_, held)| held)
            .chain(cover.roles.iter().map(Vec::as_slice)),
        &holders,
    );
    let mut role_names: Vec<String> = kept.free_roles().map(|(name, _)| name.to_owned()).collect();
    let new_roles = define(access, &cover.roles, &all, &holders, &mut role_names, keep);
    for ((&user, granted), mut lacking) in granted.iter().zip(lacking) {
        let entry = users.entry(user.to_owned()).or_insert_with(|| Assignee {
            name: user.to_owned(),
            ..Assignee::default()
        });
        let roles = named(pick(&mut lacking, &all.within(granted), 1), &role_names);
        // Active from login, as the access was before.
        let defaults: BTreeSet<String> = names(&entry.default_roles).map(str::to_owned).collect();
        entry.default_roles.extend(
            roles
                .iter()
                .filter(|role| !defaults.contains(&role.value))
                .cloned(),
        );
        entry.roles.extend(roles);
    }
    let kept_roles = document.roles.iter().filter(|role| !role.admin).count();
    let first_new = document.roles.len();
    document.roles.extend(new_roles);
    document.users = users.into_values().collect();
    for entries in [&mut document.users, &mut document.groups] {
        entries.retain(|entry| !entry.roles.is_empty() || !entry.default_roles.is_empty());
    }

    let (text, policy) = writer::write(&document, "mine.")?;
    verify(access, &policy)?;
    let (outlier_users, outlier_permissions) = outliers(&policy, first_new);
    let spelled = |&(user, one): &(u32, u32)| {
        Some((
            access.users.get(user as usize)?.clone(),
            access.permissions.get(one as usize)?.bare(),
        ))
    };
    let report = Report {
        users: access.users.len(),
        permissions: access.permissions.len(),
        pairs: access.granted.iter().map(Vec::len).sum(),
        roles: kept_roles + cover.roles.len(),
        kept_roles,
        lower_bound: kept_roles + cover.lower_bound,
        optimal: cover.stop == Stop::Optimal,
        stopped: cover.stop,
        outlier_users,
        outlier_permissions,
        proof: cover.proof.iter().filter_map(spelled).collect(),
    };
    Ok(Mined {
        text,
        report,
        notices,
    })
}

fn named(roles: Vec<usize>, role_names: &[String]) -> Vec<Name> {
    let sorted: BTreeSet<_> = roles
        .into_iter()
        .filter_map(|at| role_names.get(at))
        .collect();
    sorted.into_iter().cloned().map(unplaced).collect()
}

/// Writes out the new `roles`, smallest first, and adds their names to `role_names`.
fn define(
    access: &Access,
    roles: &[Vec<u32>],
    all: &Subsets,
    holders: &[Vec<u32>],
    role_names: &mut Vec<String>,
    keep: &Policy,
) -> Vec<Role> {
    let mut taken = keep
        .document()
        .roles
        .iter()
        .map(|role| role.name.clone())
        .collect();
    let mut defined = Vec::new();
    for held in roles {
        let mut own: BTreeSet<u32> = held.iter().copied().collect();
        let mut juniors = all.within(held);
        juniors.retain(|(_, junior)| junior.len() < held.len());
        let contains = named(pick(&mut own, &juniors, WORTH_CONTAINING), role_names);
        let own = Vec::from_iter(own);
        let mut telling = held.clone();
        telling.sort_by_key(|one| {
            (
                own.binary_search(one).is_err(),
                holders.get(*one as usize).map(Vec::len),
            )
        });
        let name = naming::name(&access.named(&telling).collect::<Vec<_>>(), &mut taken);
        role_names.push(name.clone());
        let mut role = Role {
            name,
            contains,
            ..Role::default()
        };
        set_permissions(&mut role, access.named(&own).cloned());
        defined.push(role);
    }
    defined
}

/// Checks that `policy` gives each user exactly their permissions, and nobody else any.
fn verify(access: &Access, policy: &Policy) -> Result<(), MineError> {
    let Document {
        roles,
        users,
        groups,
        ..
    } = policy.document();
    let numbers: HashMap<&Permission, u32> = access.permissions.iter().zip(0..).collect();
    let number = |(one, _): (Permission, _)| numbers.get(&one).copied();
    let own: BTreeMap<&str, Vec<Option<u32>>> = roles
        .iter()
        .map(|role| (role.name.as_str(), role.permissions().map(number).collect()))
        .collect();
    let given = |entry: &Assignee| -> BTreeSet<Option<u32>> {
        let roles = policy.with_juniors(names(&entry.roles));
        roles
            .iter()
            .filter_map(|role| own.get(role.name.as_str()))
            .flatten()
            .copied()
            .collect()
    };
    for (user, granted) in access.users.iter().zip(&access.granted) {
        if !policy
            .user(user)
            .map(given)
            .unwrap_or_default()
            .into_iter()
            .eq(granted.iter().copied().map(Some))
        {
            return Err(MineError::Inexact(user.clone()));
        }
    }
    let others = users
        .iter()
        .filter(|user| access.users.binary_search(&user.name).is_err());
    match others.chain(groups).find(|entry| !given(entry).is_empty()) {
        Some(entry) => Err(MineError::Inexact(entry.name.clone())),
        None => Ok(()),
    }
}

/// Among the roles from `first_new` on, those with one member and those with one permission.
fn outliers(policy: &Policy, first_new: usize) -> (Vec<Outlier>, Vec<Outlier>) {
    let mut members = BTreeMap::<&str, Vec<&str>>::new();
    for user in &policy.document().users {
        for role in policy.with_juniors(names(&user.roles)) {
            members.entry(&role.name).or_default().push(&user.name);
        }
    }
    let (mut users, mut permissions) = (Vec::new(), Vec::new());
    for role in policy.document().roles.iter().skip(first_new) {
        let outlier = |name| Outlier {
            name,
            role: role.name.clone(),
        };
        if let Some([only]) = members.get(role.name.as_str()).map(Vec::as_slice) {
            users.push(outlier((*only).to_owned()));
        }
        if let ([], [(only, _)]) = (
            &role.contains[..],
            &role.permissions().take(2).collect::<Vec<_>>()[..],
        ) {
            permissions.push(outlier(only.bare()));
        }
    }
    users.sort();
    permissions.sort();
    (users, permissions)
}
