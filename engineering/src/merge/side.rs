//! One of the two policies, with what the merge asks of it again and again worked out once.

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::permission::Permission;
use rbac_common::policy::{Assignee, Policy, Role};

use crate::containment::{approvers, grantable_roles, names, names_of, restricted_roles};

/// A user or a group, which are the same in both policies if kind and name are.
pub type Holder<'a> = (&'static str, &'a str);
pub type Names<'a> = BTreeSet<&'a str>;

pub struct Side<'a> {
    pub label: &'a str,
    pub policy: &'a Policy,
    pub restricted: Names<'a>,
    pub approvers: Names<'a>,
    /// The roles whose permissions an administrator can change, directly or through a junior.
    pub grantable: Names<'a>,
    /// The required roles that some entry lacks or will lose, so that gaining one unlocks another.
    pub awaited: Names<'a>,
    pub entries: BTreeMap<Holder<'a>, &'a Assignee>,
    permissions: BTreeMap<&'a str, BTreeSet<Permission>>,
}

static NONE: BTreeSet<Permission> = BTreeSet::new();

/// Who has a role or can hand it out, and how long for.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Tenure<'a> {
    holder: Holder<'a>,
    assigns: bool,
    until: Option<String>,
}

fn awaited_roles(policy: &Policy) -> Names<'_> {
    let document = policy.document();
    let mut awaited = Names::new();
    for entry in document.users.iter().chain(&document.groups) {
        let lasting = names(&entry.roles).filter(|role| entry.until(role).is_none());
        let lasting = names_of(policy.with_juniors(lasting));
        let authorized = policy.with_juniors(names(&entry.roles));
        let required = authorized
            .into_iter()
            .flat_map(|role| names(&role.requires));
        awaited.extend(required.filter(|role| !lasting.contains(role)));
    }
    awaited
}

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
            grantable: grantable_roles(policy),
            awaited: awaited_roles(policy),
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

    pub fn tenures(&self, role: &str) -> BTreeSet<Tenure<'a>> {
        let seniors = names_of(self.policy.with_seniors([role]));
        let assigners = self
            .roles()
            .iter()
            .filter(|admin| names(&admin.can_assign).any(|role| seniors.contains(role)));
        let assigners = names_of(
            self.policy
                .with_seniors(assigners.map(|admin| admin.name.as_str())),
        );
        let mut tenures = BTreeSet::new();
        for (&holder, entry) in &self.entries {
            for (assigns, through) in [(false, &seniors), (true, &assigners)] {
                let held = names(&entry.roles).filter(|role| through.contains(role));
                tenures.extend(held.map(|role| Tenure {
                    holder,
                    assigns,
                    until: entry.until(role).map(|(_, end)| end.to_string()),
                }));
            }
        }
        tenures
    }
}
