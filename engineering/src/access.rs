//! Who holds which permission, in one canonical order, so that no result depends on the order or
//! spelling of the input.

use std::collections::BTreeMap;

use rbac_common::permission::Permission;
use rbac_common::text::csv_field;

use crate::cover::distinct;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Access {
    pub(crate) users: Vec<String>,
    pub(crate) permissions: Vec<Permission>,
    /// For each user, the sorted indexes of their permissions in `permissions`.
    pub(crate) granted: Vec<Vec<u32>>,
}

impl Access {
    /// Builds it from each user's indexes into `permissions`. That list may hold duplicates.
    pub(crate) fn new(held: BTreeMap<String, Vec<usize>>, permissions: Vec<Permission>) -> Self {
        let mut sorted: Vec<_> = permissions.into_iter().zip(0_usize..).collect();
        sorted.sort_unstable();
        let mut access = Self::default();
        let mut numbers = vec![0; sorted.len()];
        for (permission, place) in sorted {
            if access.permissions.last() != Some(&permission) {
                access.permissions.push(permission);
            }
            if let Some(number) = numbers.get_mut(place) {
                *number = access.permissions.len() as u32 - 1;
            }
        }
        for (user, places) in held {
            access.users.push(user);
            access.granted.push(distinct(
                places.iter().filter_map(|&at| numbers.get(at)).copied(),
            ));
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
        Self::new(held, permissions)
    }
}
