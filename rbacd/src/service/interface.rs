//! The bus interface. Every method goes through [`Rbac::serve`], which finds out who is calling,
//! charges them, bounds their text and logs a refusal. The comments are the introspection data's.

use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::bus::Error;
use rbac_common::edit::Change;
use rbac_common::engine::{SessionId, Uid};
use serde::Serialize;
use zbus::message::Header;
use zbus::object_server::SignalEmitter;
use zbus::wire::OwnedFd;

use super::Caller;
use super::callers::NO_SESSION;
use super::direct::Line;
use super::logins::Announcement;
use crate::audit::Actor;
use crate::daemon::{Daemon, lock};
use crate::denial::{Denial, check_lengths};
use crate::jobs::{Order, Purpose};
use crate::limits::Cost;
use crate::process::AuditId;

pub struct Rbac(pub &'static Daemon, pub Origin);

/// How the calls come, and so who attests their caller.
pub enum Origin {
    Bus,
    /// With its arrival, in clock ticks since boot.
    Line(Arc<Line>, u64),
}

fn json(report: &impl Serialize) -> Result<String, Denial> {
    serde_json::to_string(report).map_err(Denial::fault)
}

/// The bus has no absent strings.
fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

impl Rbac {
    async fn serve<T, F>(
        &self,
        header: &Header<'_>,
        texts: &[&str],
        body: impl FnOnce(Caller) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Denial>>,
    {
        let call = header.member().map_or("", |member| member.as_str());
        let sender = header.sender().map_or("", |sender| sender.as_str());
        let caller = match &self.1 {
            Origin::Bus => self.0.identify(sender).await,
            Origin::Line(line, arrived) => self.0.identify_line(line, *arrived).await,
        };
        let caller = caller.map_err(|denial| {
            denial.log(call, &Actor::default());
            denial.error
        })?;
        // The other checks read /proc each time.
        let cost = if matches!(call, "Check" | "CheckCaller") {
            Cost::Check
        } else {
            Cost::Call
        };
        let paid = match self.1 {
            Origin::Bus => lock(&self.0.allowances).charge(caller.uid, cost),
            // It was let in on what was left.
            Origin::Line(..) => {
                lock(&self.0.allowances).spend(caller.uid, cost);
                Ok(())
            }
        };
        let admitted = paid.and_then(|()| check_lengths(texts));
        let result = match admitted {
            Ok(()) => body(caller).await,
            Err(denial) => Err(denial),
        };
        result.map_err(|denial| {
            if matches!(cost, Cost::Check) && denial.rule != "limit:rate" {
                // What is logged costs a whole call.
                lock(&self.0.allowances).spend(caller.uid, Cost::Call);
            }
            denial.log(call, &self.0.actor(&caller));
            denial.error
        })
    }

    /// Like [`Rbac::serve`], naming `role` in the log line of a refusal.
    async fn serve_role<T, F>(
        &self,
        header: &Header<'_>,
        role: &str,
        body: impl FnOnce(Caller) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Denial>>,
    {
        let body = |caller| {
            let result = body(caller);
            async move { result.await.map_err(|denial| denial.of_role(role)) }
        };
        self.serve(header, &[role], body).await
    }
}

#[zbus::interface(name = "org.rbacd.Rbac1")]
#[allow(
    clippy::too_many_arguments,
    reason = "they are the bus methods' arguments"
)]
impl Rbac {
    /// Whether the caller's session has a permission.
    #[zbus(out_args("allowed", "reason"))]
    pub(super) async fn check(
        &self,
        #[zbus(header)] header: Header<'_>,
        permission: &str,
    ) -> Result<(bool, String), Error> {
        self.serve(&header, &[permission], |caller| async move {
            self.0.check_own(&caller, permission)
        })
        .await
    }

    /// The same for the sender of a message that the caller is serving, by its unique name.
    #[zbus(out_args("allowed", "reason"))]
    async fn check_caller(
        &self,
        #[zbus(header)] header: Header<'_>,
        sender: &str,
        permission: &str,
    ) -> Result<(bool, String), Error> {
        self.serve(&header, &[sender, permission], |caller| {
            self.0.check_caller(caller, sender, permission)
        })
        .await
    }

    /// The same for the process at the other end of a Unix socket.
    #[zbus(out_args("allowed", "reason"))]
    async fn check_peer(
        &self,
        #[zbus(header)] header: Header<'_>,
        socket: OwnedFd,
        permission: &str,
    ) -> Result<(bool, String), Error> {
        self.serve(&header, &[permission], |caller| {
            self.0.check_peer(caller, socket.into(), permission)
        })
        .await
    }

    /// The same for whichever process has this pid now, and is this user's if one is named.
    #[zbus(out_args("allowed", "reason"))]
    pub(super) async fn check_process(
        &self,
        #[zbus(header)] header: Header<'_>,
        pid: u32,
        user: &str,
        permission: &str,
    ) -> Result<(bool, String), Error> {
        self.serve(&header, &[user, permission], |caller| {
            self.0.check_process(caller, pid, user, permission)
        })
        .await
    }

    /// The caller's session and roles, as JSON.
    async fn status(&self, #[zbus(header)] header: Header<'_>) -> Result<String, Error> {
        self.serve(&header, &[], |caller| async move {
            let mut actor = Actor {
                session: caller.session().ok(),
                ..self.0.actor(&caller)
            };
            if actor.user.is_none() {
                let member = self
                    .0
                    .look_up_caller(&caller)
                    .await
                    .ok()
                    .and_then(|person| person.member);
                actor.user = member.map(|member| member.account.name.clone());
            }
            let mut status = self.0.state().status(&actor, NO_SESSION, Timestamp::now());
            self.0.find_terminals(status.session.as_mut_slice()).await;
            json(&status)
        })
        .await
    }

    /// The sessions that the caller may see, as JSON.
    async fn sessions(&self, #[zbus(header)] header: Header<'_>) -> Result<String, Error> {
        self.serve(&header, &[], |caller| async move {
            let actor = self.0.actor(&caller);
            let mut sessions = self.0.state().visible_sessions(&actor, Timestamp::now());
            self.0.find_terminals(&mut sessions).await;
            json(&sessions)
        })
        .await
    }

    /// How the caller's session has a permission, or what it would take, as JSON.
    async fn why(
        &self,
        #[zbus(header)] header: Header<'_>,
        permission: &str,
    ) -> Result<String, Error> {
        self.serve(&header, &[permission], |caller| {
            self.0.why(caller, permission)
        })
        .await
    }

    /// The caller's assigned and authorized roles and their permissions, as JSON.
    async fn review_self(&self, #[zbus(header)] header: Header<'_>) -> Result<String, Error> {
        self.serve(&header, &[], |caller| self.0.review_self(caller))
            .await
    }

    /// For its user, root and reviewers: a session's roles and permissions, as JSON.
    async fn review_session(
        &self,
        #[zbus(header)] header: Header<'_>,
        session: u64,
    ) -> Result<String, Error> {
        self.serve(&header, &[], |caller| {
            self.0.review_session(caller, SessionId(session))
        })
        .await
    }

    /// For root and reviewers: a file that holds the text of the policy in force, as JSON.
    async fn review_policy(&self, #[zbus(header)] header: Header<'_>) -> Result<OwnedFd, Error> {
        self.serve(&header, &[], |caller| async move {
            self.0.review_policy(caller).await.map(Into::into)
        })
        .await
    }

    /// Says what activating a role takes, and opens this connection's request for it.
    #[zbus(out_args("has_groups", "authenticate", "request", "needs"))]
    async fn prepare(
        &self,
        #[zbus(header)] header: Header<'_>,
        role: &str,
        seconds: u64,
        reason: &str,
    ) -> Result<(bool, bool, u64, String), Error> {
        self.serve_role(&header, role, |caller| async move {
            check_lengths(&[reason])?;
            self.0.prepare(caller, role, seconds, reason).await
        })
        .await
    }

    /// Starts the PAM conversation for this connection's request, and gives the link to it.
    async fn authenticate(&self, #[zbus(header)] header: Header<'_>) -> Result<OwnedFd, Error> {
        self.serve(&header, &[], |caller| async move {
            self.0.authenticate(caller.connection).map(Into::into)
        })
        .await
    }

    /// Returns when that conversation has passed.
    async fn await_authentication(&self, #[zbus(header)] header: Header<'_>) -> Result<(), Error> {
        self.serve(&header, &[], |caller| {
            self.0.await_authentication(caller.connection)
        })
        .await
    }

    /// Returns when this connection's request is approved.
    async fn await_approval(&self, #[zbus(header)] header: Header<'_>) -> Result<(), Error> {
        self.serve(&header, &[], |caller| {
            self.0.await_approval(caller.connection)
        })
        .await
    }

    /// Activates a role in the caller's session, for so many seconds unless that is 0.
    #[zbus(out_args("was_active", "until"))]
    async fn activate(
        &self,
        #[zbus(header)] header: Header<'_>,
        role: &str,
        seconds: u64,
    ) -> Result<(bool, String), Error> {
        self.serve_role(&header, role, |caller| async move {
            let wish = self.0.wish(&caller, role, seconds).await?;
            let (mut state, session, now) =
                (self.0.state(), caller.own_session()?, Timestamp::now());
            let is_new = state.activate(session, &wish, now)?;
            Ok((!is_new, state.until(session, role, now).unwrap_or_default()))
        })
        .await
    }

    /// Starts a command, or with none the caller's shell, with a role's groups.
    #[zbus(out_args("job", "link", "drops_role", "until"))]
    async fn assume(
        &self,
        #[zbus(header)] header: Header<'_>,
        role: &str,
        seconds: u64,
        argv: Vec<Vec<u8>>,
        directory: Vec<u8>,
        environment: Vec<String>,
    ) -> Result<(u32, OwnedFd, bool, String), Error> {
        self.serve_role(&header, role, |caller| async move {
            let purpose = Purpose::Assume(Box::new(self.0.wish(&caller, role, seconds).await?));
            let started = self
                .0
                .start_job(
                    caller,
                    Order {
                        argv,
                        directory,
                        environment,
                    },
                    purpose,
                )
                .await?;
            let until = self
                .0
                .state()
                .until(caller.session()?, role, Timestamp::now());
            Ok((
                started.job.0,
                started.link.into(),
                started.is_transient,
                until.unwrap_or_default(),
            ))
        })
        .await
    }

    /// Starts a command that an effective role lists.
    #[zbus(out_args("job", "link"))]
    pub(super) async fn run(
        &self,
        #[zbus(header)] header: Header<'_>,
        argv: Vec<Vec<u8>>,
        run_as: &str,
        directory: Vec<u8>,
        environment: Vec<String>,
    ) -> Result<(u32, OwnedFd), Error> {
        self.serve(&header, &[run_as], |caller| async move {
            let purpose = Purpose::Run(given(run_as).map(str::to_owned));
            let started = self
                .0
                .start_job(
                    caller,
                    Order {
                        argv,
                        directory,
                        environment,
                    },
                    purpose,
                )
                .await?;
            Ok((started.job.0, started.link.into()))
        })
        .await
    }

    /// Returns when a job of the caller's is gone, with the reason if the daemon ended it.
    async fn await_job(
        &self,
        #[zbus(header)] header: Header<'_>,
        job: u32,
    ) -> Result<String, Error> {
        self.serve(&header, &[], |caller| async move {
            let session = caller.own_session().ok();
            let outcome = self.0.until(|state| {
                let outcome = state.job_outcome(Uid(caller.uid), session, AuditId(job));
                outcome.or_else(|| (!self.0.is_connected(&caller)).then(String::new))
            });
            Ok(outcome.await)
        })
        .await
    }

    /// Drops a role in one of the caller's sessions, or with 0 in this one. Answers in JSON.
    #[zbus(name = "Drop")]
    async fn drop_role(
        &self,
        #[zbus(header)] header: Header<'_>,
        role: &str,
        session: u64,
    ) -> Result<String, Error> {
        let session = (session != 0).then_some(SessionId(session));
        self.serve_role(&header, role, |caller| async move {
            json(&self.0.drop_role(caller, role, session).await?)
        })
        .await
    }

    /// Ends a user's activations of a role, or with none of every role. Answers in JSON.
    async fn revoke(
        &self,
        #[zbus(header)] header: Header<'_>,
        user: &str,
        role: &str,
    ) -> Result<String, Error> {
        self.serve_role(&header, given(role).unwrap_or("*"), |caller| async move {
            check_lengths(&[user])?;
            json(&self.0.revoke(caller, user, given(role)).await?)
        })
        .await
    }

    /// The waiting requests that the caller may see, as JSON.
    async fn requests(&self, #[zbus(header)] header: Header<'_>) -> Result<String, Error> {
        self.serve(&header, &[], |caller| async move {
            let actor = self.0.actor(&caller);
            json(&self.0.state().visible_requests(&actor, Timestamp::now()))
        })
        .await
    }

    /// Approves a request, and says where it stands.
    async fn approve(
        &self,
        #[zbus(header)] header: Header<'_>,
        request: u64,
    ) -> Result<String, Error> {
        self.serve(&header, &[], |caller| {
            self.0.answer_request(caller, request, true)
        })
        .await
    }

    /// Denies a request.
    async fn deny(
        &self,
        #[zbus(header)] header: Header<'_>,
        request: u64,
    ) -> Result<String, Error> {
        self.serve(&header, &[], |caller| {
            self.0.answer_request(caller, request, false)
        })
        .await
    }

    /// Root only: loads /etc/rbac. Answers in JSON.
    async fn reload(&self, #[zbus(header)] header: Header<'_>) -> Result<String, Error> {
        self.serve(&header, &[], |caller| async move {
            caller.require_root("reload the policy")?;
            json(&self.0.reload(&self.0.actor(&caller)).await?)
        })
        .await
    }

    /// Makes one change to the policy, given in JSON, and puts it in force. Answers in JSON.
    async fn change(
        &self,
        #[zbus(header)] header: Header<'_>,
        change: &str,
    ) -> Result<String, Error> {
        self.serve(&header, &[], |caller| async move {
            // Root's may list any number of roles.
            if caller.uid != 0 {
                check_lengths(&[change])?;
            }
            let change: Change = serde_json::from_str(change).map_err(Denial::usage)?;
            let role = change.role().unwrap_or("-").to_owned();
            let changed = self.0.change(caller, change).await;
            json(&changed.map_err(|denial| denial.of_role(&role))?)
        })
        .await
    }

    /// Root or can_review: what loading these files, given in JSON, would do. Answers in JSON.
    async fn plan(
        &self,
        #[zbus(header)] header: Header<'_>,
        sources: &str,
    ) -> Result<String, Error> {
        self.serve(&header, &[], |caller| self.0.plan(caller, sources))
            .await
    }

    /// Root only: opens a session that the calling process leads.
    #[zbus(out_args("session", "groups", "notices"))]
    pub(super) async fn open_session(
        &self,
        #[zbus(header)] header: Header<'_>,
        user: String,
        service: String,
        terminal: String,
        remote: String,
        choose: bool,
        roles: Vec<String>,
    ) -> Result<(u64, Vec<u32>, Vec<String>), Error> {
        self.serve(&header, &[], |caller| async move {
            check_lengths(&[&user, &service, &terminal, &remote, &roles.concat()])?;
            let announcement = Announcement {
                user,
                service,
                terminal,
                remote,
                chosen: choose.then_some(roles),
            };
            let login = self.0.open_session(caller, announcement).await?;
            Ok((login.session.0, login.gids, login.notices))
        })
        .await
    }

    /// Root only: notes the leader's audit session, and gives the groups that the login may keep.
    pub(super) async fn confirm_session(
        &self,
        #[zbus(header)] header: Header<'_>,
        session: u64,
    ) -> Result<Vec<u32>, Error> {
        self.serve(&header, &[], |caller| async move {
            self.0.confirm_session(caller, SessionId(session)).await
        })
        .await
    }

    /// Root only: says that a login is over.
    pub(super) async fn close_session(
        &self,
        #[zbus(header)] header: Header<'_>,
        session: u64,
    ) -> Result<(), Error> {
        self.serve(&header, &[], |caller| async move {
            self.0.close_session(&caller, SessionId(session))
        })
        .await
    }

    /// Root only: the roles that a user could log in with, and their default ones.
    #[zbus(out_args("offered", "defaults"))]
    pub(super) async fn login_roles(
        &self,
        #[zbus(header)] header: Header<'_>,
        user: &str,
    ) -> Result<(Vec<String>, Vec<String>), Error> {
        self.serve(&header, &[user], |caller| self.0.login_roles(caller, user))
            .await
    }

    /// Fails unless a user may enter through a service or, if roles are named, has them effective.
    pub(super) async fn admit(
        &self,
        #[zbus(header)] header: Header<'_>,
        user: &str,
        service: &str,
        roles: Vec<String>,
    ) -> Result<(), Error> {
        self.serve(&header, &[user, service, &roles.concat()], |caller| {
            self.0.admit(caller, user, service, &roles)
        })
        .await
    }

    /// A session has begun or ended, or its roles may have changed.
    #[zbus(signal)]
    pub async fn session_changed(emitter: &SignalEmitter<'_>, session: u64) -> zbus::Result<()>;

    /// Another policy is in force.
    #[zbus(signal)]
    pub async fn policy_changed(emitter: &SignalEmitter<'_>) -> zbus::Result<()>;

    /// An activation waits for approval. The bus shows this to root, and to whom root allows.
    #[zbus(signal)]
    pub async fn approval_requested(
        emitter: &SignalEmitter<'_>,
        request: u64,
        user: &str,
        role: &str,
        reason: &str,
    ) -> zbus::Result<()>;

    /// A request was approved, denied, withdrawn or has expired.
    #[zbus(signal)]
    pub async fn approval_settled(
        emitter: &SignalEmitter<'_>,
        request: u64,
        outcome: &str,
    ) -> zbus::Result<()>;
}
