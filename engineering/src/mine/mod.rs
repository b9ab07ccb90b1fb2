//! From who holds what to a checked policy: finds the roles, then nests, names and assigns them.

mod constraints;
mod keep;
mod naming;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroUsize;

use rbac_common::permission::Permission;
use rbac_common::policy::{
    Assignee, Diagnostic, Diagnostics, Document, Name, Policy, Role, listed,
};
use rbac_common::text::printable;
use serde::Serialize;

use crate::access::Access;
use crate::containment::{MIN_JUNIOR_PERMISSIONS, names, pick};
use crate::cover::{self, Control, Problem, Stop, TooLarge, transpose};
use crate::writer::{self, set_permissions, without_location};
use constraints::{Constraints, Member};
use keep::Kept;
pub use keep::Now;
use naming::Names;

#[derive(Debug, thiserror::Error)]
pub enum MineError {
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    /// The result would break a rule of the kept policy. The notices say which assignments changed.
    #[error("{}the result would not be a valid policy; change the kept policy or the CSV file:\n{}", lines(.0), messages(.1))]
    Invalid(Vec<String>, Diagnostics),
    #[error("the result would change the permissions of {}; this is a fault in rbacctl", printable(.0))]
    Inexact(String),
}

fn lines(notices: &[String]) -> String {
    let line = |notice: &String| format!("{}\n", printable(notice));
    notices.iter().map(line).collect()
}

/// The error messages without their locations, which would point into a file that is never written.
fn messages(errors: &Diagnostics) -> String {
    let messages = errors.errors.iter().map(|error| error.message.clone());
    lines(&messages.collect::<Vec<_>>())
}

pub struct Mined {
    /// The policy, as TOML.
    pub text: String,
    pub report: Report,
    /// What happened to the kept policy's assignments. The text quotes the input, so callers pass
    /// it through `printable` before showing it.
    pub notices: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub users: usize,
    pub permissions: usize,
    pub pairs: usize,
    /// The number of roles. Like `lower_bound`, it includes the kept roles.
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

/// An index for finding the permission lists that are subsets of a given one. Each list is stored
/// under its rarest permission, so that few have to be compared.
struct Subsets<'a> {
    by_rarest: BTreeMap<u32, Vec<(usize, &'a [u32])>>,
}

impl<'a> Subsets<'a> {
    fn new(lists: impl Iterator<Item = &'a [u32]>, holders: &[Vec<u32>]) -> Self {
        let mut by_rarest = BTreeMap::<_, Vec<_>>::new();
        for (at, list) in lists.enumerate() {
            if let Some(&rarest) = list
                .iter()
                .min_by_key(|&&one| holders.get(one as usize).map(Vec::len))
            {
                by_rarest.entry(rarest).or_default().push((at, list));
            }
        }
        Self { by_rarest }
    }

    fn within(&self, whole: &[u32]) -> Vec<(usize, &'a [u32])> {
        let near = whole
            .iter()
            .filter_map(|one| self.by_rarest.get(one))
            .flatten();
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
    now: Now,
) -> Result<Mined, MineError> {
    let kept = Kept::new(keep, access, now);
    let mut notices = Vec::new();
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
    let constraints = Constraints::new(keep, access);
    apply_constraints(
        &kept,
        &constraints,
        &free,
        &granted,
        &mut users,
        &mut notices,
    )?;
    // For each user: the permissions that newly assigned roles may give, and those that they must
    // give.
    let (open, lacking): (Vec<Vec<u32>>, Vec<BTreeSet<u32>>) = (granted.iter())
        .map(|(user, granted)| {
            let entry = users.get(*user);
            let guarded = entry.map(|entry| kept.guarded(entry)).unwrap_or_default();
            let supplied = kept.supplied(entry.into_iter().flat_map(|entry| names(&entry.roles)));
            let granted = || granted.iter().copied();
            (
                granted().filter(|one| !guarded.contains(one)).collect(),
                granted().filter(|one| !supplied.contains(one)).collect(),
            )
        })
        .unzip();
    let needed = lacking.iter().zip(&open).map(|(lacking, open)| {
        let offered: BTreeSet<u32> = free
            .within(open)
            .into_iter()
            .flat_map(|(_, held)| held)
            .copied()
            .collect();
        lacking.difference(&offered).copied().collect()
    });
    let problem = Problem {
        granted: &open,
        needed: &needed.collect::<Vec<_>>(),
        permissions: access.permissions.len(),
        cap,
    };
    let mut cover = cover::solve(&problem, control)?;

    // Sorting by size gives small roles the short names, and defines each junior before its
    // seniors.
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
    for ((&user, open), mut lacking) in granted.keys().zip(&open).zip(lacking) {
        let Some(entry) = users.get_mut(user) else {
            continue;
        };
        let roles = named(pick(&mut lacking, &all.within(open), 1), &role_names);
        // The roles become default roles, since the user had this access from login before.
        let defaults: BTreeSet<String> = names(&entry.default_roles).map(str::to_owned).collect();
        entry.default_roles.extend(
            roles
                .iter()
                .filter(|role| !defaults.contains(&role.value))
                .cloned(),
        );
        entry.roles.extend(roles);
        let limit = keep.settings().max_active_roles.as_ref();
        if limit.is_some_and(|limit| entry.default_roles.len() > limit.value as usize) {
            notices.push(format!(
                "user {user} has more default roles than max_active_roles lets a login take"
            ));
        }
    }
    let kept_roles = document.roles.iter().filter(|role| !role.admin).count();
    document.roles.extend(new_roles);
    document.users = users.into_values().collect();
    for entries in [&mut document.users, &mut document.groups] {
        entries.retain(|entry| !entry.roles.is_empty() || !entry.default_roles.is_empty());
    }

    let written = writer::write(&document, keep.additions(), "mine.");
    let (text, policy) = written.map_err(|errors| MineError::Invalid(notices.clone(), errors))?;
    verify(access, &policy)?;
    let (outlier_users, outlier_permissions) = outliers(&policy, keep);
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

/// Gives each user the constrained kept roles that their permissions call for, and refuses if new
/// roles would still get around a constraint.
fn apply_constraints(
    kept: &Kept,
    constraints: &Constraints,
    free: &Subsets,
    granted: &BTreeMap<&str, &[u32]>,
    users: &mut BTreeMap<String, Assignee>,
    notices: &mut Vec<String>,
) -> Result<(), MineError> {
    let mut violations = Vec::new();
    let mut partly_bypassed = BTreeMap::<&str, Vec<&str>>::new();
    for (&name, &granted) in granted {
        let entry = users.entry(name.to_owned()).or_insert_with(|| Assignee {
            name: name.to_owned(),
            ..Assignee::default()
        });
        let roles_before = constraints.authorized(names(&entry.roles));
        let permissions_before = kept.supplied(names(&entry.roles));
        // The kept policy itself puts no constraint on what its plain roles give.
        let offered = free.within(granted).into_iter().flat_map(|(_, held)| held);
        let mut wanted: BTreeSet<u32> = granted.iter().copied().collect();
        for supplied in offered.chain(&permissions_before) {
            wanted.remove(supplied);
        }
        kept.assign_constrained(entry, granted, wanted.clone(), notices);
        let lacking = &wanted - &kept.supplied(names(&entry.roles));
        let member = Member {
            name,
            granted,
            roles_before,
            permissions_before,
            roles_after: constraints.authorized(names(&entry.roles)),
            unconstrained: &lacking,
        };
        violations.extend(constraints.violations(&member));
        for role in constraints.partly_bypassed(&member) {
            partly_bypassed.entry(role).or_default().push(name);
        }
    }
    if !violations.is_empty() {
        let errors = violations.into_iter().map(|message| Diagnostic {
            at: Default::default(),
            message,
            help: None,
            snippet: None,
        });
        let errors = errors.collect();
        return Err(MineError::Invalid(
            Vec::new(),
            Diagnostics { errors, omitted: 0 },
        ));
    }
    notices.extend(partly_bypassed.into_iter().map(|(role, users)| {
        format!(
            "new roles give permissions of the kept role {role}, without its constraints, to {}",
            listed(users)
        )
    }));
    Ok(())
}

fn named(roles: Vec<usize>, role_names: &[String]) -> Vec<Name> {
    let sorted: BTreeSet<_> = roles
        .into_iter()
        .filter_map(|at| role_names.get(at))
        .collect();
    sorted.into_iter().cloned().map(without_location).collect()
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
    let mut taken = Names::besides(keep.document().roles.iter().map(|role| &role.name));
    let mut defined = Vec::new();
    for held in roles {
        let mut own: BTreeSet<u32> = held.iter().copied().collect();
        let mut juniors = all.within(held);
        juniors.retain(|(_, junior)| junior.len() < held.len());
        let contains = named(pick(&mut own, &juniors, MIN_JUNIOR_PERMISSIONS), role_names);
        let own = Vec::from_iter(own);
        let mut distinctive = held.clone();
        distinctive.sort_by_key(|one| {
            (
                own.binary_search(one).is_err(),
                holders.get(*one as usize).map(Vec::len),
            )
        });
        let name = taken.add(&access.named(&distinctive).collect::<Vec<_>>());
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

/// Among the roles that were not kept, those with one member and those with one permission.
fn outliers(policy: &Policy, keep: &Policy) -> (Vec<Outlier>, Vec<Outlier>) {
    let mut members = BTreeMap::<&str, Vec<&str>>::new();
    for user in &policy.document().users {
        for role in policy.with_juniors(names(&user.roles)) {
            members.entry(&role.name).or_default().push(&user.name);
        }
    }
    let (mut users, mut permissions) = (Vec::new(), Vec::new());
    let roles = policy.document().roles.iter();
    for role in roles.filter(|role| keep.role(&role.name).is_none()) {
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
