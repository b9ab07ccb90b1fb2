//! The directory servers that /etc/nsswitch.conf names.

use std::fs;
use std::path::Path;

const SERVERS: [&str; 7] = [
    "sss",
    "ldap",
    "winbind",
    "nis",
    "nisplus",
    "hesiod",
    "himmelblau",
];

fn servers_in(nsswitch: &str) -> Vec<&'static str> {
    let lists = nsswitch.lines().filter_map(|line| {
        let (database, list) = line.split('#').next()?.split_once(':')?;
        matches!(database.trim(), "passwd" | "group" | "initgroups").then_some(list)
    });
    let words: Vec<_> = lists
        .flat_map(|list| list.split([' ', '\t', '[', ']']))
        .collect();
    let named = SERVERS.into_iter().filter(|server| words.contains(server));
    named.collect()
}

pub fn servers() -> Vec<&'static str> {
    let nsswitch = fs::read("/etc/nsswitch.conf").unwrap_or_default();
    servers_in(&String::from_utf8_lossy(&nsswitch))
}

/// Installing SSSD's module adds it to nsswitch.conf. If SSSD is not configured and has never
/// run, it is not down: the host has no directory.
pub fn has_unused_sssd() -> bool {
    let is_absent = |path| Path::new(path).try_exists().is_ok_and(|exists| !exists);
    ["/etc/sssd/sssd.conf", "/var/lib/sss/mc/passwd"]
        .into_iter()
        .all(is_absent)
        && servers().contains(&"sss")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_are_those_of_users_and_groups() {
        let text =
            "passwd:\tsss[!UNAVAIL=return] files # ldap\n group : files winbind\nnetgroup: nis\n";
        assert_eq!(servers_in(text), ["sss", "winbind"]);
    }
}
