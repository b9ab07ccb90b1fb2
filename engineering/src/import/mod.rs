//! What a host grants today through groups and sudo, as users and permissions.
//!
//! Nothing is approximated. What a role cannot say exactly is left out and listed with the reason.

mod commands;
pub(crate) mod defaults;
mod directory;
mod error;
pub(crate) mod grammar;
mod host;
pub(crate) mod matching;
pub(crate) mod omissions;
mod restrictions;
mod scanner;
mod sudoers;
pub(crate) mod syntax;
mod targets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::policy::listed;
use rbac_common::spelling::{check_name, shell_word};
use rbac_common::text::is_padding;

use crate::access::Access;
use commands::{Caller, Outcome};
pub use directory::Directory;
pub use error::ImportError;
pub use host::Host;
use matching::{Answer, is_user};
pub use omissions::LeftOut;
use omissions::{Omissions, parse_permission};
pub use sudoers::Sudoers;
use syntax::{Item, Rule};

pub(crate) const NOBODY: u32 = 65534;

/// The result of an import. Its text quotes the input, so callers pass it through `printable`
/// before showing it.
pub struct Import {
    pub access: Access,
    pub left_out: Vec<LeftOut>,
    /// Warnings about what will behave differently once roles replace sudo.
    pub cautions: Vec<String>,
    /// Shell commands that take users out of the groups that roles can now grant.
    pub steps: Vec<String>,
}

impl Host {
    /// The access of the users whose uid is at least `min_uid`.
    pub fn import(&self, min_uid: u32) -> Import {
        let why_skipped = |name: &str| match self.directory.users.get(name) {
            _ if check_name("a user", name).is_err()
                || name.contains(char::REPLACEMENT_CHARACTER)
                || name.trim_matches(is_padding) != name =>
            {
                Some("a policy cannot hold the user's name")
            }
            None => Some("the host has no such user"),
            Some(user) if user.uid == 0 => Some("root needs no role"),
            Some(user) if user.uid < min_uid || user.uid == NOBODY => {
                Some("system accounts open no session, so no role reaches them; see --min-uid")
            }
            Some(_) => None,
        };
        let (mut pairs, mut omitted) = (Vec::new(), Omissions::default());
        let (mut steps, mut cautions) = (Vec::new(), Vec::new());
        for (name, group) in &self.directory.groups {
            let (what, before) = (format!("group:{name}"), steps.len());
            for member in &group.members {
                let is_primary = self
                    .directory
                    .users
                    .get(member)
                    .is_some_and(|user| user.gid == group.gid);
                match why_skipped(member)
                    .map_or_else(|| parse_permission(&what), |reason| Err(reason.to_owned()))
                {
                    _ if is_primary => {}
                    Err(reason) => omitted.add("groups", &what, Some(member), &reason),
                    Ok(permission) => {
                        pairs.push((member.clone(), permission));
                        steps.push(format!(
                            "gpasswd -d {} {}",
                            shell_word(member),
                            shell_word(name)
                        ));
                    }
                }
            }
            if let Some(at) = self
                .restricts(name, Some(group.gid))
                .filter(|_| steps.len() > before)
            {
                steps.truncate(before);
                cautions.push(format!("keep the members of the group {name}: {at} restricts them, and taking them out would lift that"));
            }
        }

        for (name, group) in &self.directory.shadowed {
            let reason = format!(
                "its gid is {}, and the name stands for an earlier group",
                group.gid
            );
            for member in &group.members {
                omitted.add("groups", &format!("group:{name}"), Some(member), &reason);
            }
        }

        let rules = self.sudoers.rules.iter();
        let rules: Vec<_> = rules.map(|rule| (rule, self.targets(rule))).collect();
        let mut passwords = BTreeMap::new();
        let mut differences = BTreeMap::<_, BTreeSet<_>>::new();
        for (user, _) in self
            .directory
            .users
            .iter()
            .filter(|(_, user)| user.uid != 0)
        {
            for (rule, item, outcome) in Caller::new(self, &rules, user).outcomes() {
                match (why_skipped(user), outcome) {
                    (Some(reason), _) => omitted.add(&rule.at, &item.text(), Some(user), reason),
                    (None, Outcome::LeftOut(reason)) => {
                        omitted.add(&rule.at, &item.text(), Some(user), &reason)
                    }
                    (
                        None,
                        Outcome::Granted {
                            permission,
                            password,
                            cautions,
                        },
                    ) => {
                        // Each rule is judged with all later ones, so one without a password decides.
                        *passwords
                            .entry((user.as_str(), permission.clone()))
                            .or_insert(true) &= password;
                        pairs.push((user.clone(), permission));
                        for caution in cautions {
                            differences
                                .entry(caution)
                                .or_default()
                                .insert(rule.at.as_str());
                        }
                    }
                }
            }
        }
        self.unmatched(&mut omitted);
        cautions.extend(self.unknown_restrictions());
        cautions.extend(self.sudoers.cautions.iter().cloned());
        cautions.extend(
            differences
                .into_iter()
                .map(|((behaviour, advice), places)| {
                    format!("sudo {behaviour} at {}; {advice}", listed(places))
                }),
        );
        let mut access: Access = pairs.into_iter().collect();
        for ((user, permission), _) in passwords.iter().filter(|(_, asks)| **asks) {
            access.require_password(user, permission);
        }
        Import {
            access,
            left_out: omitted.list,
            cautions,
            steps,
        }
    }

    /// Lists the rules that apply to no user of this host, so that every rule is accounted for.
    fn unmatched(&self, omitted: &mut Omissions) {
        let is_for_here = |rule: &Rule| self.matches_host(&rule.hosts) != Answer::No;
        for rule in self.sudoers.rules.iter().filter(|rule| !is_for_here(rule)) {
            for item in rule.commands.iter().filter(|item| !item.negated) {
                omitted.add(
                    &rule.at,
                    &item.text(),
                    None,
                    "it is for other hosts; see --host",
                );
            }
        }
        self.unknown_users(omitted, |rule, _| is_for_here(rule));
    }

    /// Lists the files that sudo ignores, and the names in rules that match no user. `matters`
    /// chooses among those names.
    pub(crate) fn unknown_users(
        &self,
        omitted: &mut Omissions,
        matters: impl Fn(&Rule, &Item) -> bool,
    ) {
        for path in &self.sudoers.ignored_files {
            omitted.add(
                path,
                "every rule",
                None,
                "sudo ignores it, since others than root can write it",
            );
        }
        let is_known = |item: &Item| {
            let mut users = self.directory.users.keys();
            item.is_all() || users.any(|user| is_user(item, user, &self.directory) != Answer::No)
        };
        for rule in &self.sudoers.rules {
            let is_unknown = |item: &&Item| !item.negated && matters(rule, item) && !is_known(item);
            for unknown in rule.users.iter().filter(is_unknown) {
                for item in rule.commands.iter().filter(|item| !item.negated) {
                    omitted.add(
                        &rule.at,
                        &item.text(),
                        Some(&unknown.name),
                        "no user of this host matches that name",
                    );
                }
            }
        }
    }
}
