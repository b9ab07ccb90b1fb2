//! Activating roles and recording jobs: the changes that grant something.

use std::time::Duration;

use jiff::Timestamp;
use rbac_common::bus::Kind;
use rbac_common::engine::{SessionId, Terms};
use rbac_common::spelling::shell_word;

use super::State;
use super::records::{Hold, Job};
use super::requests::Request;
use crate::audit;
use crate::chores::Chore;
use crate::denial::Denial;
use crate::limits::JOBS_PER_USER;

/// An activation that someone asks for.
#[derive(Debug, Default)]
pub struct Wish {
    pub role: String,
    pub wanted: Option<Duration>,
    /// The conditions met for it. Trying the wish uses them up.
    pub request: Option<Request>,
}

impl State {
    /// On what terms the wish would be granted, conditions aside.
    pub fn terms(&self, id: SessionId, wish: &Wish, now: Timestamp) -> Result<Terms, Denial> {
        let session = self.session(id)?;
        if session.hold(&wish.role).is_none() {
            if session.logged_out {
                let message = format!(
                    "the login of session {id} is over, so it can take no new role; use a live login"
                );
                return Err(Denial::new(Kind::NoSession, "logged-out", message));
            }
            if let Some(failure) = self
                .users
                .get(&session.uid())
                .and_then(|user| user.failure.clone())
            {
                return Err(failure.into());
            }
        }
        let terms = self.engine.terms(id, &wish.role, now, wish.wanted)?;
        if terms.already_active && wish.wanted.is_some() {
            let role = shell_word(&wish.role);
            let message = format!(
                "{role} is already active, and --for cannot change when it ends; \
                 run `rbacctl drop-role {role}` first"
            );
            return Err(Denial::refused("already-active", message));
        }
        Ok(terms)
    }

    /// Checks every rule and condition, and activates without saving. Says whether the role is new.
    pub(super) fn begin_activation(
        &mut self,
        id: SessionId,
        wish: &Wish,
        now: Timestamp,
    ) -> Result<bool, Denial> {
        let terms = self.terms(id, wish, now)?;
        if terms.already_active {
            return Ok(false);
        }
        self.check_conditions(id, wish, &terms, now)?;
        self.engine.activate(id, &wish.role, now, wish.wanted)?;
        let groups = self.engine.policy().groups_of(&wish.role);
        let hold = Hold {
            role: wish.role.clone(),
            since: now,
            booted: Some(self.booted),
            order: self
                .engine
                .activation(id, &wish.role)
                .map_or(0, |new| new.order),
            wanted: wish.wanted,
            transient: false,
            standing: false,
            groups: groups.into_iter().map(str::to_owned).collect(),
            login_gids: Vec::new(),
            ending: None,
            warned_of: None,
            sweep: None,
        };
        self.session_mut(id)?.holds.push(hold);
        Ok(true)
    }

    fn undo_activation(&mut self, id: SessionId, role: &str) {
        self.engine.release(id, role);
        if let Some(session) = self.sessions.get_mut(&id) {
            session.holds.retain(|hold| hold.role != role);
        }
    }

    /// Activates a role until it is dropped. Says whether it is new.
    pub fn activate(&mut self, id: SessionId, wish: &Wish, now: Timestamp) -> Result<bool, Denial> {
        let is_new = self.begin_activation(id, wish, now)?;
        let was_transient = self.set_transient(id, &wish.role, false);
        if let Err(denial) = self.save(id) {
            self.set_transient(id, &wish.role, was_transient);
            if is_new {
                self.undo_activation(id, &wish.role);
            }
            return Err(denial);
        }
        if is_new {
            self.activated(id, wish, now);
        }
        Ok(is_new)
    }

    /// Gives what it was before.
    fn set_transient(&mut self, id: SessionId, role: &str, transient: bool) -> bool {
        let hold = self
            .sessions
            .get_mut(&id)
            .and_then(|session| session.hold_mut(role));
        hold.is_some_and(|hold| std::mem::replace(&mut hold.transient, transient))
    }

    pub fn check_room_for_job(&self, id: SessionId) -> Result<(), Denial> {
        let uid = self.session(id)?.uid();
        if uid.0 != 0
            && self
                .users
                .get(&uid)
                .is_some_and(|user| user.jobs >= JOBS_PER_USER)
        {
            let message = format!(
                "you have {JOBS_PER_USER} role shells and commands, the most allowed; end some"
            );
            return Err(Denial::limit("jobs", message));
        }
        Ok(())
    }

    /// Records a job and, in the same step, the activation that it is for.
    pub fn add_job(
        &mut self,
        id: SessionId,
        mut job: Job,
        wish: Option<&Wish>,
        now: Timestamp,
    ) -> Result<(), Denial> {
        self.check_room_for_job(id)?;
        let new = match wish {
            Some(wish) if self.begin_activation(id, wish, now)? => Some(wish),
            _ => None,
        };
        if let Some(wish) = new {
            self.set_transient(id, &wish.role, true);
        }
        job.deadline = self.job_deadline(id, &job, now);
        let policy = self.engine.policy().clone();
        let session = self.session_mut(id)?;
        let (uid, audit) = (session.uid(), job.audit);
        for hold in session
            .holds
            .iter_mut()
            .filter(|hold| job.roles.contains(&hold.role))
        {
            hold.groups
                .extend(policy.groups_of(&hold.role).into_iter().map(str::to_owned));
        }
        session.jobs.push(job);
        if let Err(denial) = self.save(id) {
            self.session_mut(id)?.jobs.pop();
            new.inspect(|wish| self.undo_activation(id, &wish.role));
            return Err(denial);
        }
        self.index.add_job(id, audit);
        self.users.entry(uid).and_modify(|user| user.jobs += 1);
        new.inspect(|wish| self.activated(id, wish, now));
        Ok(())
    }

    fn activated(&mut self, id: SessionId, wish: &Wish, now: Timestamp) {
        self.log_activation(id, &wish.role, "assume-role", wish, now);
        self.set_alarm(id, now);
        self.hand_on(Chore::Changed(id));
    }

    pub(super) fn log_activation(
        &self,
        id: SessionId,
        role: &str,
        rule: &str,
        wish: &Wish,
        now: Timestamp,
    ) {
        let Some(session) = self.sessions.get(&id) else {
            return;
        };
        let request = wish.request.as_ref();
        let approved = request.filter(|request| !request.approvers.is_empty());
        audit::line("activate", &session.actor(), Some(role), Some(rule))
            .maybe(
                "until",
                self.engine
                    .deadline(id, role, now)
                    .map(|deadline| deadline.at),
            )
            .maybe("request", approved.map(|request| request.id))
            .maybe(
                "approved_by",
                approved.map(|request| request.approver_names().join(",")),
            )
            .maybe(
                "reason",
                request
                    .map(|request| &request.reason)
                    .filter(|text| !text.is_empty()),
            )
            .notice();
    }
}
