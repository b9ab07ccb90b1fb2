//! Taking roles and ending them, for the user or by an admin's order.

use std::time::Duration;

use jiff::Timestamp;
use rbac_common::bus::reports::Endings;
use rbac_common::engine::{SessionId, Uid};
use rbac_common::spelling::shell_word;

use super::{Caller, ConnectionId};
use crate::daemon::Daemon;
use crate::denial::Denial;
use crate::policy::Applied;
use crate::state::Wish;
use crate::state::records::{Reason, Session};
use crate::state::requests::{Authentication, describe};
use crate::state::verdicts::{Target, Verdict};

/// `Prepare` has just asked the directory, so the activation that follows at once need not.
const STILL_FRESH: Duration = Duration::from_secs(1);

impl Daemon {
    /// Uses up the connection's request, and has the directory confirm who the caller is now.
    pub(super) async fn wish(
        &'static self,
        caller: &Caller,
        role: &str,
        seconds: u64,
    ) -> Result<Wish, Denial> {
        let session = caller.own_session()?;
        let request = self.state().withdraw(caller.connection, Timestamp::now());
        if request
            .as_ref()
            .is_none_or(|request| request.made.elapsed() > STILL_FRESH)
        {
            // A failure is on record now, and refuses the activation unless it is running already.
            let found = self.look_up_caller(caller).await;
            if found.is_ok() {
                self.check_account(session).await?;
            }
        }
        self.check_connected(caller)?;
        Ok(Wish {
            role: role.to_owned(),
            wanted: (seconds > 0).then(|| Duration::from_secs(seconds)),
            request,
        })
    }

    pub(super) async fn prepare(
        &'static self,
        caller: Caller,
        role: &str,
        seconds: u64,
        reason: &str,
    ) -> Result<(bool, bool, u64, String), Denial> {
        self.state().withdraw(caller.connection, Timestamp::now());
        let wish = self.wish(&caller, role, seconds).await?;
        let mut state = self.state();
        let has_groups = !state.engine.policy().groups_of(role).is_empty();
        let request = state.prepare(
            caller.connection,
            caller.own_session()?,
            &wish,
            reason,
            Timestamp::now(),
        )?;
        Ok((
            has_groups,
            request.authentication == Authentication::Due,
            request.id,
            describe(request.missing()),
        ))
    }

    pub(super) async fn await_approval(&self, connection: ConnectionId) -> Result<(), Denial> {
        loop {
            let expires = self.state().request(connection)?.expires;
            let left =
                Duration::try_from(expires.duration_since(Timestamp::now())).unwrap_or_default();
            let outcome = self.until(|state| state.approval_outcome(connection, Timestamp::now()));
            if let Ok(outcome) = tokio::time::timeout(left, outcome).await {
                return outcome;
            }
        }
    }

    pub(super) async fn answer_request(
        &self,
        caller: Caller,
        id: u64,
        approves: bool,
    ) -> Result<String, Denial> {
        let by = self.actor(&caller);
        self.state().answer(id, &by, approves, Timestamp::now())
    }

    pub(super) async fn drop_role(
        &self,
        caller: Caller,
        role: &str,
        session: Option<SessionId>,
    ) -> Result<Endings, Denial> {
        let by = self.actor(&caller);
        let applied = {
            let mut state = self.state();
            let id = session.map_or_else(|| caller.own_session(), Ok)?;
            // Someone else's session looks like none at all.
            let session = state
                .sessions
                .get(&id)
                .filter(|session| [0, session.uid().0].contains(&caller.uid));
            let session = session.ok_or_else(|| {
                Denial::refused(
                    "not-your-session",
                    format!("you have no session {id}; `rbacctl sessions` lists yours"),
                )
            })?;
            let Some(hold) = session.hold(role) else {
                let has_it = |session: &&Session| session.active().any(|hold| hold.role == role);
                let senior = session.active().find(|hold| {
                    state
                        .engine
                        .policy()
                        .with_juniors([hold.role.as_str()])
                        .iter()
                        .any(|junior| junior.name == role)
                });
                let way_out = match (senior, state.sessions_of(session.uid()).find(has_it)) {
                    (Some(senior), _) => format!(
                        "it comes with {0}, so run `rbacctl drop-role {0}`",
                        shell_word(&senior.role)
                    ),
                    (_, Some(other)) => format!(
                        "try `rbacctl drop-role {} --session {}`",
                        shell_word(role),
                        other.id
                    ),
                    _ => "`rbacctl status` lists the roles that are".to_owned(),
                };
                return Err(Denial::refused(
                    "not-active",
                    format!("{role} is not active in session {id}; {way_out}"),
                ));
            };
            if hold.standing && hold.ending.is_none() && !session.logged_out {
                let message = format!(
                    "{role} is a standing default role: it was given to the login itself, and cannot be dropped before logout"
                );
                return Err(Denial::refused("standing", message));
            }
            let is_ending = hold.ending.is_some();
            let reason = Reason::new("drop-role", format!("dropped by {}", by.name()));
            let verdicts = vec![Verdict {
                session: id,
                target: Target::Role(role.to_owned()),
                reason,
            }];
            let endings = if is_ending {
                Endings::default()
            } else {
                state.carry_out(&verdicts, Some(&by), Timestamp::now())
            };
            Applied { verdicts, endings }
        };
        self.await_endings(applied).await
    }

    /// Ends a user's activations of `role` and of its seniors, or all that the caller may end.
    pub(super) async fn revoke(
        &self,
        caller: Caller,
        user: &str,
        role: Option<&str>,
    ) -> Result<Endings, Denial> {
        let by = self.actor(&caller);
        // `None` is root's: any role.
        let revocable = || {
            let state = self.state();
            let powers = by
                .session
                .map(|id| state.engine.powers(id))
                .unwrap_or_default();
            let allowed: Vec<String> = powers.can_revoke.into_iter().map(str::to_owned).collect();
            match role {
                _ if caller.uid == 0 => Ok(role.map(|role| vec![role.to_owned()])),
                Some(role) if allowed.iter().any(|listed| listed == role) => {
                    Ok(Some(vec![role.to_owned()]))
                }
                None if !allowed.is_empty() => Ok(Some(allowed)),
                _ => Err(Denial::refused(
                    "can_revoke",
                    format!(
                        "revoking {} takes root, or an active admin role whose can_revoke lists it",
                        role.unwrap_or("a role")
                    ),
                )),
            }
        };
        revocable()?;
        // Someone who has a session can be revoked by name while the directory is down.
        let present = self
            .state()
            .present()
            .into_iter()
            .find(|(_, name)| name == user);
        let uid = match present {
            Some((uid, _)) => uid,
            None => Uid(self.account(user, || self.is_connected(&caller)).await?.uid),
        };
        let roles = revocable()?;
        let applied = {
            let mut state = self.state();
            let policy = state.engine.policy().clone();
            if let Some(unknown) = role.filter(|role| policy.role(role).is_none()) {
                let near = policy
                    .suggest_role(unknown)
                    .map_or(String::new(), |near| format!("; did you mean {near}?"));
                return Err(Denial::refused(
                    "unknown-role",
                    format!("there is no role {unknown}{near}"),
                ));
            }
            let seniors = roles.map(|roles| policy.with_seniors(roles.iter().map(String::as_str)));
            let reason = Reason::new("revoke", format!("revoked by {}", by.name()));
            let (mut verdicts, mut under_way) = (Vec::new(), Vec::new());
            for session in state.sessions_of(uid) {
                let is_meant = |role: &str| {
                    seniors
                        .as_ref()
                        .is_none_or(|roles| roles.iter().any(|senior| senior.name == role))
                };
                for hold in session.holds.iter().filter(|hold| is_meant(&hold.role)) {
                    let list = if hold.ending.is_some() {
                        &mut under_way
                    } else {
                        &mut verdicts
                    };
                    list.push(Verdict {
                        session: session.id,
                        target: Target::Role(hold.role.clone()),
                        reason: reason.clone(),
                    });
                }
            }
            let endings = state.carry_out(&verdicts, Some(&by), Timestamp::now());
            verdicts.append(&mut under_way);
            Applied { verdicts, endings }
        };
        self.await_endings(applied).await
    }
}
