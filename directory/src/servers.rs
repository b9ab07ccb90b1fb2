//! Whether the host's directory servers are up, which the C library does not reliably say.
//!
//! It reports only the last source's outcome, so `sss files` turns an outage into "not found", and
//! `getgrouplist` reports none at all. So an answer that something is absent counts only once each
//! server's own NSS module has answered a question, and a second look agrees.

use std::fs;
use std::path::Path;

use crate::{Account, Failure, nss};

const SERVERS: [&str; 7] = [
    "sss",
    "ldap",
    "winbind",
    "nis",
    "nisplus",
    "hesiod",
    "himmelblau",
];

fn named_in(nsswitch: &str) -> Vec<&'static str> {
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

fn named() -> Vec<&'static str> {
    let nsswitch = fs::read("/etc/nsswitch.conf").unwrap_or_default();
    named_in(&String::from_utf8_lossy(&nsswitch))
}

/// Installing SSSD's module adds it to nsswitch.conf. If SSSD is not configured and has never
/// run, it is not down: the host has no directory.
pub fn has_unused_sssd() -> bool {
    let is_absent = |path| Path::new(path).try_exists().is_ok_and(|exists| !exists);
    ["/etc/sssd/sssd.conf", "/var/lib/sss/mc/passwd"]
        .into_iter()
        .all(is_absent)
        && named().contains(&"sss")
}

/// Fails if a server is down. Says whether the host has any.
fn are_up(what: &str) -> Result<bool, Failure> {
    let mut servers = named();
    servers.retain(|server| *server != "sss" || !has_unused_sssd());
    match servers.iter().find(|server| nss::is_down(server)) {
        Some(server) => Err(Failure::new(
            what,
            format!("{server}, a source in /etc/nsswitch.conf, is down"),
        )),
        None => Ok(!servers.is_empty()),
    }
}

fn confirmed<T>(
    what: impl Fn() -> String,
    look_up: impl Fn() -> Result<Option<T>, Failure>,
) -> Result<Option<T>, Failure> {
    match look_up() {
        Ok(Some(found)) => Ok(Some(found)),
        // The server may have come back only just now.
        _ if are_up(&what())? => look_up(),
        outcome => outcome,
    }
}

/// The account that the host knows by `name`, in whatever spelling it accepts.
pub fn account_named(name: &str) -> Result<Option<Account>, Failure> {
    confirmed(|| format!("user {name}"), || nss::account_named(name))
}

pub fn account(uid: u32) -> Result<Option<Account>, Failure> {
    confirmed(|| format!("uid {uid}"), || nss::account(uid))
}

pub fn group_id(name: &str) -> Result<Option<u32>, Failure> {
    confirmed(|| format!("group {name}"), || nss::group_id(name))
}

/// The names that the group lists. Users whose primary group it is need not be among them.
pub fn group_members(name: &str) -> Result<Option<Vec<String>>, Failure> {
    confirmed(|| format!("group {name}"), || nss::group_members(name))
}

/// The account's groups from every source, its primary one included, sorted.
pub fn groups_of(account: &Account) -> Result<Vec<u32>, Failure> {
    let mut gids = nss::groups_of(account)?;
    if are_up(&format!("the groups of {}", account.name))? {
        // A restart of the server can spoil either look, but not both.
        gids.extend(nss::groups_of(account)?);
        gids.sort_unstable();
        gids.dedup();
    }
    Ok(gids)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_are_those_of_users_and_groups() {
        let text =
            "passwd:\tsss[!UNAVAIL=return] files # ldap\n group : files winbind\nnetgroup: nis\n";
        assert_eq!(named_in(text), ["sss", "winbind"]);
    }

    #[test]
    fn a_module_that_answers_or_is_not_installed_is_not_down() {
        assert!(!nss::is_down("files"));
        assert!(!nss::is_down("no-such-module"));
    }
}
