//! Whether a session has a permission: the caller's own, or that of a process it is serving.

use std::os::fd::OwnedFd;

use nix::sys::socket::{getsockopt, sockopt};
use rbac_common::engine::{SessionId, Uid};
use rbac_common::permission::{Command, Permission};
use rbac_common::spelling::shell_word;
use rbac_directory::twin;

use super::callers::NO_SESSION;
use super::{Caller, inspect};
use crate::audit;
use crate::daemon::{Daemon, lock};
use crate::denial::Denial;
use crate::limits::Cost;
use crate::people::ask;
use crate::process::{Process, facts};

/// Yes or no, and why.
pub type Answer = (bool, String);

fn parse(permission: &str) -> Result<Permission, Denial> {
    permission.parse().map_err(Denial::usage)
}

fn unseen(error: impl std::fmt::Display) -> Denial {
    Denial::fault(format!("cannot examine the process: {error}"))
}

impl Daemon {
    fn answer(
        &self,
        asker: &Caller,
        session: Option<SessionId>,
        permission: &Permission,
    ) -> Answer {
        let state = self.state();
        let Some(session) = session.and_then(|id| state.sessions.get(&id)) else {
            return (false, NO_SESSION.to_owned());
        };
        let grant = state.engine.check(session.id, permission).or_else(|| {
            let Permission::Command(command) = permission else {
                return None;
            };
            let twin = Command {
                path: twin(&command.path)?,
                ..command.clone()
            };
            state.engine.check(session.id, &Permission::Command(twin))
        });
        if let Some(grant) = grant {
            return (
                true,
                format!(
                    "granted by {} ({})",
                    grant.granting_role,
                    grant.at.file_and_line()
                ),
            );
        }
        let permission = permission.to_string();
        audit::line("refuse", &session.actor(), None, Some("no-permission"))
            .with("call", "Check")
            .with("permission", &permission)
            .maybe(
                "asked_by_uid",
                Some(asker.uid).filter(|uid| *uid != session.uid().0),
            )
            .notice();
        drop(state);
        let why = shell_word(&permission);
        (
            false,
            format!("no effective role grants {permission}; `rbacctl why {why}` says what would"),
        )
    }

    /// For a check that was cheap: a no is logged, which costs `payer` a whole call. The answer
    /// stands even if that overdraws the allowance; the next will not.
    fn paid_for(&self, answer: Answer, payer: u32) -> Answer {
        if !answer.0 {
            lock(&self.allowances).spend(payer, Cost::Call);
        }
        answer
    }

    pub(super) fn check_own(&self, caller: &Caller, permission: &str) -> Result<Answer, Denial> {
        let permission = parse(permission)?;
        let answer = self.answer(caller, Some(caller.session()?), &permission);
        Ok(self.paid_for(answer, caller.uid))
    }

    /// The wait and the thread are the asker's: nobody's login queues behind a name given here.
    async fn uid_of(&'static self, asker: &Caller, name: String) -> Result<Option<u32>, Denial> {
        let _turn = self.turns.for_answer(Uid(asker.uid)).await;
        self.check_connected(asker)?;
        let account = ask(move || rbac_directory::account_named(&name)).await?;
        Ok(account.map(|account| account.uid))
    }

    async fn may_ask_about(&'static self, asker: &Caller, uid: u32) -> Result<(), Denial> {
        if [0, uid].contains(&asker.uid) {
            return Ok(());
        }
        let checkers = self.state().engine.policy().settings().checkers();
        for name in checkers {
            if self
                .uid_of(asker, name)
                .await
                .is_ok_and(|checker| checker == Some(asker.uid))
            {
                return Ok(());
            }
        }
        Err(Denial::refused(
            "checkers",
            "only root and the users in settings.checkers may ask about another user's process",
        ))
    }

    async fn check_other(
        &'static self,
        asker: &Caller,
        process: &Process,
        uid: u32,
        permission: &Permission,
    ) -> Result<Answer, Denial> {
        self.may_ask_about(asker, uid).await?;
        lock(&self.allowances).pass_on(Cost::Call, asker.uid, uid)?;
        let process = process.clone();
        let (seen, _) = inspect(move || process.see()).await?;
        let (place, _) = self.locate(uid, seen).await?;
        Ok(self.answer(asker, place.map(|place| place.session), permission))
    }

    pub(super) async fn check_process(
        &'static self,
        asker: Caller,
        pid: u32,
        user: &str,
        permission: &str,
    ) -> Result<Answer, Denial> {
        let permission = parse(permission)?;
        let process = Process::open(pid.try_into().unwrap_or(0)).map_err(unseen)?;
        let read = process.clone();
        let read = move || read.map(|p| p.read(facts::credentials)).transpose();
        let (credentials, _) = inspect(read).await?;
        let real_uid = credentials
            .flatten()
            .and_then(|credentials| credentials.uids.first().copied());
        let Some((process, uid)) = process.zip(real_uid) else {
            return Ok((false, format!("there is no process {pid}")));
        };
        if !user.is_empty() {
            self.may_ask_about(&asker, uid).await?;
            let is_known_as =
                (self.state().placement(Uid(uid))).is_some_and(|known| known.identity.name == user);
            if !is_known_as && self.uid_of(&asker, user.to_owned()).await? != Some(uid) {
                return Ok((false, format!("process {pid} is not {user}'s")));
            }
        }
        self.check_other(&asker, &process, uid, &permission).await
    }

    pub(super) async fn check_peer(
        &'static self,
        asker: Caller,
        socket: OwnedFd,
        permission: &str,
    ) -> Result<Answer, Denial> {
        let permission = parse(permission)?;
        let peer = getsockopt(&socket, sockopt::PeerCredentials);
        let uid = peer
            .map_err(|_| Denial::usage("the descriptor is not a connected Unix socket"))?
            .uid();
        let process = match getsockopt(&socket, sockopt::PeerPidfd) {
            Ok(pidfd) => Process::from_pidfd(pidfd).map_err(unseen)?,
            Err(nix::Error::ENOPROTOOPT) => {
                return Err(Denial::fault("CheckPeer needs Linux 6.5; use CheckCaller"));
            }
            Err(_) => None,
        };
        match process {
            Some(process) => self.check_other(&asker, &process, uid, &permission).await,
            None => Ok((false, "the process that connected is gone".to_owned())),
        }
    }

    pub(super) async fn check_caller(
        &'static self,
        asker: Caller,
        name: &str,
        permission: &str,
    ) -> Result<Answer, Denial> {
        let permission = parse(permission)?;
        if !name.starts_with(':') {
            return Err(Denial::usage(
                "give the sender's unique name, such as :1.42",
            ));
        }
        let subject = self.identify(name).await?;
        self.may_ask_about(&asker, subject.uid).await?;
        lock(&self.allowances).pass_on(Cost::Check, asker.uid, subject.uid)?;
        let answer = self.answer(&asker, subject.session().ok(), &permission);
        Ok(self.paid_for(answer, if asker.uid == 0 { 0 } else { subject.uid }))
    }
}
