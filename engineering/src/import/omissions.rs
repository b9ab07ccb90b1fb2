//! The list of what an import could not carry over.

use std::collections::BTreeMap;

use rbac_common::permission::Permission;
use rbac_common::text::is_padding;
use serde::Serialize;

/// A rule or a membership that was not carried over, and why.
#[derive(Debug, Serialize)]
pub struct LeftOut {
    /// `file:line`, or `groups`.
    pub at: String,
    pub what: String,
    pub users: Vec<String>,
    pub reason: String,
}

/// Collects omissions in order of appearance, with one entry for all users of the same rule and
/// reason.
#[derive(Default)]
pub struct Omissions {
    pub list: Vec<LeftOut>,
    positions: BTreeMap<[String; 3], usize>,
}

impl Omissions {
    pub fn add(&mut self, at: &str, what: &str, user: Option<&str>, reason: &str) {
        let key = [at, what, reason].map(str::to_owned);
        let position = *self.positions.entry(key).or_insert_with_key(|key| {
            let [at, what, reason] = key.clone();
            self.list.push(LeftOut {
                at,
                what,
                users: Vec::new(),
                reason,
            });
            self.list.len() - 1
        });
        if let Some((entry, user)) = self.list.get_mut(position).zip(user)
            && entry.users.last().is_none_or(|last| last != user)
        {
            entry.users.push(user.to_owned());
        }
    }
}

/// Parses a permission, or says why it would not survive being written to a CSV file or a policy.
pub fn parse_permission(spelled: &str) -> Result<Permission, String> {
    if spelled.contains(char::REPLACEMENT_CHARACTER) {
        return Err("it is not UTF-8".to_owned());
    }
    if spelled.ends_with(is_padding) {
        return Err("it ends in a space, which CSV does not keep".to_owned());
    }
    spelled.parse().map_err(|fault| format!("{fault}"))
}
