//! Users and groups, as the host knows them: which entries of a policy are about one uid.
//!
//! A failed look-up must never read as "not a member". [`servers`] finds the outages that NSS
//! hides. One is left: SSSD, with its cache emptied and its server away, says "not found" to
//! everything. So what vanishes counts as deleted only while some group from the server is known.
//!
//! Every call here may block for as long as the directory likes. None holds a lock meanwhile.

mod census;
mod host;
mod local;
mod nss;
mod servers;

use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rbac_common::engine::{Identity, Uid};
use rbac_common::policy::Policy;
use rbac_common::text::printable;
use serde::{Deserialize, Serialize};

pub use census::{Census, STRANGER, census};
pub use host::{this_host, twin};
use local::{Local, Stamp};
pub use nss::accounts;
pub use servers::{account, account_named, group_id, group_members, groups_of};

/// How long a name's id is remembered. A person's memberships never are.
const MEMORY: Duration = Duration::from_secs(5);
const SILENT: &str = "the directory server no longer knows it, nor any group";
const WITNESSES: usize = 8;

/// A look-up that gave no answer either way.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the look-up of {what} failed: {cause}")]
pub struct Failure {
    what: String,
    cause: String,
}

impl Failure {
    pub fn new(what: impl AsRef<str>, cause: impl Display) -> Self {
        let what = printable(what.as_ref()).into_owned();
        let cause = cause.to_string();
        Self { what, cause }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub name: String,
    pub home: PathBuf,
    pub shell: PathBuf,
}

/// An account with the groups that the directory gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub account: Account,
    pub gids: Vec<u32>,
}

/// Which entries of a policy are about a user, and which of that came from a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub identity: Identity,
    remote_user: bool,
    remote_groups: Vec<String>,
    /// Some of their groups that came from a server and would outlast their account.
    #[serde(default)]
    witnesses: Vec<u32>,
}

impl Placement {
    /// Of a user whom no entry is about.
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
            witnesses: Vec::new(),
        }
    }
}

/// What a look-up found.
#[derive(Clone, Debug)]
pub struct Person {
    /// `None` if the account has been deleted.
    pub member: Option<Arc<Member>>,
    pub placement: Placement,
}

#[derive(Default)]
struct Memory {
    since: Option<(Instant, Stamp)>,
    local: Option<Arc<Local>>,
    gids: HashMap<String, Option<u32>>,
    members: HashMap<String, Option<Arc<Member>>>,
}

/// The host's users and groups, with a short memory for ids.
#[derive(Default)]
pub struct Directory(Mutex<Memory>);

impl Directory {
    /// Forgets everything, as an admin expects of a reload.
    pub fn forget(&self) {
        *self.memory() = Memory::default();
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn forget_stale(&self) {
        let stamp = local::stamp();
        let mut memory = self.memory();
        let same_files = memory.since.is_some_and(|(_, known)| known == stamp);
        if !same_files
            || memory
                .since
                .is_none_or(|(since, _)| since.elapsed() > MEMORY)
        {
            *memory = Memory {
                since: Some((Instant::now(), stamp)),
                local: memory.local.take().filter(|_| same_files),
                ..Memory::default()
            };
        }
    }

    fn local(&self) -> Arc<Local> {
        let known = self.memory().local.clone();
        known.unwrap_or_else(|| {
            let local = Arc::new(Local::read());
            self.memory().local.insert(local).clone()
        })
    }

    fn remembered<T: Clone>(
        &self,
        table: fn(&mut Memory) -> &mut HashMap<String, T>,
        name: &str,
        look_up: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let known = table(&mut self.memory()).get(name).cloned();
        if let Some(known) = known {
            return Ok(known);
        }
        let found = look_up()?;
        table(&mut self.memory()).insert(name.to_owned(), found.clone());
        Ok(found)
    }

    /// Each name that the host knows as a group, with its id.
    pub fn gids<'n>(
        &self,
        names: impl IntoIterator<Item = &'n str>,
    ) -> Result<Vec<(&'n str, u32)>, Failure> {
        self.forget_stale();
        let gid = |name| self.remembered(|memory| &mut memory.gids, name, || group_id(name));
        let found = |name| gid(name).map(|gid| Some((name, gid?))).transpose();
        names.into_iter().filter_map(found).collect()
    }

    /// An account to run a command as, or that the policy's settings name. While a server is down
    /// a local one lacks that server's groups, which only takes from what it may do.
    pub fn member(&self, name: &str) -> Result<Option<Arc<Member>>, Failure> {
        self.forget_stale();
        let with_groups = |account| {
            let gids = nss::groups_of(&account)?;
            Ok(Arc::new(Member { account, gids }))
        };
        self.remembered(
            |memory| &mut memory.members,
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
        earlier: Option<&Placement>,
    ) -> Result<Person, Failure> {
        let person = self.look(policy, uid, spelling, earlier)?;
        let found = &person.placement;
        let has_lost = earlier.is_some_and(|earlier| {
            let is_lost = |group| !found.remote_groups.contains(group);
            earlier.remote_groups.iter().any(is_lost) || (earlier.remote_user && !found.remote_user)
        });
        let is_unplaced = !found.witnesses.is_empty() && found.remote_groups.is_empty();
        // A server that has just come back leaves a mixture of answers, and "no such group" in our
        // memory. So what it seems to take away or leave out is asked once more.
        let has_forgotten = (has_lost || is_unplaced) && self.forget_unknown_groups();
        if has_lost || has_forgotten {
            return self.look(policy, uid, spelling, earlier);
        }
        Ok(person)
    }

    /// Says whether there were any.
    fn forget_unknown_groups(&self) -> bool {
        let gids = &mut self.memory().gids;
        gids.extract_if(|_, gid| gid.is_none()).count() > 0
    }

    fn look(
        &self,
        policy: &Policy,
        uid: u32,
        spelling: &str,
        earlier: Option<&Placement>,
    ) -> Result<Person, Failure> {
        self.forget_stale();
        let local = self.local();
        let is_silent = |earlier| !server_knows_a_group(policy, &local, earlier);
        let Some(account) = account(uid)? else {
            if earlier.is_some_and(|e| e.remote_user && !e.witnesses.is_empty() && is_silent(e)) {
                return Err(Failure::new(format!("user {spelling}"), SILENT));
            }
            let placement = Placement::empty(uid, spelling);
            return Ok(Person {
                member: None,
                placement,
            });
        };
        let remote_user = !local.names.contains_key(&uid);
        let is_remote = |group: &str| !local.groups.contains(group);
        // A local user under a policy of local groups does not depend on any server.
        let gids = if remote_user || policy.group_entries().any(is_remote) {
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
        for (entry, gid) in self.gids(policy.group_entries())? {
            if member.gids.binary_search(&gid).is_ok() {
                group_entries.push(entry.to_owned());
            }
        }
        // For a user who is its own, the server has just answered.
        if let Some(earlier) = earlier.filter(|_| !remote_user)
            && let Some(lost) = (earlier.remote_groups.iter())
                .find(|group| policy.group(group).is_some() && !group_entries.contains(group))
            && is_silent(earlier)
        {
            return Err(Failure::new(format!("group {lost} of {name}"), SILENT));
        }

        let remote_groups = group_entries.iter().filter(|group| is_remote(group));
        let is_witness = |gid: &u32| *gid != uid && !local.gids.contains(gid);
        let witnesses = member.gids.iter().copied().filter(is_witness);
        let placement = Placement {
            remote_user,
            remote_groups: remote_groups.cloned().collect(),
            witnesses: witnesses.take(WITNESSES).collect(),
            identity: Identity {
                uid: Uid(uid),
                name: name.clone(),
                user_entries,
                group_entries,
            },
        };
        let member = Some(member);
        Ok(Person { member, placement })
    }
}

/// Whether the server still knows one of the user's earlier groups, or one of the policy's.
fn server_knows_a_group(policy: &Policy, local: &Local, earlier: &Placement) -> bool {
    let mut remote = policy
        .group_entries()
        .filter(|group| !local.groups.contains(*group));
    earlier.witnesses.iter().any(|gid| nss::has_group(*gid))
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
    fn a_vanished_user_is_deleted_only_if_their_source_still_answers() {
        let mut earlier = Placement::empty(3_999_999_999, "gone");
        let look = |earlier: &Placement| {
            Directory::default().person(&Policy::default(), 3_999_999_999, "gone", Some(earlier))
        };
        assert!(look(&earlier).unwrap().member.is_none());
        earlier.remote_user = true;
        assert!(look(&earlier).unwrap().member.is_none());
        earlier.witnesses.push(3_999_999_998);
        assert!(look(&earlier).is_err());
        earlier.witnesses.push(0);
        assert!(look(&earlier).unwrap().member.is_none());
    }
}
