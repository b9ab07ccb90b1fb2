//! Finds the new roles, and nests, names and assigns them.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;

use rbac_common::policy::{Assignee, Name, Role};

use super::keep::Kept;
use super::naming::Names;
use crate::access::Access;
use crate::containment::{MIN_JUNIOR_PERMISSIONS, names, pick};
use crate::cover::{self, Control, Cover, Problem, TooLarge};
use crate::writer::{set_permissions, without_location};

/// An index for finding the permission lists that are subsets of a given one. Each list is stored
/// under its rarest permission, so that few have to be compared.
pub struct Subsets<'a> {
    by_rarest: BTreeMap<u32, Vec<(usize, &'a [u32])>>,
}

impl<'a> Subsets<'a> {
    pub fn new(lists: impl Iterator<Item = &'a [u32]>, holders: &[Vec<u32>]) -> Self {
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

    pub fn within(&self, whole: &[u32]) -> Vec<(usize, &'a [u32])> {
        let near = whole
            .iter()
            .filter_map(|one| self.by_rarest.get(one))
            .flatten();
        near.filter(|(_, list)| list.iter().all(|one| whole.binary_search(one).is_ok()))
            .copied()
            .collect()
    }
}

pub struct Miner<'a> {
    pub access: &'a Access,
    pub kept: &'a Kept<'a>,
    /// For each permission, the users who hold it.
    pub holders: &'a [Vec<u32>],
    pub cap: Option<NonZeroUsize>,
    pub control: &'a Control<'a>,
    pub names: Names,
    /// The roles defined so far.
    pub roles: Vec<Role>,
}

impl Miner<'_> {
    /// Gives `users` what they still lack: either what needs a `password`, or what does not.
    ///
    /// The two kinds never share a role. A role that asks for a password cannot be activated at
    /// login, so any group in it would be missing there.
    pub fn add_roles(
        &mut self,
        users: &mut BTreeMap<String, Assignee>,
        password: bool,
    ) -> Result<Cover, TooLarge> {
        let (access, kept) = (self.access, self.kept);
        // For each user: the permissions that newly assigned roles may give, and those that they must.
        let (open, lacking): (Vec<Vec<u32>>, Vec<BTreeSet<u32>>) = (access
            .users
            .iter()
            .zip(&access.granted))
        .map(|(user, granted)| {
            let (entry, passwords) = (users.get(user), access.passwords(user));
            let guarded = entry.map(|entry| kept.guarded(entry)).unwrap_or_default();
            let supplied = kept.supplied(entry.into_iter().flat_map(|entry| names(&entry.roles)));
            let granted =
                || (granted.iter().copied()).filter(|one| passwords.contains(one) == password);
            (
                granted().filter(|one| !guarded.contains(one)).collect(),
                granted().filter(|one| !supplied.contains(one)).collect(),
            )
        })
        .unzip();
        let free_roles = || kept.free_roles().filter(|_| !password);
        let free = Subsets::new(free_roles().map(|(_, held)| held), self.holders);
        let needed = lacking.iter().zip(&open).map(|(lacking, open)| {
            let offered = free.within(open).into_iter().flat_map(|(_, held)| held);
            lacking
                .difference(&offered.copied().collect())
                .copied()
                .collect()
        });
        let problem = Problem {
            granted: &open,
            needed: &needed.collect::<Vec<_>>(),
            permissions: access.permissions.len(),
            cap: self.cap,
        };
        let mut cover = cover::solve(&problem, self.control)?;

        // Sorting by size gives small roles the short names, and defines each junior before its
        // seniors.
        cover
            .roles
            .sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
        let new_roles = cover.roles.iter().map(Vec::as_slice);
        let all = Subsets::new(
            free_roles().map(|(_, held)| held).chain(new_roles),
            self.holders,
        );
        let mut role_names: Vec<String> = free_roles().map(|(name, _)| name.to_owned()).collect();
        for held in &cover.roles {
            let role = self.define(held, &all, &role_names, password);
            role_names.push(role.name.clone());
            self.roles.push(role);
        }
        for ((user, open), mut lacking) in access.users.iter().zip(&open).zip(lacking) {
            let Some(entry) = users.get_mut(user) else {
                continue;
            };
            let roles = named(pick(&mut lacking, &all.within(open), 1), &role_names);
            // The user had this access from login before, unless it took a password.
            let defaults: BTreeSet<String> =
                names(&entry.default_roles).map(str::to_owned).collect();
            let is_new_default = |role: &&Name| !password && !defaults.contains(&role.value);
            entry
                .default_roles
                .extend(roles.iter().filter(is_new_default).cloned());
            entry.roles.extend(roles);
        }
        Ok(cover)
    }

    /// A role with the permissions `held`. It contains those of `all` that shorten it.
    fn define(
        &mut self,
        held: &[u32],
        all: &Subsets,
        role_names: &[String],
        password: bool,
    ) -> Role {
        let mut own: BTreeSet<u32> = held.iter().copied().collect();
        let mut juniors = all.within(held);
        juniors.retain(|(_, junior)| junior.len() < held.len());
        let contains = named(pick(&mut own, &juniors, MIN_JUNIOR_PERMISSIONS), role_names);
        let own = Vec::from_iter(own);
        let mut distinctive = held.to_vec();
        distinctive.sort_by_key(|one| {
            (
                own.binary_search(one).is_err(),
                self.holders.get(*one as usize).map(Vec::len),
            )
        });
        let prefix = if password { "sudo-" } else { "" };
        let mut role = Role {
            name: self
                .names
                .add(prefix, &self.access.named(&distinctive).collect::<Vec<_>>()),
            contains,
            reauthenticate: password.then(|| without_location(true)),
            ..Role::default()
        };
        set_permissions(&mut role, self.access.named(&own).cloned());
        role
    }
}

fn named(roles: Vec<usize>, role_names: &[String]) -> Vec<Name> {
    let sorted: BTreeSet<_> = roles
        .into_iter()
        .filter_map(|at| role_names.get(at))
        .collect();
    sorted.into_iter().cloned().map(without_location).collect()
}
