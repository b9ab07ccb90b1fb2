//! One of the two policies, with what the merge asks of it again and again worked out once.

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::permission::Permission;
use rbac_common::policy::{Assignee, Policy, Role};

use crate::containment::{approvers, names, names_of, restricted_roles};

/// A user or a group, which are the same in both policies if kind and name are.
pub type Holder<'a> = (&'static str, &'a str);
pub type Names<'a> = BTreeSet<&'a str>;

pub struct Side<'a> {
    pub label: &'a str,
    pub policy: &'a Policy,
    pub restricted: Names<'a>,
    pub approvers: Names<'a>,
    pub entries: BTreeMap<Holder<'a>, &'a Assignee>,
    permissions: BTreeMap<&'a str, BTreeSet<Permission>>,
}

static NONE: BTreeSet<Permission> = BTreeSet::new();

impl<'a> Side<'a> {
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

    /// With those of its juniors.
    pub fn permissions(&self, role: &str) -> &BTreeSet<Permission> {
        self.permissions.get(role).unwrap_or(&NONE)
    }

    /// `roles` and all that they contain.
    pub fn below<'n>(&self, roles: impl IntoIterator<Item = &'n str>) -> Names<'a> {
        names_of(self.policy.with_juniors(roles))
    }

    pub fn authorized(&self, holder: Holder<'a>) -> Names<'a> {
        self.below(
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

    pub fn members(&self, role: &str) -> BTreeSet<Holder<'a>> {
        let seniors = names_of(self.policy.with_seniors([role]));
        let holding = self
            .entries
            .iter()
            .filter(|(_, entry)| names(&entry.roles).any(|role| seniors.contains(role)));
        holding.map(|(holder, _)| *holder).collect()
    }
}
