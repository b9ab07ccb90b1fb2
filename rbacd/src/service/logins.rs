//! What the PAM module asks. It speaks for a user other than itself, so it must be root.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::{SessionId, Uid};
use rbac_common::policy::Policy;
use rbac_common::spelling::shell_word;
use rbac_directory::{Account, Failure, Person};

use super::{Caller, inspect};
use crate::accounts::Obstacle;
use crate::audit::Actor;
use crate::daemon::Daemon;
use crate::denial::Denial;
use crate::pam::PamItems;
use crate::people::ask;
use crate::process::Leader;
use crate::state::{Login, NewLogin};

/// How long a login waits for the account stack. The module waits a second in all, by default.
const ACCOUNT_TIMEOUT: Duration = Duration::from_millis(300);

/// What a login program says about a login.
pub struct Announcement {
    pub user: String,
    pub service: String,
    pub terminal: String,
    pub remote: String,
    pub chosen: Option<Vec<String>>,
}

fn actor(account: &Account, session: Option<SessionId>) -> Actor {
    Actor {
        user: Some(account.name.clone()),
        uid: Some(account.uid),
        session,
        login_uid: None,
    }
}

impl Daemon {
    async fn named(&self, caller: &Caller, user: &str) -> Result<Account, Denial> {
        let about = Actor {
            user: Some(user.to_owned()),
            ..Actor::default()
        };
        self.account(user, || self.is_connected(caller))
            .await
            .map_err(|denial| denial.about(about))
    }

    async fn person(
        &'static self,
        caller: &Caller,
        account: &Account,
        spelling: &str,
    ) -> Result<Person, Failure> {
        self.look_up(Uid(account.uid), spelling, || self.is_connected(caller))
            .await
    }

    pub(super) async fn open_session(
        &'static self,
        caller: Caller,
        login: Announcement,
    ) -> Result<Login, Denial> {
        caller.require_root("open a session")?;
        let account = self.named(&caller, &login.user).await?;
        let about = actor(&account, None);
        loop {
            let policy = self.state().engine.policy().clone();
            let mut person = self.person(&caller, &account, &login.user).await;
            let mut gids = HashMap::new();
            if let Ok(found) = &person {
                match self
                    .standing_gids(&policy, found, login.chosen.as_deref())
                    .await
                {
                    Ok(found) => gids = found,
                    Err(failure) => person = Err(failure),
                }
            }
            let account_refusal = match &person {
                Ok(person) => self.refusal_of_defaults(&account, person, &login).await,
                Err(_) => None,
            };
            let key = caller.seen.map(|seen| seen.birth);
            let (leader, _) = inspect(move || key.map_or(Ok(None), Leader::read)).await?;
            self.check_connected(&caller)
                .map_err(|denial| denial.about(about.clone()))?;
            let (process, leader) =
                leader.ok_or_else(|| Denial::refused("no-process", "the login program is gone"))?;
            let mut state = self.state();
            if Arc::ptr_eq(&policy, state.engine.policy()) {
                let Announcement {
                    service,
                    terminal,
                    remote,
                    chosen,
                    ..
                } = login;
                let login = NewLogin {
                    account,
                    person,
                    gids,
                    service,
                    terminal,
                    remote,
                    chosen,
                    process,
                    leader,
                    account_refusal,
                };
                return state
                    .open_session(login, Timestamp::now())
                    .map_err(|denial| denial.about(about));
            }
        }
    }

    /// `sudo -u` and `PAMName=` open sessions without having checked the account. Most programs
    /// have just done so, which is why only a prompt refusal counts here. The next directory
    /// refresh waits for a slow one.
    async fn refusal_of_defaults(
        &'static self,
        account: &Account,
        person: &Person,
        login: &Announcement,
    ) -> Option<Denial> {
        let identity = &person.placement.identity;
        let authorized = self.state().engine.authorized(identity, Timestamp::now());
        if authorized.defaults.is_empty() && login.chosen.is_none() {
            return None;
        }
        let items = PamItems::new(
            &account.name,
            &login.service,
            &login.terminal,
            &login.remote,
        );
        let uid = Uid(account.uid);
        let asked = tokio::spawn(async move { self.ask_account_stack(uid, &items).await });
        match tokio::time::timeout(ACCOUNT_TIMEOUT, asked).await {
            Ok(Ok(Err(Obstacle::Refused(denial)))) => Some(denial),
            _ => None,
        }
    }

    pub(super) async fn confirm_session(
        &self,
        caller: Caller,
        id: SessionId,
    ) -> Result<Vec<u32>, Denial> {
        caller.require_root("confirm a session")?;
        let key = self.state().session(id)?.leader;
        let (leader, _) = inspect(move || Leader::read(key)).await?;
        self.state()
            .confirm_session(id, leader.map(|(_, leader)| leader))
    }

    async fn standing_gids(
        &'static self,
        policy: &Policy,
        person: &Person,
        chosen: Option<&[String]>,
    ) -> Result<HashMap<String, u32>, Failure> {
        let authorized = self
            .state()
            .engine
            .authorized(&person.placement.identity, Timestamp::now());
        let defaults: Vec<String> = authorized
            .defaults
            .into_iter()
            .map(|default| default.role)
            .collect();
        let roles = chosen
            .unwrap_or(&defaults)
            .iter()
            .filter(|role| authorized.roles.contains(*role) && policy.is_standing(role));
        let groups: Vec<String> = roles
            .flat_map(|role| policy.groups_of(role))
            .map(str::to_owned)
            .collect();
        if groups.is_empty() {
            return Ok(HashMap::new());
        }
        ask(move || {
            let found = self.directory.gids(groups.iter().map(String::as_str))?;
            Ok(found
                .into_iter()
                .map(|(name, gid)| (name.to_owned(), gid))
                .collect())
        })
        .await
    }

    pub(super) fn close_session(&self, caller: &Caller, id: SessionId) -> Result<(), Denial> {
        caller.require_root("close a session")?;
        self.state().log_out(id, "closed", Timestamp::now());
        Ok(())
    }

    /// The roles that a login could start with, and those that it would.
    pub(super) async fn login_roles(
        &'static self,
        caller: Caller,
        user: &str,
    ) -> Result<(Vec<String>, Vec<String>), Denial> {
        caller.require_root("ask for a login's roles")?;
        let account = self.named(&caller, user).await?;
        let person = self.person(&caller, &account, user).await?;
        let state = self.state();
        let authorized = state
            .engine
            .authorized(&person.placement.identity, Timestamp::now());
        let needs_more = |role: &String| {
            let bound_by = state.engine.policy().with_juniors([role.as_str()]);
            bound_by
                .iter()
                .any(|bound| bound.reauthenticates() || bound.approval.is_some())
        };
        // A prompt can show only so many; the others can be assumed after login.
        let offered = authorized
            .roles
            .into_iter()
            .filter(|role| !needs_more(role))
            .take(100);
        Ok((
            offered.collect(),
            authorized
                .defaults
                .into_iter()
                .map(|default| default.role)
                .collect(),
        ))
    }

    /// The account hook: entry through `service`, or with `roles` the calling session's having them.
    pub(super) async fn admit(
        &'static self,
        caller: Caller,
        user: &str,
        service: &str,
        roles: &[String],
    ) -> Result<(), Denial> {
        // A screen locker runs the account stack as its own user.
        let (account, person) = if caller.uid == 0 {
            let account = self.named(&caller, user).await?;
            let person = self.person(&caller, &account, user).await;
            (account, person)
        } else {
            let person = self.look_up_caller(&caller).await?;
            let own = (person.member.as_ref())
                .map(|member| member.account.clone())
                .filter(|account| account.name == user);
            let own = own.ok_or_else(|| {
                Denial::refused(
                    "root-only",
                    "only root may ask whether another user may enter",
                )
            })?;
            (own, Ok(person))
        };
        let (place, _) = self.locate(account.uid, caller.seen).await?;
        let state = self.state();
        let session = place
            .map(|place| place.session)
            .filter(|id| state.engine.owner(*id) == Some(Uid(account.uid)));
        let about = actor(&account, session);
        let person = person.map_err(|failure| Denial::from(failure).about(about.clone()))?;
        if roles.is_empty() {
            let entry =
                state
                    .engine
                    .may_enter(&person.placement.identity, service, Timestamp::now());
            return entry
                .map(drop)
                .map_err(|refusal| Denial::from(refusal).about(about));
        }
        let is_missing =
            |role: &&String| !session.is_some_and(|id| state.engine.is_effective(id, role));
        roles.iter().find(is_missing).map_or(Ok(()), |role| {
            let message = format!(
                "{service} needs role {role}, which is not effective in the calling session \
                 (require_role in /etc/pam.d/{service}); run `rbacctl assume-role {}` first",
                shell_word(role)
            );
            Err(Denial::refused("require_role", message)
                .of_role(role)
                .about(about))
        })
    }
}
