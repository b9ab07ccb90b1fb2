//! Matches one user against a policy's `[user]` and `[group]` entries.
//!
//! `sources` detects a source that is down. One outage is left: SSSD, when its cache is empty and
//! its server is away, answers "not found" to everything. So a user or a membership that vanishes
//! counts as deleted only while the server still knows some other group.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rbac_common::engine::{Identity, Uid};
use rbac_common::policy::Policy;
use serde::{Deserialize, Serialize};

use crate::account::Member;
use crate::error::LookupError;
use crate::local::{self, Local, Stamp};
use crate::sources::{account, account_named, check_userdb_service, group_id, groups_of};
use crate::{nss, userdb};

/// How long the id behind a name is cached. The groups of a user who logs in never are.
const CACHE_LIFETIME: Duration = Duration::from_secs(5);
const SERVER_KNOWS_NOTHING: &str = "the directory server no longer knows it, nor any group";
const MAX_CANARY_GIDS: usize = 8;

/// Which entries of a policy are about a user, and which of those facts came from a server.
///
/// It is part of rbacd's saved state, so its keys must not change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResolvedIdentity {
    pub identity: Identity,
    /// The account is not in /etc/passwd.
    remote_user: bool,
    /// The user's `[group]` entries that are not in /etc/group.
    remote_groups: Vec<String>,
    /// Some of the user's groups that came from a server, and that would remain if the account were
    /// deleted. If these vanish too, the server is taken to be away.
    #[serde(default, rename = "witnesses")]
    canary_gids: Vec<u32>,
    /// The user's `[group]` entries that are in /etc/group, where only another source makes them a
    /// member. systemd-homed's `memberOf` does that.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    remote_memberships: Vec<String>,
    /// The services behind nss-systemd that any of the above could have come from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    userdb_services: Vec<String>,
}

impl ResolvedIdentity {
    /// The identity of a user who matches no entry of the policy.
    pub fn empty(uid: u32, name: &str) -> Self {
        let identity = Identity {
            uid: Uid(uid),
            name: name.to_owned(),
            user_entries: Vec::new(),
            group_entries: Vec::new(),
        };
        Self {
            identity,
            remote_user: false,
            remote_groups: Vec::new(),
            canary_gids: Vec::new(),
            remote_memberships: Vec::new(),
            userdb_services: Vec::new(),
        }
    }

    /// The user's `[group]` entries that an outage could seem to take away.
    fn remote_entries(&self) -> impl Iterator<Item = &String> {
        self.remote_groups.iter().chain(&self.remote_memberships)
    }

    /// Whether `later` lacks the account, or a group of `policy`, that came from a server.
    fn has_lost_remote_fact(&self, later: &Self, policy: &Policy) -> bool {
        let is_lost = |group: &String| {
            policy.group(group).is_some() && !later.identity.group_entries.contains(group)
        };
        (self.remote_user && !later.remote_user) || self.remote_entries().any(is_lost)
    }

    /// Whether the account was in /etc/passwd and has been deleted there. No outage explains that.
    fn was_deleted_from(&self, local: &Local) -> bool {
        let identity = &self.identity;
        // An identity without entries may be a placeholder that no look-up has filled in.
        let has_entries = !identity.user_entries.is_empty() || !identity.group_entries.is_empty();
        let was_local = has_entries && !self.remote_user;
        let file_was_read = !local.names.is_empty();
        was_local && file_was_read && !local.names.contains_key(&identity.uid.0)
    }
}

/// What a look-up found.
#[derive(Clone, Debug)]
pub struct Person {
    /// `None` if the account has been deleted.
    pub member: Option<Arc<Member>>,
    pub placement: ResolvedIdentity,
}

#[derive(Default)]
struct Cache {
    since: Option<(Instant, Stamp)>,
    local: Option<Arc<Local>>,
    gids: HashMap<String, Option<u32>>,
    members: HashMap<String, Option<Arc<Member>>>,
}

/// The host's users and groups, with a short-lived cache of ids.
#[derive(Default)]
pub struct Directory(Mutex<Cache>);

impl Directory {
    /// Empties the cache, as an admin expects of a reload.
    pub fn forget(&self) {
        *self.cache() = Cache::default();
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn expire_cache(&self) {
        let stamp = local::stamp();
        let mut cache = self.cache();
        let same_files = cache.since.is_some_and(|(_, known)| known == stamp);
        if !same_files
            || cache
                .since
                .is_none_or(|(since, _)| since.elapsed() > CACHE_LIFETIME)
        {
            *cache = Cache {
                since: Some((Instant::now(), stamp)),
                local: cache.local.take().filter(|_| same_files),
                ..Cache::default()
            };
        }
    }

    fn local(&self) -> Arc<Local> {
        let known = self.cache().local.clone();
        known.unwrap_or_else(|| {
            let local = Arc::new(Local::read());
            self.cache().local.insert(local).clone()
        })
    }

    fn cached<T: Clone>(
        &self,
        table: fn(&mut Cache) -> &mut HashMap<String, T>,
        name: &str,
        look_up: impl FnOnce() -> Result<T, LookupError>,
    ) -> Result<T, LookupError> {
        let known = table(&mut self.cache()).get(name).cloned();
        if let Some(known) = known {
            return Ok(known);
        }
        let found = look_up()?;
        table(&mut self.cache()).insert(name.to_owned(), found.clone());
        Ok(found)
    }

    /// Each name that the host knows as a group, with its id.
    pub fn gids<'n>(
        &self,
        names: impl IntoIterator<Item = &'n str>,
    ) -> Result<Vec<(&'n str, u32)>, LookupError> {
        self.expire_cache();
        let gid = |name| self.cached(|cache| &mut cache.gids, name, || group_id(name));
        let found = |name| gid(name).map(|gid| Some((name, gid?))).transpose();
        names.into_iter().filter_map(found).collect()
    }

    /// An account to run a command as, or one that the policy's settings name. While a server is
    /// down, a local account lacks that server's groups. That is safe, since it only loses access.
    pub fn member(&self, name: &str) -> Result<Option<Arc<Member>>, LookupError> {
        self.expire_cache();
        let with_groups = |account| {
            let gids = nss::groups_of(&account)?;
            Ok(Arc::new(Member { account, gids }))
        };
        self.cached(
            |cache| &mut cache.members,
            name,
            || account_named(name)?.map(with_groups).transpose(),
        )
    }

    /// Looks `uid` up afresh. `spelling` is a name that the user went by, and `earlier` the last
    /// result for them.
    pub fn person(
        &self,
        policy: &Policy,
        uid: u32,
        spelling: &str,
        earlier: Option<&ResolvedIdentity>,
    ) -> Result<Person, LookupError> {
        let person = self.resolve(policy, uid, spelling, earlier)?;
        let found = &person.placement;
        let before_loss = earlier.filter(|earlier| earlier.has_lost_remote_fact(found, policy));
        let has_lost = before_loss.is_some();
        // A service that removes its socket when it stops leaves no other sign of the outage.
        for service in before_loss
            .iter()
            .flat_map(|earlier| &earlier.userdb_services)
        {
            check_userdb_service(service, &format!("user {spelling}"))?;
        }
        let lacks_remote_groups = !found.canary_gids.is_empty() && found.remote_groups.is_empty();
        // If a server came back in mid-look-up, some answers are from before, and our cache may still
        // say "no such group". So when the user seems to lack something, we look once more.
        let has_forgotten = (has_lost || lacks_remote_groups) && self.forget_unknown_groups();
        if has_lost || has_forgotten {
            return self.resolve(policy, uid, spelling, earlier);
        }
        Ok(person)
    }

    /// Drops every cached "no such group", and says whether there was one.
    fn forget_unknown_groups(&self) -> bool {
        let gids = &mut self.cache().gids;
        gids.extract_if(|_, gid| gid.is_none()).count() > 0
    }

    fn resolve(
        &self,
        policy: &Policy,
        uid: u32,
        spelling: &str,
        earlier: Option<&ResolvedIdentity>,
    ) -> Result<Person, LookupError> {
        self.expire_cache();
        let local = self.local();
        let server_knows_nothing = |earlier| !server_knows_a_group(policy, &local, earlier);
        let account = match account(uid) {
            Err(_) if earlier.is_some_and(|earlier| earlier.was_deleted_from(&local)) => None,
            outcome => outcome?,
        };
        let Some(account) = account else {
            if earlier.is_some_and(|e| {
                e.remote_user && !e.canary_gids.is_empty() && server_knows_nothing(e)
            }) {
                return Err(LookupError::new(
                    format!("user {spelling}"),
                    SERVER_KNOWS_NOTHING,
                ));
            }
            let placement = ResolvedIdentity::empty(uid, spelling);
            return Ok(Person {
                member: None,
                placement,
            });
        };
        let remote_user = !local.names.contains_key(&uid);
        let is_remote = |group: &str| !local.groups.contains_key(group);
        let had_remote_membership = (earlier.iter().flat_map(|e| &e.remote_memberships))
            .any(|group| policy.group(group).is_some());
        // A local user under a policy of local groups does not depend on any server.
        let gids = if remote_user || had_remote_membership || policy.group_entries().any(is_remote)
        {
            groups_of(&account)?
        } else {
            nss::groups_of(&account)?
        };
        let member = Arc::new(Member { account, gids });
        let name = &member.account.name;

        let aliases = local.names.get(&uid).into_iter().flatten();
        let used = earlier.iter().flat_map(|e| &e.identity.user_entries);
        let spellings = aliases.chain(used).chain([name]).map(String::as_str);
        let candidates: BTreeSet<&str> = spellings
            .chain([spelling])
            .flat_map(|spelling| policy.user_entries_like(spelling))
            .collect();
        let mut user_entries = Vec::new();
        for entry in candidates {
            if entry == name || account_named(entry)?.is_some_and(|other| other.uid == uid) {
                user_entries.push(entry.to_owned());
            }
        }

        let mut group_entries = Vec::new();
        let mut remote_memberships = Vec::new();
        for (entry, gid) in self.gids(policy.group_entries())? {
            if member.gids.binary_search(&gid).is_ok() {
                group_entries.push(entry.to_owned());
                let is_primary = gid == member.account.gid;
                if !is_remote(entry) && !is_primary && !local.lists_member(entry, name) {
                    remote_memberships.push(entry.to_owned());
                }
            }
        }
        // If the account itself came from the server, the server has just answered, so a lost group
        // is really lost. For a local account, we have to check that the server knows anything.
        if let Some(earlier) = earlier.filter(|_| !remote_user)
            && let Some(lost) = (earlier.remote_groups.iter())
                .find(|group| policy.group(group).is_some() && !group_entries.contains(group))
            && server_knows_nothing(earlier)
        {
            return Err(LookupError::new(
                format!("group {lost} of {name}"),
                SERVER_KNOWS_NOTHING,
            ));
        }

        let remote_groups = group_entries.iter().filter(|group| is_remote(group));
        let is_canary = |gid: &u32| *gid != uid && !local.gids.contains(gid);
        let canary_gids = member.gids.iter().copied().filter(is_canary);
        let mut placement = ResolvedIdentity {
            remote_user,
            remote_groups: remote_groups.cloned().collect(),
            canary_gids: canary_gids.take(MAX_CANARY_GIDS).collect(),
            remote_memberships,
            userdb_services: Vec::new(),
            identity: Identity {
                uid: Uid(uid),
                name: name.clone(),
                user_entries,
                group_entries,
            },
        };
        if remote_user || placement.remote_entries().next().is_some() {
            placement.userdb_services = userdb::services();
        }
        let member = Some(member);
        Ok(Person { member, placement })
    }
}

/// Whether the server still knows one of the user's earlier groups, or one of the policy's.
fn server_knows_a_group(policy: &Policy, local: &Local, earlier: &ResolvedIdentity) -> bool {
    let mut remote = policy
        .group_entries()
        .filter(|group| !local.groups.contains_key(*group));
    earlier.canary_gids.iter().any(|gid| nss::has_group(*gid))
        || remote.any(|group| matches!(nss::group_id(group), Ok(Some(_))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use rbac_common::policy::Sources;

    #[test]
    fn entries_are_matched_by_uid_and_not_by_likeness() {
        let text = "[user.root]\n[user.Root]\n[group.root]\n[group.no-such-group]\n";
        let policy = Policy::compile(&Sources::from_text("test", text)).unwrap();
        let person = Directory::default().person(&policy, 0, "root", None);
        let identity = person.unwrap().placement.identity;
        assert_eq!(identity.user_entries, ["root"]);
        assert_eq!(identity.group_entries, ["root"]);
    }

    #[test]
    fn an_identity_saved_by_the_first_release_keeps_its_keys() {
        let saved = serde_json::json!({
            "identity": {"uid": 5001, "name": "alice", "user_entries": [], "group_entries": ["dba"]},
            "remote_user": true, "remote_groups": ["dba"], "witnesses": [5101],
        });
        let read: ResolvedIdentity = serde_json::from_value(saved.clone()).unwrap();
        assert_eq!(read.canary_gids, [5101]);
        assert_eq!(serde_json::to_value(read).unwrap(), saved);
    }

    #[test]
    fn a_vanished_user_is_deleted_only_if_their_source_still_answers() {
        let mut earlier = ResolvedIdentity::empty(3_999_999_999, "gone");
        let resolve = |earlier: &ResolvedIdentity| {
            Directory::default().person(&Policy::default(), 3_999_999_999, "gone", Some(earlier))
        };
        assert!(resolve(&earlier).unwrap().member.is_none());
        earlier.remote_user = true;
        assert!(resolve(&earlier).unwrap().member.is_none());
        earlier.canary_gids.push(3_999_999_998);
        assert!(resolve(&earlier).is_err());
        earlier.canary_gids.push(0);
        assert!(resolve(&earlier).unwrap().member.is_none());
    }
}
