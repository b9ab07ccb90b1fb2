//! What on this host depends on a user being listed in /etc/group.
//!
//! A role gives its groups to a login's processes. Programs that look membership up by name do not
//! see them, and neither do processes that systemd starts.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use rbac_common::policy::listed;

/// Configuration that can name a group, and a word that such a line has in any case.
const LOOKUPS: [(&str, &str); 11] = [
    ("/etc/ssh/sshd_config", "group"),
    ("/etc/ssh/sshd_config.d", "group"),
    ("/etc/security/access.conf", ""),
    ("/etc/security/access.d", ""),
    ("/etc/security/limits.conf", "@"),
    ("/etc/security/limits.d", "@"),
    ("/etc/pam.d", "group"),
    ("/etc/doas.conf", ":"),
    ("/etc/cups/cups-files.conf", "systemgroup"),
    ("/etc/polkit-1/rules.d", "group"),
    ("/usr/share/polkit-1/rules.d", "group"),
];
const UNIT_FOLDERS: [&str; 2] = ["/etc/systemd/system", "/usr/lib/systemd/system"];
const LINGERING_USERS: &str = "/var/lib/systemd/linger";

/// `path` if it is a file, or else the entries of that folder.
fn entries(path: &Path) -> BTreeSet<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(_) => BTreeSet::from([path.to_owned()]),
    }
}

/// The numbered lines of a file, without comments. A file that cannot be read has none.
fn lines(path: &Path) -> Vec<(usize, String)> {
    let bytes = fs::read(path).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines = (1..).zip(text.lines().map(|line| line.trim().to_owned()));
    lines
        .filter(|(_, line)| !line.starts_with('#') && !line.starts_with("//"))
        .collect()
}

pub struct Lookups {
    local_groups: BTreeSet<String>,
    /// Every word of the lines that may name a group, with the first `file:line` that has it.
    words: BTreeMap<String, String>,
}

impl Lookups {
    pub fn read() -> Self {
        let mut words = BTreeMap::new();
        for (path, keyword) in LOOKUPS {
            for file in entries(path.as_ref()) {
                for (number, line) in lines(&file)
                    .iter()
                    .filter(|(_, line)| line.to_lowercase().contains(keyword))
                {
                    for word in line.split(|c: char| !c.is_alphanumeric() && !"-_.*?".contains(c)) {
                        words
                            .entry(word.to_owned())
                            .or_insert_with(|| format!("{}:{number}", file.display()));
                    }
                }
            }
        }
        let groups = lines("/etc/group".as_ref());
        let names = groups.iter().filter_map(|(_, line)| line.split(':').next());
        Self {
            local_groups: names.map(str::to_owned).collect(),
            words,
        }
    }

    /// Why no role should take the place of this group's member list.
    pub fn reason_to_keep(&self, group: &str) -> Option<String> {
        if !self.local_groups.contains(group) {
            return Some("it comes from a directory, not from /etc/group".to_owned());
        }
        // sshd takes patterns such as `ssh-*`.
        let names_it = |word: &str| match word.split_once(['*', '?']) {
            Some((start, _)) => !start.is_empty() && group.starts_with(start),
            None => word == group,
        };
        let (_, at) = self.words.iter().find(|(word, _)| names_it(word))?;
        Some(format!("{at} looks its members up by name"))
    }
}

/// The services that lose groups once each user is taken out of theirs.
pub fn affected(replaced: &BTreeMap<String, Vec<String>>) -> Vec<String> {
    let mut services = BTreeMap::<String, BTreeSet<String>>::new();
    for unit in UNIT_FOLDERS
        .iter()
        .flat_map(|folder| entries(folder.as_ref()))
    {
        let name = unit.file_name().unwrap_or_default().to_string_lossy();
        let name = name.strip_suffix(".d").unwrap_or(&name);
        if !name.ends_with(".service") {
            continue;
        }
        for (_, line) in entries(&unit).iter().flat_map(|file| lines(file)) {
            if let Some((_, user)) = line.split_once('=').filter(|(key, _)| key.trim() == "User") {
                let user = user.trim();
                let by_uid = user
                    .parse()
                    .ok()
                    .and_then(|uid| rbac_directory::account(uid).ok()?);
                let user = by_uid.map_or(user.to_owned(), |account| account.name);
                services.entry(user).or_default().insert(name.to_owned());
            }
        }
    }
    let mut affected = Vec::new();
    for (user, groups) in replaced {
        let (lost, all) = (listed(groups), groups.join(" "));
        let lingers = match Path::new(LINGERING_USERS).join(user).exists() {
            true => ", which also runs while they are logged out",
            false => "",
        };
        affected.push(format!(
            "systemd --user of {user}{lingers}: its services and timers lose {lost}"
        ));
        affected.extend(services.remove(user).into_iter().flatten().map(|unit| {
            format!(
                "{unit} runs as {user} and loses {lost}; add SupplementaryGroups={all} to it first"
            )
        }));
    }
    affected
}
