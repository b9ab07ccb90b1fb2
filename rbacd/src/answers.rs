//! `why` and `review`, for callers who may not be able to read the policy.
//!
//! An answer walks the hierarchy, so it is worked out on another thread from a copy of the engine.
//! One user's questions take turns. A reviewer gets the policy itself and does the work.

use std::fs::File;
use std::io::{BufWriter, Seek};
use std::os::fd::OwnedFd;

use jiff::Timestamp;
use rbac_common::answers::review::Reviewer;
use rbac_common::answers::{Asked, why};
use rbac_common::bus::reports;
use rbac_common::engine::{Engine, SessionId, Uid};
use rbac_directory::twin;
use rustix::fs::{MemfdFlags, memfd_create};
use serde::Serialize;

use crate::audit;
use crate::daemon::{Daemon, off_loop};
use crate::denial::Denial;
use crate::process::{hanging, terminal};
use crate::service::Caller;

/// Half of what the bus carries in one message. It disconnects whoever sends more.
const ANSWER_BYTES: usize = 16 << 20;

impl Daemon {
    async fn work_out<T: Serialize>(
        &self,
        caller: &Caller,
        answer: impl FnOnce(&Engine, Timestamp) -> Result<T, Denial> + Send + 'static,
    ) -> Result<String, Denial> {
        let _turn = self.turns.for_answer(Uid(caller.uid)).await;
        self.check_connected(caller)?;
        let engine = self.state().engine.clone();
        let json = move || {
            serde_json::to_string(&answer(&engine, Timestamp::now())?).map_err(Denial::fault)
        };
        match off_loop(json).await?? {
            json if json.len() <= ANSWER_BYTES => Ok(json),
            _ => Err(Denial::limit(
                "answer",
                "the answer is too large for the bus; ask with `--policy /etc/rbac`",
            )),
        }
    }

    /// Fills in the terminals that PAM did not know: sshd opens its pty only after the session.
    pub async fn find_terminals(&self, reports: &mut [reports::Session]) {
        let leader = |report: &reports::Session| {
            let leader = self.state().session(SessionId(report.id)).ok()?.leader;
            report.terminal.is_none().then_some(leader)
        };
        let leaders: Vec<_> = reports.iter().map(leader).collect();
        if leaders.iter().all(Option::is_none) {
            return;
        }
        let find = |leader: Option<_>| terminal::name(terminal::of_login(leader?).pop_first()?);
        let found = hanging::read(move || Ok(Vec::from_iter(leaders.into_iter().map(find))));
        for (report, name) in reports.iter_mut().zip(found.await.unwrap_or_default()) {
            report.terminal = report.terminal.take().or(name);
        }
    }

    pub fn require_reviewer(&self, caller: &Caller, what: &str) -> Result<(), Denial> {
        let can_review = |session| self.state().engine.powers(session).can_review;
        if caller.uid == 0 || caller.own_session().is_ok_and(can_review) {
            return Ok(());
        }
        let message = format!(
            "only root and sessions with can_review may review {what}; activate such a role with \
             `rbacctl assume-role`, or see your own roles with `rbacctl review user`"
        );
        Err(Denial::refused("can_review", message))
    }

    pub async fn why(&self, caller: Caller, permission: &str) -> Result<String, Denial> {
        let asked = Asked::new(permission.parse().map_err(Denial::usage)?, twin);
        let session = caller.session()?;
        self.work_out(&caller, move |engine, now| {
            Ok(why::why(engine, session, &asked, now)?)
        })
        .await
    }

    pub async fn review_self(&'static self, caller: Caller) -> Result<String, Denial> {
        let person = self.look_up_caller(&caller).await.map_err(Denial::fault)?;
        self.work_out(&caller, move |engine, now| {
            Ok(Reviewer { engine, now }.user(&person.placement.identity))
        })
        .await
    }

    pub async fn review_session(
        &self,
        caller: Caller,
        session: SessionId,
    ) -> Result<String, Denial> {
        // Others are not told whether the session exists.
        let is_own = self.state().engine.owner(session) == Some(Uid(caller.uid));
        if !is_own {
            self.require_reviewer(&caller, "a session that is not their own")?;
        }
        let unknown = move || {
            Denial::refused(
                "unknown-session",
                format!("there is no session {session}; `rbacctl sessions` lists them"),
            )
        };
        self.work_out(&caller, move |engine, now| {
            Reviewer { engine, now }
                .session(session)
                .ok_or_else(unknown)
        })
        .await
    }

    /// The files of the policy in force, as JSON in a file: they may be too large for a message.
    pub async fn review_policy(&self, caller: Caller) -> Result<OwnedFd, Denial> {
        const WHAT: &str = "other users and the policy";
        self.require_reviewer(&caller, WHAT)?;
        let _turn = self.turns.for_answer(Uid(caller.uid)).await;
        let sources = self.in_force.lock().await.sources.clone();
        // The wait may have been for a reload that took the power away.
        self.require_reviewer(&caller, WHAT)?;
        self.check_connected(&caller)?;
        let file = off_loop(move || as_file(&*sources))
            .await?
            .map_err(Denial::fault)?;
        audit::line(
            "review",
            &self.actor(&caller),
            None,
            Some(if caller.uid == 0 {
                "root"
            } else {
                "can_review"
            }),
        )
        .notice();
        Ok(file.into())
    }
}

fn as_file(report: &impl Serialize) -> std::io::Result<File> {
    let mut writer = BufWriter::new(File::from(memfd_create(
        "rbac-policy",
        MemfdFlags::CLOEXEC,
    )?));
    serde_json::to_writer(&mut writer, report)?;
    let mut file = writer.into_inner()?;
    file.rewind()?;
    Ok(file)
}
