//! The host's users and groups, from the name service or from copies of passwd and group.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use super::error::ImportError;
use super::sudoers::Sudoers;
use super::syntax::Item;

#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Debug)]
pub struct Group {
    pub gid: u32,
    pub members: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub struct Directory {
    pub(crate) users: BTreeMap<String, User>,
    /// The first entry of each name. Later entries with the same name and gid add their members to
    /// it.
    pub(crate) groups: BTreeMap<String, Group>,
    /// Entries that repeat an earlier group's name with another gid. A look-up by name never finds
    /// them.
    pub(crate) shadowed: Vec<(String, Group)>,
    /// For each group number, its first name and the members under any of its names.
    by_gid: BTreeMap<u32, (String, BTreeSet<String>)>,
    /// The numbers of each group name, in lower case.
    gids: BTreeMap<String, BTreeSet<u32>>,
}

/// The entries of `keys` in a database, or all that it lists.
fn getent(database: &str, keys: &[&str]) -> Result<String, ImportError> {
    let failed =
        |cause: String| ImportError::Directory(format!("`getent {database}` failed: {cause}"));
    let output = Command::new("/usr/bin/getent")
        .args(["--", database])
        .args(keys)
        .output();
    let output = output.map_err(|error| failed(error.to_string()))?;
    // getent(1) exits with 2 if one of the keys is unknown.
    if !matches!(output.status.code(), Some(0 | 2)) {
        return Err(failed(format!(
            "{} {}",
            output.status,
            String::from_utf8_lossy(&output.stderr)
        )));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn entries(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let lines = (1..).zip(text.lines().map(str::trim));
    lines
        .filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', '+', '-']))
        .map(|(number, line)| (number, line.split(':').collect()))
}

/// Whether `written` is this group's name, or `#` and its number.
fn is_written(written: &str, name: &str, gid: u32) -> bool {
    written == name || (written.strip_prefix('#')).is_some_and(|number| number.parse() == Ok(gid))
}

impl Directory {
    /// Reads the files that are given, and asks the name service in place of the others.
    ///
    /// LDAP and SSSD often do not enumerate their entries, so the names that appear in `sudoers`
    /// and in groups are also looked up one by one.
    pub fn read(
        passwd: Option<&Path>,
        group: Option<&Path>,
        sudoers: &Sudoers,
    ) -> Result<Self, ImportError> {
        let load = |file: Option<&Path>, database: &str, keys: BTreeSet<&str>| match file {
            Some(path) => match std::fs::read(path) {
                Ok(bytes) => Ok((
                    path.display().to_string(),
                    String::from_utf8_lossy(&bytes).into_owned(),
                )),
                Err(error) => Err(ImportError::unreadable(path, error)),
            },
            None => {
                let mut text = getent(database, &[])?;
                let listed: BTreeSet<_> = text
                    .lines()
                    .filter_map(|line| line.split(':').next())
                    .collect();
                let unlisted: Vec<&str> = keys
                    .into_iter()
                    .map(|key| key.trim_start_matches('#'))
                    .filter(|key| !listed.contains(key))
                    .collect();
                for keys in unlisted.chunks(500) {
                    text += &getent(database, keys)?;
                }
                Ok((format!("getent {database}"), text))
            }
        };
        let named = || {
            sudoers
                .users_and_groups()
                .filter(|item| !item.is_all())
                .map(|item| item.name.as_str())
        };
        let mut directory = Self::default();
        let (source, text) = load(
            group,
            "group",
            named()
                .filter_map(|name| name.strip_prefix('%'))
                .chain(sudoers.target_groups())
                .collect(),
        )?;
        directory.add_groups(&source, &text)?;
        let members = directory
            .groups
            .values()
            .flat_map(|group| &group.members)
            .map(String::as_str);
        let (source, text) = load(
            passwd,
            "passwd",
            named()
                .filter(|name| !name.starts_with(['%', '+']))
                .chain(members)
                .collect(),
        )?;
        directory.add_users(&source, &text)?;
        Ok(directory)
    }

    fn add_users(&mut self, source: &str, text: &str) -> Result<(), ImportError> {
        for (line, fields) in entries(text) {
            let user = match fields[..] {
                [name, _, uid, gid, _, _, _] => uid
                    .parse()
                    .ok()
                    .zip(gid.parse().ok())
                    .map(|(uid, gid)| (name, User { uid, gid })),
                _ => None,
            };
            let (name, user) = user.ok_or_else(|| {
                ImportError::Directory(format!(
                    "{source}:{line} is not a passwd entry; check the file with pwck"
                ))
            })?;
            self.users.entry(name.to_owned()).or_insert(user);
        }
        Ok(())
    }

    fn add_groups(&mut self, source: &str, text: &str) -> Result<(), ImportError> {
        for (line, fields) in entries(text) {
            let group = match fields[..] {
                [name, _, gid, members] => gid.parse().ok().map(|gid| (name, gid, members)),
                _ => None,
            };
            let (name, gid, members) = group.ok_or_else(|| {
                ImportError::Directory(format!(
                    "{source}:{line} is not a group entry; check the file with grpck"
                ))
            })?;
            let members: BTreeSet<_> = members
                .split(',')
                .map(str::trim)
                .filter(|name| !name.is_empty())
                .map(str::to_owned)
                .collect();
            self.gids
                .entry(name.to_ascii_lowercase())
                .or_default()
                .insert(gid);
            let (_, holders) = self
                .by_gid
                .entry(gid)
                .or_insert_with(|| (name.to_owned(), BTreeSet::new()));
            holders.extend(members.iter().cloned());
            let group = self.groups.entry(name.to_owned()).or_insert(Group {
                gid,
                members: BTreeSet::new(),
            });
            if group.gid == gid {
                group.members.extend(members);
            } else {
                self.shadowed
                    .push((name.to_owned(), Group { gid, members }));
            }
        }
        Ok(())
    }

    /// Whether `name` has the group with this number, as a primary or a supplementary one.
    pub(crate) fn has_gid(&self, name: &str, gid: u32) -> bool {
        self.users.get(name).is_some_and(|user| user.gid == gid)
            || self
                .by_gid
                .get(&gid)
                .is_some_and(|(_, members)| members.contains(name))
    }

    /// Whether `item`, from a list of users, certainly stands for the group `name`.
    pub(crate) fn is_group(&self, item: &Item, name: &str) -> bool {
        let (Some(written), Some(group)) = (item.name.strip_prefix('%'), self.groups.get(name))
        else {
            return false;
        };
        self.name_of(group.gid) == Some(name) && is_written(written, name, group.gid)
    }

    /// Whether `item`, from a list of users, may stand for the group with this name and number.
    pub(crate) fn names_group(&self, item: &Item, name: &str, gid: Option<u32>) -> bool {
        (item.name.strip_prefix('%')).is_some_and(|written| match written.strip_prefix('#') {
            Some(number) => gid.is_some() && number.parse().ok() == gid,
            None => {
                written.eq_ignore_ascii_case(name)
                    || self.gids_like(written).any(|other| Some(other) == gid)
            }
        })
    }

    /// The groups that the group list of a target certainly allows.
    pub(crate) fn listed_groups(&self, list: &[Item]) -> Vec<&str> {
        let is_allowed = |name: &str, gid: u32| {
            let may_exclude = |item: &Item| {
                item.name.starts_with(['%', '+'])
                    || self.gids_like(&item.name).any(|other| other == gid)
            };
            let decides = |item: &&Item| {
                item.is_all()
                    || is_written(&item.name, name, gid)
                    || item.negated && may_exclude(item)
            };
            list.iter().rfind(decides).is_some_and(|item| !item.negated)
        };
        let groups = self
            .groups
            .iter()
            .filter(|(name, group)| is_allowed(name, group.gid));
        groups.map(|(name, _)| name.as_str()).collect()
    }

    /// The name that a look-up of this group number gives.
    pub(crate) fn name_of(&self, gid: u32) -> Option<&str> {
        self.by_gid.get(&gid).map(|(name, _)| name.as_str())
    }

    /// The numbers of all groups that have this name in any case.
    pub(crate) fn gids_like(&self, name: &str) -> impl Iterator<Item = u32> {
        self.gids
            .get(&name.to_ascii_lowercase())
            .into_iter()
            .flatten()
            .copied()
    }
}
