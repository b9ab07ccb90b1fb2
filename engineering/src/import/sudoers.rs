//! A sudoers file and its includes as a list of rules, each with its place.
//!
//! cvtsudoers is not used: in 1.9.13 its JSON drops a `NOTAFTER`, `TIMEOUT` or `ROLE` that starts
//! in the middle of a list, which would widen access, and it gives no line numbers.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::error::ImportError;
use super::scanner::Scanner;
use super::syntax::{Item, Kind, Rule, Setting, Statement};

/// sudo's own limit for includes. Aliases that nest deeper are taken to be a loop.
const MAX_DEPTH: usize = 128;
const MAX_EXPANSION: usize = 1_000_000;
const MAX_FILES: usize = 100_000;
const ETC: &str = "/etc";

#[derive(Debug, Default)]
pub struct Sudoers {
    pub(crate) rules: Vec<Rule>,
    pub(crate) settings: Vec<Setting>,
    /// Included files that sudo refuses to read.
    pub(crate) ignored_files: Vec<String>,
    /// What differs from sudo's own reading because the file is a copy.
    pub(crate) cautions: Vec<String>,
}

struct Loader<'a> {
    host: &'a str,
    /// Whether to skip files that others than root can write, as sudo does. It is false for a copy
    /// that root does not own, where ownership says nothing about the original.
    checks_owners: bool,
    /// The folder of the main file if that is a copy, which is any file outside /etc.
    copy: Option<PathBuf>,
    files: usize,
    aliases: BTreeMap<(Kind, String), Vec<Item>>,
    sudoers: Sudoers,
}

fn is_trusted(path: &Path) -> bool {
    let closed =
        |file: &fs::Metadata| file.mode() & if file.gid() == 0 { 0o002 } else { 0o022 } == 0;
    fs::metadata(path).is_ok_and(|file| file.uid() == 0 && closed(&file))
}

fn folder_of_copy(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    let folder = path.parent()?;
    (!is_within(folder, Path::new(ETC))).then(|| folder.to_owned())
}

fn is_within(path: &Path, folder: &Path) -> bool {
    let real = |path: &Path| fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    real(path).starts_with(real(folder))
}

impl Sudoers {
    /// Reads `path` and its includes as sudo would on `host`, and expands every alias.
    pub fn read(path: &Path, host: &str) -> Result<Self, ImportError> {
        let mut loader = Loader {
            host,
            checks_owners: is_trusted(path),
            copy: folder_of_copy(path),
            files: 0,
            aliases: BTreeMap::new(),
            sudoers: Self::default(),
        };
        loader.file(path, 0)?;
        let Loader {
            aliases,
            mut sudoers,
            ..
        } = loader;
        let expand = |kind, list: &mut Vec<Item>, at: &str| -> Result<(), ImportError> {
            let mut pending: Vec<_> = list.drain(..).rev().map(|item| (item, 0)).collect();
            for _ in 0..MAX_EXPANSION {
                let Some((item, depth)) = pending.pop() else {
                    return Ok(());
                };
                match aliases
                    .get(&(kind, item.name.clone()))
                    .filter(|_| !item.literal)
                {
                    Some(_) if depth == MAX_DEPTH => break,
                    Some(members) => pending.extend(members.iter().rev().map(|member| {
                        let (negated, digest) =
                            (member.negated != item.negated, member.digest || item.digest);
                        (
                            Item {
                                negated,
                                digest,
                                ..member.clone()
                            },
                            depth + 1,
                        )
                    })),
                    None => list.push(item),
                }
            }
            Err(ImportError::syntax(
                at,
                "an alias here contains itself or has no end",
            ))
        };
        for rule in &mut sudoers.rules {
            expand(Kind::User, &mut rule.users, &rule.at)?;
            expand(Kind::Host, &mut rule.hosts, &rule.at)?;
            expand(Kind::Command, &mut rule.commands, &rule.at)?;
            if let Some(runas) = &mut rule.runas {
                expand(Kind::Runas, &mut runas.users, &rule.at)?;
                expand(Kind::Runas, &mut runas.groups, &rule.at)?;
            }
        }
        for setting in &mut sudoers.settings {
            if let Some((kind, list)) = &mut setting.binding {
                expand(*kind, list, &setting.at)?;
            }
        }
        Ok(sudoers)
    }

    pub(crate) fn settings_of(&self, name: &str) -> impl Iterator<Item = &Setting> {
        self.settings
            .iter()
            .filter(move |setting| setting.name == name)
    }

    /// The PAM services through which sudo authenticates.
    pub fn pam_services(&self) -> Vec<&str> {
        let renamed = ["pam_service", "pam_login_service", "pam_askpass_service"]
            .map(|name| self.settings_of(name));
        let renamed = renamed
            .into_iter()
            .flatten()
            .filter_map(|setting| setting.value.as_deref());
        ["sudo", "sudo-i"].into_iter().chain(renamed).collect()
    }

    /// The names in the group lists of targets.
    pub(crate) fn target_groups(&self) -> impl Iterator<Item = &str> {
        let lists = self.rules.iter().flat_map(|rule| &rule.runas);
        let groups = lists
            .flat_map(|runas| &runas.groups)
            .filter(|item| !item.is_all());
        groups.map(|item| item.name.as_str())
    }

    /// Every user and group that a rule or a setting names, as a caller or as a target.
    pub(crate) fn users_and_groups(&self) -> impl Iterator<Item = &Item> {
        let bound = self.settings.iter().flat_map(|setting| &setting.binding);
        let bound = bound
            .filter(|(kind, _)| matches!(kind, Kind::User | Kind::Runas))
            .flat_map(|(_, list)| list);
        let targets = self
            .rules
            .iter()
            .flat_map(|rule| &rule.runas)
            .flat_map(|runas| &runas.users);
        self.rules
            .iter()
            .flat_map(|rule| &rule.users)
            .chain(targets)
            .chain(bound)
    }
}

impl Loader<'_> {
    /// For a copy of another host's sudoers, where to find a file that it includes by absolute
    /// path. The file of that path on this host would hold the wrong host's rules.
    fn copy_of(&self, included: &Path) -> Option<PathBuf> {
        let copy = self
            .copy
            .as_ref()
            .filter(|copy| !is_within(included, copy))?;
        let rest = included
            .strip_prefix(ETC)
            .or_else(|_| included.strip_prefix("/"));
        Some(copy.join(rest.ok()?))
    }

    fn file(&mut self, path: &Path, depth: usize) -> Result<(), ImportError> {
        let bytes = fs::read(path).map_err(|error| ImportError::unreadable(path, error))?;
        let name = path.display().to_string();
        self.files += 1;
        if depth > MAX_DEPTH || self.files > MAX_FILES {
            return Err(ImportError::syntax(&name, "this file includes itself"));
        }
        if self.checks_owners && !is_trusted(path) {
            self.sudoers.ignored_files.push(name);
            return Ok(());
        }
        let text = String::from_utf8_lossy(&bytes);
        let mut scanner = Scanner::new(&name, &text);
        while let Some(statement) = scanner.statement()? {
            match statement {
                Statement::Include {
                    at,
                    path: written,
                    folder,
                } => {
                    let short = self.host.split('.').next().unwrap_or_default();
                    let written = PathBuf::from(written.replace("%h", short));
                    let copied = self.copy_of(&written);
                    let is_copied = copied.is_some();
                    let included = copied.unwrap_or_else(|| path.with_file_name("").join(&written));
                    if !folder {
                        self.file(&included, depth + 1)
                            .map_err(|error| error.included_at(&at))?;
                    } else if is_copied && !included.exists() {
                        self.sudoers.cautions.push(format!(
                            "{at} includes {}, whose rules may forbid what was imported; copy that folder to {} and import again",
                            written.display(),
                            included.display()
                        ));
                    } else {
                        self.folder(&included, depth + 1)?;
                    }
                }
                Statement::Aliases(kind, defined) => {
                    for (alias, members) in defined {
                        if self
                            .aliases
                            .insert((kind, alias.clone()), members)
                            .is_some()
                        {
                            return Err(ImportError::syntax(
                                &name,
                                &format!("the alias {alias} is defined twice"),
                            ));
                        }
                    }
                }
                Statement::Defaults(settings) => self.sudoers.settings.extend(settings),
                Statement::Rules(rules) => self.sudoers.rules.extend(rules),
            }
        }
        Ok(())
    }

    fn folder(&mut self, folder: &Path, depth: usize) -> Result<(), ImportError> {
        if !folder
            .try_exists()
            .map_err(|error| ImportError::unreadable(folder, error))?
        {
            return Ok(());
        }
        if self.checks_owners && !is_trusted(folder) {
            self.sudoers
                .ignored_files
                .push(folder.display().to_string());
            return Ok(());
        }
        let entries = fs::read_dir(folder)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let mut names: Vec<_> = entries.map_err(|error| ImportError::unreadable(folder, error))?;
        names.sort();
        for name in names {
            let (bytes, path) = (name.as_encoded_bytes(), folder.join(&name));
            if !bytes.contains(&b'.') && !bytes.ends_with(b"~") && path.is_file() {
                self.file(&path, depth)?;
            }
        }
        Ok(())
    }
}
