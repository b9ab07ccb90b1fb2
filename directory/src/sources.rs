//! Look-ups that tell "not found" from an outage, which the C library does not reliably do.
//!
//! It reports only the last source's outcome, so `sss files` turns an outage into "not found", and
//! `getgrouplist` reports none at all. So an answer that something is absent counts only once each
//! source's own NSS module has answered a question, and a second look-up agrees.

use crate::account::Account;
use crate::error::LookupError;
use crate::nsswitch::{self, Database};
use crate::{nss, userdb};

/// Fails if a source of `database` is down. Otherwise says whether it has any that could be.
fn are_up(database: Database, what: &str) -> Result<bool, LookupError> {
    let mut sources = nsswitch::fallible_sources(database);
    sources.retain(|source| source != "sss" || !nsswitch::has_unused_sssd());
    let mut any_could_be_down = false;
    for source in &sources {
        // nss-systemd never reports an outage, so the services behind it stand in for it.
        if source == "systemd" {
            for service in userdb::services() {
                any_could_be_down = true;
                check_userdb_service(&service, what)?;
            }
        } else if nss::is_down(source, database) {
            let cause = format!("{source}, a source in /etc/nsswitch.conf, is down");
            return Err(LookupError::new(what, cause));
        } else {
            any_could_be_down = true;
        }
    }
    Ok(any_could_be_down)
}

/// Fails the look-up of `what` if this service behind nss-systemd is down.
pub fn check_userdb_service(service: &str, what: &str) -> Result<(), LookupError> {
    if userdb::is_down(service) {
        let socket = userdb::socket_path(service);
        let cause = format!("the user database service at {} is down", socket.display());
        return Err(LookupError::new(what, cause));
    }
    Ok(())
}

fn confirmed<T>(
    database: Database,
    what: impl Fn() -> String,
    look_up: impl Fn() -> Result<Option<T>, LookupError>,
) -> Result<Option<T>, LookupError> {
    match look_up() {
        Ok(Some(found)) => Ok(Some(found)),
        // The source may have come back only just now.
        _ if are_up(database, &what())? => look_up(),
        outcome => outcome,
    }
}

/// The account that the host knows by `name`, in whatever spelling it accepts.
pub fn account_named(name: &str) -> Result<Option<Account>, LookupError> {
    confirmed(
        Database::Passwd,
        || format!("user {name}"),
        || nss::account_named(name),
    )
}

pub fn account(uid: u32) -> Result<Option<Account>, LookupError> {
    confirmed(
        Database::Passwd,
        || format!("uid {uid}"),
        || nss::account(uid),
    )
}

pub fn group_id(name: &str) -> Result<Option<u32>, LookupError> {
    confirmed(
        Database::Group,
        || format!("group {name}"),
        || nss::group_id(name),
    )
}

/// The names that the group lists. Users whose primary group it is need not be among them.
pub fn group_members(name: &str) -> Result<Option<Vec<String>>, LookupError> {
    confirmed(
        Database::Group,
        || format!("group {name}"),
        || nss::group_members(name),
    )
}

/// The account's groups from every source, its primary one included, sorted.
pub fn groups_of(account: &Account) -> Result<Vec<u32>, LookupError> {
    let mut gids = nss::groups_of(account)?;
    if are_up(Database::Group, &format!("the groups of {}", account.name))? {
        // A restart of a source can spoil either look-up, but not both.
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
        assert!(!nss::is_down("files", Database::Passwd));
        assert!(!nss::is_down("files", Database::Group));
        assert!(!nss::is_down("no-such-module", Database::Group));
    }
}
