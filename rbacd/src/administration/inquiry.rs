//! What the directory must say before a change can be judged.

use std::collections::BTreeMap;
use std::sync::Arc;

use rbac_common::edit::{Change, Holder};
use rbac_common::engine::{Identity, Uid};
use rbac_common::policy::{Assignee, Policy, Sources};
use rbac_directory::{Failure, account_named, census};

use crate::daemon::Daemon;
use crate::denial::Denial;
use crate::people::ask;
use crate::service::Caller;

#[derive(Default)]
pub(super) struct Findings {
    /// The policy whose entries they name, if they name any.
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

impl Daemon {
    pub(super) async fn inquire(
        &'static self,
        caller: &Caller,
        change: &Arc<Change>,
        policy: Arc<Policy>,
    ) -> Result<Findings, Denial> {
        self.check_connected(caller)?;
        let (is_root, change) = (caller.uid == 0, change.clone());
        let findings = ask(move || match change.user() {
            Some(user) => self.about_user(user, policy).or_else(|failure| {
                // Root must be able to take a role away while the directory is down.
                let takes_away =
                    matches!(*change, Change::Deassign { .. } | Change::DeleteUser { .. });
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

    fn about_user(&self, name: &str, policy: Arc<Policy>) -> Result<Findings, Failure> {
        let Some(account) = account_named(name)? else {
            return Ok(Findings {
                notices: vec![format!("this host knows no user `{name}`")],
                ..Findings::default()
            });
        };
        let earlier = self.state().placement(Uid(account.uid)).cloned();
        let person = (self.directory).person(&policy, account.uid, name, earlier.as_ref())?;
        Ok(Findings {
            policy: Some(policy),
            subject: Some(person.placement.identity),
            ..Findings::default()
        })
    }
}

fn about_everyone(change: &Change, policy: Arc<Policy>) -> Result<Findings, Failure> {
    let mut findings = Findings {
        everyone: census(&policy)?.people,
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
    // The group may have no entry yet. A name that makes no policy is refused by the change itself.
    let entry = format!("[group.{}]", serde_json::Value::from(group.as_str()));
    if let Ok(alone) = Policy::compile(&Sources::from_text("", entry)) {
        let members = census(&alone)?;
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
