//! A policy with the look-up tables that a merge needs.

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::permission::Permission;
use rbac_common::policy::{Assignee, Policy, Role};

use crate::containment::{approvers, grantable_roles, names, names_of, restricted_roles};

/// A user or a group, which are the same in both policies if kind and name are.
pub type Holder<'a> = (&'static str, &'a str);
pub type Names<'a> = BTreeSet<&'a str>;

pub struct IndexedPolicy<'a> {
    pub label: &'a str,
    pub policy: &'a Policy,
    pub restricted: Names<'a>,
    pub approvers: Names<'a>,
    /// The roles whose permissions an administrator can change, directly or through a junior.
    pub grantable: Names<'a>,
    /// The roles named in a `requires` that some user or group lacks, or has only until a date.
    /// Gaining one through the merge would unlock another role.
    pub unmet_requirements: Names<'a>,
    pub entries: BTreeMap<Holder<'a>, &'a Assignee>,
    permissions: BTreeMap<&'a str, BTreeSet<Permission>>,
}

static NONE: BTreeSet<Permission> = BTreeSet::new();

/// A user or group that has a role, or can assign it, and until when.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Assignment<'a> {
    holder: Holder<'a>,
    assigns: bool,
    until: Option<String>,
}

fn unmet_requirements(policy: &Policy) -> Names<'_> {
    let document = policy.document();
    let mut unmet_requirements = Names::new();
    for entry in document.users.iter().chain(&document.groups) {
        let lasting = names(&entry.roles).filter(|role| entry.until(role).is_none());
        let lasting = names_of(policy.with_juniors(lasting));
        let authorized = policy.with_juniors(names(&entry.roles));
        let required = authorized
            .into_iter()
            .flat_map(|role| names(&role.requires));
        unmet_requirements.extend(required.filter(|role| !lasting.contains(role)));
    }
    unmet_requirements
}

impl<'a> IndexedPolicy<'a> {
    pub fn new(label: &'a str, policy: &'a Policy) -> Self {
        let document = policy.document();
        let keyed = |kind, entries: &'a [Assignee]| {
            entries
                .iter()
                .map(move |entry| ((kind, entry.name.as_str()), entry))
        };
        Self {
            label,
            policy,
            restricted: restricted_roles(policy),
            approvers: approvers(policy).collect(),
            grantable: grantable_roles(policy),
            unmet_requirements: unmet_requirements(policy),
            entries: keyed("user", &document.users)
                .chain(keyed("group", &document.groups))
                .collect(),
            permissions: document
                .roles
                .iter()
                .map(|role| (role.name.as_str(), policy.permissions_of(&role.name)))
                .collect(),
        }
    }

    pub fn roles(&self) -> &'a [Role] {
        &self.policy.document().roles
    }

    /// The permissions of `role`, including those of its juniors.
    pub fn permissions(&self, role: &str) -> &BTreeSet<Permission> {
        self.permissions.get(role).unwrap_or(&NONE)
    }

    /// `roles` and all that they contain.
    pub fn with_juniors<'n>(&self, roles: impl IntoIterator<Item = &'n str>) -> Names<'a> {
        names_of(self.policy.with_juniors(roles))
    }

    pub fn authorized(&self, holder: Holder<'a>) -> Names<'a> {
        self.with_juniors(
            self.entries
                .get(&holder)
                .into_iter()
                .flat_map(|entry| names(&entry.roles)),
        )
    }

    pub fn granted(&self, holder: Holder<'a>) -> BTreeSet<&Permission> {
        let roles = self
            .entries
            .get(&holder)
            .into_iter()
            .flat_map(|entry| names(&entry.roles));
        roles.flat_map(|role| self.permissions(role)).collect()
    }

    pub fn assignments(&self, role: &str) -> BTreeSet<Assignment<'a>> {
        let seniors = names_of(self.policy.with_seniors([role]));
        let assigners = self
            .roles()
            .iter()
            .filter(|admin| names(&admin.can_assign).any(|role| seniors.contains(role)));
        let assigners = names_of(
            self.policy
                .with_seniors(assigners.map(|admin| admin.name.as_str())),
        );
        let mut assignments = BTreeSet::new();
        for (&holder, entry) in &self.entries {
            for (assigns, through) in [(false, &seniors), (true, &assigners)] {
                let held = names(&entry.roles).filter(|role| through.contains(role));
                assignments.extend(held.map(|role| Assignment {
                    holder,
                    assigns,
                    until: entry.until(role).map(|(_, end)| end.to_string()),
                }));
            }
        }
        assignments
    }
}
