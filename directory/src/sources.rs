//! Whether the host's directory servers are up, which the C library does not reliably say.
//!
//! It reports only the last source's outcome, so `sss files` turns an outage into "not found", and
//! `getgrouplist` reports none at all. So an answer that something is absent counts only once each
//! server's own NSS module has answered a question, and a second look agrees.

use crate::account::Account;
use crate::error::LookupError;
use crate::{nss, nsswitch};

/// Fails if a server is down. Says whether the host has any.
fn are_up(what: &str) -> Result<bool, LookupError> {
    let mut servers = nsswitch::servers();
    servers.retain(|server| *server != "sss" || !nsswitch::has_unused_sssd());
    match servers.iter().find(|server| nss::is_down(server)) {
        Some(server) => Err(LookupError::new(
            what,
            format!("{server}, a source in /etc/nsswitch.conf, is down"),
        )),
        None => Ok(!servers.is_empty()),
    }
}

fn confirmed<T>(
    what: impl Fn() -> String,
    look_up: impl Fn() -> Result<Option<T>, LookupError>,
) -> Result<Option<T>, LookupError> {
    match look_up() {
        Ok(Some(found)) => Ok(Some(found)),
        // The server may have come back only just now.
        _ if are_up(&what())? => look_up(),
        outcome => outcome,
    }
}

/// The account that the host knows by `name`, in whatever spelling it accepts.
pub fn account_named(name: &str) -> Result<Option<Account>, LookupError> {
    confirmed(|| format!("user {name}"), || nss::account_named(name))
}

pub fn account(uid: u32) -> Result<Option<Account>, LookupError> {
    confirmed(|| format!("uid {uid}"), || nss::account(uid))
}

pub fn group_id(name: &str) -> Result<Option<u32>, LookupError> {
    confirmed(|| format!("group {name}"), || nss::group_id(name))
}

/// The names that the group lists. Users whose primary group it is need not be among them.
pub fn group_members(name: &str) -> Result<Option<Vec<String>>, LookupError> {
    confirmed(|| format!("group {name}"), || nss::group_members(name))
}

/// The account's groups from every source, its primary one included, sorted.
pub fn groups_of(account: &Account) -> Result<Vec<u32>, LookupError> {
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
    fn a_module_that_answers_or_is_not_installed_is_not_down() {
        assert!(!nss::is_down("files"));
        assert!(!nss::is_down("no-such-module"));
    }
}
