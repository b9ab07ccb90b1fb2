//! The sources of users and groups that /etc/nsswitch.conf names.

use std::fs;
use std::path::Path;

/// Modules that only read files on this host. They report a missing file as "unavailable", and it
/// is normal for theirs to be missing. Every other source, known to us or not, can be down.
const FILE_SOURCES: [&str; 6] = ["files", "db", "extrausers", "altfiles", "usrfiles", "cache"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Database {
    Passwd,
    /// The lines `group` and `initgroups`.
    Group,
}

/// The sources of `database` that can be down.
pub fn fallible_sources(database: Database) -> Vec<String> {
    let nsswitch = fs::read("/etc/nsswitch.conf").unwrap_or_default();
    fallible_sources_in(&String::from_utf8_lossy(&nsswitch), database)
}

fn fallible_sources_in(nsswitch: &str, database: Database) -> Vec<String> {
    let names: &[&str] = match database {
        Database::Passwd => &["passwd"],
        Database::Group => &["group", "initgroups"],
    };
    let lists = nsswitch.lines().filter_map(|line| {
        let (name, list) = line.split('#').next()?.split_once(':')?;
        names.contains(&name.trim()).then_some(list)
    });
    // Actions such as `[NOTFOUND = return]` stand between the sources.
    let outside_brackets = lists.flat_map(|list| list.split(['[', ']']).step_by(2));
    let mut sources: Vec<String> = outside_brackets
        .flat_map(str::split_whitespace)
        .filter(|source| !FILE_SOURCES.contains(source))
        .map(str::to_owned)
        .collect();
    sources.sort_unstable();
    sources.dedup();
    sources
}

/// Installing SSSD's module adds it to nsswitch.conf. If SSSD is not configured and has never
/// run, it is not down: the host has no directory.
pub fn has_unused_sssd() -> bool {
    let is_absent = |path| Path::new(path).try_exists().is_ok_and(|exists| !exists);
    let names_sssd = |database| {
        fallible_sources(database)
            .iter()
            .any(|source| source == "sss")
    };
    ["/etc/sssd/sssd.conf", "/var/lib/sss/mc/passwd"]
        .into_iter()
        .all(is_absent)
        && (names_sssd(Database::Passwd) || names_sssd(Database::Group))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_source_but_plain_files_can_be_down() {
        let text = "passwd:\tsss[!UNAVAIL = return] files # ldap\n group : db winbind [SUCCESS=merge]homemade\r\n\
                    initgroups: winbind\nnetgroup: nis\n";
        assert_eq!(fallible_sources_in(text, Database::Passwd), ["sss"]);
        assert_eq!(
            fallible_sources_in(text, Database::Group),
            ["homemade", "winbind"]
        );
    }
}
