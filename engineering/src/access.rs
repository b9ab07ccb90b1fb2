//! Who holds which permission, in one canonical order, so that no result depends on the order or
//! spelling of the input.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use rbac_common::permission::Permission;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub(crate) users: Vec<String>,
    pub(crate) permissions: Vec<Permission>,
    /// For each user, places in `permissions`, in order.
    pub(crate) granted: Vec<Vec<u32>>,
}

impl Access {
    /// From each user's places in `permissions`, which may repeat itself.
    pub(crate) fn new(held: BTreeMap<String, Vec<usize>>, permissions: &[Permission]) -> Self {
        let sorted: BTreeSet<_> = permissions.iter().collect();
        let mut access = Self {
            permissions: sorted.into_iter().cloned().collect(),
            ..Self::default()
        };
        let numbers: Vec<_> = permissions.iter().map(|one| access.number(one)).collect();
        for (user, places) in held {
            let granted: BTreeSet<_> = places.iter().filter_map(|&at| *numbers.get(at)?).collect();
            access.users.push(user);
            access.granted.push(granted.into_iter().collect());
        }
        access
    }

    pub(crate) fn number(&self, permission: &Permission) -> Option<u32> {
        Some(self.permissions.binary_search(permission).ok()? as u32)
    }

    pub(crate) fn named<'a>(&'a self, numbers: &'a [u32]) -> impl Iterator<Item = &'a Permission> {
        numbers
            .iter()
            .filter_map(|&number| self.permissions.get(number as usize))
    }

    /// Every user with every permission of theirs, in order.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &Permission)> {
        let users = self.users.iter().zip(&self.granted);
        users.flat_map(|(user, held)| self.named(held).map(move |one| (user.as_str(), one)))
    }

    /// As `user,permission` CSV, which [`crate::intake::read`] reads back unchanged.
    pub fn to_csv(&self) -> String {
        let row = |(user, one): (&str, &Permission)| {
            format!("{},{}\n", csv_field(user), csv_field(&one.bare()))
        };
        std::iter::once("user,permission\n".to_owned())
            .chain(self.pairs().map(row))
            .collect()
    }
}

impl FromIterator<(String, Permission)> for Access {
    fn from_iter<I: IntoIterator<Item = (String, Permission)>>(pairs: I) -> Self {
        let (mut held, mut permissions) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (user, permission) in pairs {
            held.entry(user).or_default().push(permissions.len());
            permissions.push(permission);
        }
        Self::new(held, &permissions)
    }
}

/// Whether a spreadsheet would run `text` as a formula, but for the apostrophes before it.
pub(crate) fn is_formula(text: &str) -> bool {
    text.trim_start_matches('\'')
        .starts_with(['=', '+', '-', '@'])
}

/// `text` as one CSV field. An apostrophe keeps a spreadsheet from running it as a formula.
pub fn csv_field(text: &str) -> Cow<'_, str> {
    let text = if is_formula(text) {
        Cow::Owned(format!("'{text}"))
    } else {
        Cow::Borrowed(text)
    };
    if text.contains([',', ';', '\t', '"', '\r', '\n']) {
        Cow::Owned(format!("\"{}\"", text.replace('"', "\"\"")))
    } else {
        text
    }
}
