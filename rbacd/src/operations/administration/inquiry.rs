//! What the directory must say before a change can be judged.

use std::collections::BTreeMap;
use std::sync::Arc;

use rbac_common::edit::{Change, Holder};
use rbac_common::engine::{Identity, Uid};
use rbac_common::policy::{Assignee, Policy, Sources};
use rbac_directory::{LookupError, account_named, enumerate_users};

use crate::daemon::lookup::ask;
use crate::daemon::{Caller, Daemon};
use crate::errors::CallError;

#[derive(Default)]
pub(super) struct Findings {
    /// The policy that the look-ups were made for, if their results depend on it.
    policy: Option<Arc<Policy>>,
    pub subject: Option<Identity>,
    pub everyone: Vec<Identity>,
    pub notices: Vec<String>,
}

impl Findings {
    /// Whether the same look-ups under `policy` would have asked the same questions.
    pub fn hold_for(&self, policy: &Policy) -> bool {
        fn names(entries: &[Assignee]) -> impl Iterator<Item = &str> {
            entries.iter().map(|entry| entry.name.as_str())
        }
        self.policy.as_ref().is_none_or(|asked| {
            let (asked, now) = (asked.document(), policy.document());
            names(&asked.users).eq(names(&now.users)) && names(&asked.groups).eq(names(&now.groups))
        })
    }
}

pub(super) async fn inquire(
    daemon: &'static Daemon,
    caller: &Caller,
    change: &Arc<Change>,
    policy: Arc<Policy>,
) -> Result<Findings, CallError> {
    daemon.check_connected(caller)?;
    let (is_root, change) = (caller.uid == 0, change.clone());
    let findings = ask(move || match change.user() {
        Some(user) => about_user(daemon, user, policy).or_else(|failure| {
            // Root must be able to take a role away while the directory is down.
            let takes_away = matches!(*change, Change::Deassign { .. } | Change::DeleteUser { .. });
            if !(is_root && takes_away) {
                return Err(failure);
            }
            Ok(Findings {
                notices: vec![format!(
                    "{failure}; only entries spelled `{user}` are changed"
                )],
                ..Findings::default()
            })
        }),
        None if change.concerns_groups() => about_everyone(&change, policy),
        None => Ok(Findings::default()),
    });
    Ok(findings.await?)
}

fn about_user(daemon: &Daemon, name: &str, policy: Arc<Policy>) -> Result<Findings, LookupError> {
    let Some(account) = account_named(name)? else {
        return Ok(Findings {
            notices: vec![format!("this host knows no user `{name}`")],
            ..Findings::default()
        });
    };
    let earlier = daemon.state().resolved(Uid(account.uid)).cloned();
    let person = (daemon.directory).person(&policy, account.uid, name, earlier.as_ref())?;
    Ok(Findings {
        policy: Some(policy),
        subject: Some(person.placement.identity),
        ..Findings::default()
    })
}

fn about_everyone(change: &Change, policy: Arc<Policy>) -> Result<Findings, LookupError> {
    let mut findings = Findings {
        everyone: enumerate_users(&policy)?.people,
        policy: Some(policy),
        ..Findings::default()
    };
    let Change::Assign {
        holder: Holder::Group(group),
        ..
    } = change
    else {
        return Ok(findings);
    };
    // The group may have no entry yet, so list its members through a policy that has only that
    // entry. If the name is invalid, the change itself is refused later.
    let entry = format!("[group.{}]", serde_json::Value::from(group.as_str()));
    if let Ok(alone) = Policy::compile(&Sources::from_text("", entry)) {
        let members = enumerate_users(&alone)?;
        let unknown = |name| format!("this host knows no group `{name}`");
        findings.notices = members.unknown_groups.iter().map(unknown).collect();
        let known = findings.everyone.into_iter();
        let mut known: BTreeMap<_, _> = known.map(|one| (one.name.clone(), one)).collect();
        let with_the_rest = |member: Identity| match known.remove(&member.name) {
            Some(mut person) => {
                person.group_entries.extend(member.group_entries);
                person
            }
            None => member,
        };
        findings.everyone = members.people.into_iter().map(with_the_rest).collect();
    }
    Ok(findings)
}
