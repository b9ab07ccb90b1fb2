//! What a host grants today through groups and sudo, as users and permissions.
//!
//! Nothing is approximated. What a role cannot say exactly is left out and listed with the reason.

mod commands;
mod directory;
mod grammar;
mod matching;
mod scanner;
mod sudoers;
mod targets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rbac_common::permission::Permission;
use rbac_common::policy::listed;
use rbac_common::spelling::{check_name, shell_word};
use rbac_common::text::is_padding;
use serde::Serialize;

use crate::access::Access;
use commands::{Caller, Outcome};
pub use directory::Directory;
use matching::{Answer, is_user};
pub use sudoers::Sudoers;
use sudoers::{Item, Kind};

const NOBODY: u32 = 65534;

/// Not yet made safe to print.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("{}cannot read {path}: {error}", .included_at.as_ref().map_or(String::new(), |at| format!("{at}: ")))]
    Unreadable {
        path: String,
        included_at: Option<String>,
        error: std::io::Error,
    },
    #[error("{0}; check the file with `visudo -c`")]
    Syntax(String),
    #[error("{0}")]
    Directory(String),
}

impl ImportError {
    fn unreadable(path: &Path, error: std::io::Error) -> Self {
        Self::Unreadable {
            path: path.display().to_string(),
            included_at: None,
            error,
        }
    }

    fn included_at(mut self, at: &str) -> Self {
        if let Self::Unreadable { included_at, .. } = &mut self {
            included_at.get_or_insert_with(|| at.to_owned());
        }
        self
    }

    fn syntax(at: &str, fault: &str) -> Self {
        Self::Syntax(format!("{at}: {fault}"))
    }
}

pub struct Host {
    pub name: String,
    pub directory: Directory,
    pub sudoers: Sudoers,
}

/// No text in here is made safe to print yet.
pub struct Import {
    pub access: Access,
    pub left_out: Vec<LeftOut>,
    /// What differs once roles take the place of sudo.
    pub cautions: Vec<String>,
    /// Shell commands that take users out of the groups that roles can now grant.
    pub steps: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct LeftOut {
    /// `file:line`, or `groups`.
    pub at: String,
    pub what: String,
    pub users: Vec<String>,
    pub reason: String,
}

/// What was left out, with the users of one rule and one reason together, in order of appearance.
#[derive(Default)]
struct Omissions {
    list: Vec<LeftOut>,
    places: BTreeMap<[String; 3], usize>,
}

impl Omissions {
    fn add(&mut self, at: &str, what: &str, user: Option<&str>, reason: &str) {
        let key = [at, what, reason].map(str::to_owned);
        let place = *self.places.entry(key).or_insert_with_key(|key| {
            let [at, what, reason] = key.clone();
            self.list.push(LeftOut {
                at,
                what,
                users: Vec::new(),
                reason,
            });
            self.list.len() - 1
        });
        if let Some((entry, user)) = self.list.get_mut(place).zip(user)
            && entry.users.last().is_none_or(|last| last != user)
        {
            entry.users.push(user.to_owned());
        }
    }
}

/// The permission, if a policy can hold it as the host has it.
fn checked(spelled: &str) -> Result<Permission, String> {
    if spelled.contains(char::REPLACEMENT_CHARACTER) {
        return Err("it is not UTF-8".to_owned());
    }
    if spelled.ends_with(is_padding) {
        return Err("it ends in a space, which CSV does not keep".to_owned());
    }
    spelled.parse().map_err(|fault| format!("{fault}"))
}

fn spelled(command: &Item) -> String {
    [Some(&command.name), command.args.as_ref()]
        .into_iter()
        .flatten()
        .cloned()
        .collect::<Vec<_>>()
        .join(" ")
}

impl Host {
    /// The access of the users whose uid is at least `min_uid`.
    pub fn import(&self, min_uid: u32) -> Import {
        let excuse = |name: &str| match self.directory.users.get(name) {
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
                match excuse(member).map_or_else(|| checked(&what), |reason| Err(reason.to_owned()))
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
                cautions.push(format!("no step empties the group {name}: {at} restricts its members, and would stop doing so"));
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
        let mut differences = BTreeMap::<_, BTreeSet<_>>::new();
        for (user, _) in self
            .directory
            .users
            .iter()
            .filter(|(_, user)| user.uid != 0)
        {
            for (rule, item, outcome) in Caller::new(self, &rules, user).outcomes() {
                match (excuse(user), outcome) {
                    (Some(reason), _) => omitted.add(&rule.at, &spelled(item), Some(user), reason),
                    (None, Outcome::LeftOut(reason)) => {
                        omitted.add(&rule.at, &spelled(item), Some(user), &reason)
                    }
                    (
                        None,
                        Outcome::Granted {
                            permission,
                            cautions,
                        },
                    ) => {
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
        cautions.extend(differences.into_iter().map(|((habit, advice), places)| {
            format!("sudo {habit} at {}; {advice}", listed(places))
        }));
        Import {
            access: pairs.into_iter().collect(),
            left_out: omitted.list,
            cautions,
            steps,
        }
    }

    /// Lists what reaches no user here, so that every rule is accounted for.
    fn unmatched(&self, omitted: &mut Omissions) {
        for path in &self.sudoers.distrusted {
            omitted.add(
                path,
                "every rule",
                None,
                "sudo ignores it, since others than root can write it",
            );
        }
        for rule in &self.sudoers.rules {
            let is_known = |item: &Item| {
                item.is_all()
                    || self
                        .directory
                        .users
                        .keys()
                        .any(|user| is_user(item, user, &self.directory) != Answer::No)
            };
            let strangers: Vec<_> = rule
                .users
                .iter()
                .filter(|item| !item.negated && !is_known(item))
                .collect();
            for what in rule
                .commands
                .iter()
                .filter(|item| !item.negated)
                .map(spelled)
            {
                if self.is_among(&rule.hosts) == Answer::No {
                    omitted.add(&rule.at, &what, None, "it is for other hosts; see --host");
                    continue;
                }
                for stranger in &strangers {
                    omitted.add(
                        &rule.at,
                        &what,
                        Some(&stranger.name),
                        "no user of this host answers to that",
                    );
                }
            }
        }
    }

    /// A group may be unknown only because its directory is down, and its members then pass as free.
    fn unknown_restrictions(&self) -> impl Iterator<Item = String> {
        let groups = self
            .sudoers
            .people()
            .filter_map(|item| item.name.strip_prefix('%'));
        let unknown: BTreeSet<_> = groups
            .filter(|name| {
                !name.starts_with(['#', ':']) && !self.directory.groups.contains_key(*name)
            })
            .collect();
        unknown.into_iter().filter_map(|name| {
            let at = self.restricts(name, None)?;
            Some(format!("{at} restricts the group {name}, which the host does not know; if its directory is down, import again later"))
        })
    }

    /// Where sudoers holds members of a group back, so that leaving the group would widen access.
    fn restricts(&self, name: &str, gid: Option<u32>) -> Option<&str> {
        let is_it = |item: &&Item| {
            item.name
                .strip_prefix('%')
                .is_some_and(|written| match written.strip_prefix('#') {
                    Some(number) => gid.is_some() && number.parse().ok() == gid,
                    None => {
                        written.eq_ignore_ascii_case(name)
                            || self
                                .directory
                                .gids_like(written)
                                .any(|other| Some(other) == gid)
                    }
                })
        };
        let rule = self.sudoers.rules.iter().find(|rule| {
            let confined = rule
                .flags
                .iter()
                .any(|(flag, on)| *on && commands::confines(flag));
            let forbids = confined || rule.commands.iter().any(|command| command.negated);
            let targets = rule.runas.iter().flat_map(|runas| &runas.users);
            rule.users
                .iter()
                .filter(is_it)
                .any(|item| item.negated || forbids)
                || targets.filter(is_it).any(|item| item.negated)
        });
        let setting = self.sudoers.settings.iter().find(|setting| {
            let Some((Kind::User | Kind::Runas, list)) = &setting.binding else {
                return false;
            };
            let holds_back = commands::confines(&setting.name)
                || setting.value.is_some() && commands::burdens(&setting.name);
            list.iter()
                .filter(is_it)
                .any(|item| item.negated || holds_back)
        });
        rule.map(|rule| rule.at.as_str())
            .or(setting.map(|setting| setting.at.as_str()))
    }
}
