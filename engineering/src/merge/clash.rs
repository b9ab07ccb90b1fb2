//! Finds the people in both policies whose access taken together defeats a separation set.
//!
//! A set lists roles, but it exists because of what they allow. So permissions from the other
//! policy count whichever role gives them. Otherwise a role that was not joined would get around
//! the set.

use std::collections::BTreeSet;
use std::fmt;

use rbac_common::permission::Permission;
use rbac_common::policy::{Separation, SeparationKind, listed};
use serde::Serialize;

use super::equal::Joined;
use super::indexed::{Holder, IndexedPolicy, Names};
use crate::containment::names;

#[derive(Debug, Serialize)]
pub struct Clash {
    /// `user` or `group`.
    pub kind: &'static str,
    pub name: String,
    pub separation: String,
    /// Where the set is written.
    pub at: String,
    pub at_most: u32,
    /// The set's roles that they have in its own policy.
    pub held: Vec<String>,
    /// The set's roles whose permissions the other policy adds.
    pub gained: Vec<String>,
    /// The other policy's label, and their roles in it that do so.
    pub other: String,
    pub through: Vec<String>,
}

impl fmt::Display for Clash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            kind,
            name,
            separation,
            at,
            at_most,
            held,
            gained,
            other,
            through,
        } = self;
        let held = if held.is_empty() {
            String::new()
        } else {
            format!("has {} and ", listed(held))
        };
        write!(
            f,
            "{kind} {name} {held}would gain {} through {} of {other}, but separation {separation} ({at}) allows at most {at_most}; take one of these roles away",
            listed(gained),
            listed(through)
        )
    }
}

/// The clashes with the sets of `owner`. `to_owner` names the joined roles of `other`.
pub fn clashes<'a>(
    owner: &IndexedPolicy<'a>,
    other: &IndexedPolicy<'a>,
    to_owner: &Joined<'a>,
) -> Vec<Clash> {
    let sets = &owner.policy.document().separations;
    let in_both = owner
        .entries
        .keys()
        .filter(|holder| !sets.is_empty() && other.entries.contains_key(holder));
    in_both
        .flat_map(|&holder| clashes_of(holder, owner, other, to_owner))
        .collect()
}

fn clashes_of<'a>(
    holder: Holder<'a>,
    owner: &IndexedPolicy<'a>,
    other: &IndexedPolicy<'a>,
    to_owner: &Joined<'a>,
) -> Vec<Clash> {
    let translated = |roles: Names| {
        owner.with_juniors(roles.iter().filter_map(|role| to_owner.get(role).copied()))
    };
    let defaults = |side: &IndexedPolicy<'a>| {
        side.with_juniors(
            side.entries
                .get(&holder)
                .into_iter()
                .flat_map(|entry| names(&entry.default_roles)),
        )
    };
    let (held, joined) = (
        owner.authorized(holder),
        translated(other.authorized(holder)),
    );
    let (had, added) = (owner.granted(holder), other.granted(holder));
    let all = &had | &added;
    let allows = |granted: &BTreeSet<&Permission>, role: &str| {
        owner
            .permissions(role)
            .iter()
            .all(|one| granted.contains(one) || granted.iter().any(|wide| wide.covers(one)))
    };
    let check = |set: &'a Separation| {
        let members: Names = names(&set.roles).collect();
        let unnamed = |role: &&str| {
            !held.contains(role)
                && !joined.contains(role)
                && allows(&all, role)
                && !allows(&had, role)
        };
        let unnamed: Names = members.iter().copied().filter(unnamed).collect();
        // The daemon enforces a dynamic set on joined roles by itself. Those clash only if they are
        // default roles, which could not all be activated at login.
        let (held, gained) = if set.kind == SeparationKind::Static || !unnamed.is_empty() {
            (&held & &members, &(&joined & &members) | &unnamed)
        } else {
            (
                &defaults(owner) & &members,
                &translated(defaults(other)) & &members,
            )
        };
        let gained = &gained - &held;
        if gained.is_empty() || held.len() + gained.len() <= set.at_most as usize {
            return None;
        }
        let brings = |&role: &&str| {
            let shares = |member: &&str| {
                other
                    .permissions(role)
                    .iter()
                    .any(|wide| owner.permissions(member).iter().any(|one| wide.covers(one)))
            };
            gained.iter().any(shares)
                || !translated(other.with_juniors([role])).is_disjoint(&gained)
        };
        let through = names(&other.entries.get(&holder)?.roles)
            .filter(brings)
            .map(str::to_owned)
            .collect();
        let owned = |roles: &Names| roles.iter().copied().map(str::to_owned).collect();
        Some(Clash {
            kind: holder.0,
            name: holder.1.to_owned(),
            separation: set.name.clone(),
            at: set.at.file_and_line(),
            at_most: set.at_most,
            held: owned(&held),
            gained: owned(&gained),
            other: other.label.to_owned(),
            through,
        })
    };
    owner
        .policy
        .document()
        .separations
        .iter()
        .filter_map(check)
        .collect()
}
