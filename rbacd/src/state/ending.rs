//! Ending activations. A role grants nothing from the moment it ends, and keeps its places until
//! the last process that holds it is gone.
//!
//! Every event marks what it ends and then calls [`State::settle`], which does whatever follows
//! from the session as it now is. A restart calls it too, so an interrupted ending is finished.

use std::collections::BTreeSet;

use jiff::Timestamp;
use rbac_common::bus::reports::{Ended, Endings};
use rbac_common::engine::{SessionId, Uid};
use rbac_common::policy::{OnRevoke, Policy};

use super::State;
use super::records::{Hold, Reason, Session, Sweep};
use super::verdicts::{Target, Verdict};
use crate::audit::{self, Actor};
use crate::chores::Chore;
use crate::chores::standing::Claim;
use crate::process::AuditId;

const REMEMBERED_JOBS: usize = 256;

impl State {
    /// Whether processes are ended, or only reported.
    pub fn terminates(&self) -> bool {
        self.engine.policy().settings().on_revoke() == OnRevoke::Terminate
    }

    /// Ends what the policy, the directory and the clock no longer allow: everyone's, or one user's.
    /// Gives what a caller should wait for, which includes what a trial period had spared.
    pub fn enforce(
        &mut self,
        earlier: Option<&Policy>,
        user: Option<Uid>,
        now: Timestamp,
    ) -> (Vec<Verdict>, Endings) {
        let verdicts = self.verdicts(&self.engine, earlier, user, now);
        let endings = self.carry_out(&verdicts, None, now);
        let users = user.map_or_else(|| self.users.keys().copied().collect(), |uid| vec![uid]);
        for uid in users {
            self.log_suspensions(uid, now);
            for id in self.engine.sessions_of(uid).collect::<Vec<_>>() {
                // A change of `on_revoke`, or a restart, may leave work where nothing new ended.
                if self.advance(id) {
                    self.settle(id, now);
                }
                self.set_alarm(id, now);
            }
        }
        let was_trial =
            earlier.is_some_and(|policy| policy.settings().on_revoke() == OnRevoke::Log);
        (
            if was_trial {
                self.under_way()
            } else {
                verdicts
            },
            endings,
        )
    }

    /// Begins the endings, and tells each user why. `by` is who ordered it, if anyone did.
    pub fn carry_out(
        &mut self,
        verdicts: &[Verdict],
        by: Option<&Actor>,
        now: Timestamp,
    ) -> Endings {
        let mut endings = Endings::default();
        for verdict in verdicts {
            self.pronounce(verdict, by, &mut endings);
        }
        let touched: BTreeSet<_> = verdicts.iter().map(|verdict| verdict.session).collect();
        touched.into_iter().for_each(|id| self.settle(id, now));
        endings
    }

    /// Ends every active role of a session.
    pub fn end_roles(&mut self, id: SessionId, reason: &Reason, now: Timestamp) {
        let holds = self.sessions.get(&id).into_iter().flat_map(Session::active);
        let verdict = |hold: &Hold| Verdict {
            session: id,
            target: Target::Role(hold.role.clone()),
            reason: reason.clone(),
        };
        self.carry_out(&holds.map(verdict).collect::<Vec<_>>(), None, now);
    }

    fn pronounce(
        &mut self,
        verdict: &Verdict,
        by: Option<&Actor>,
        endings: &mut Endings,
    ) -> Option<()> {
        let Verdict {
            session: id,
            target,
            reason,
        } = verdict;
        let (role, subject) = match target {
            Target::Role(role) => {
                self.mark_ending(*id, role, reason, by);
                (role.clone(), format!("role {role}"))
            }
            Target::Job(audit) => {
                let session = self.sessions.get_mut(id)?;
                let actor = session.actor();
                let job = session.jobs.iter_mut().find(|job| job.audit == *audit)?;
                job.ending = Some(reason.clone());
                let role = job.roles.first()?;
                audit::line("end-command", &actor, Some(role), Some(&reason.rule))
                    .with("job", audit.0)
                    .with("command", &job.command)
                    .notice();
                (role.clone(), format!("command {}", job.command))
            }
        };
        let session = self.sessions.get(id)?;
        let has_processes = session
            .hold(&role)
            .is_some_and(|hold| session.is_held(hold));
        let is_spared = has_processes && !self.terminates();
        if is_spared {
            endings
                .warnings
                .push(report_spared(session, target, &role, reason));
        }
        let is_own_doing = by.is_some_and(|by| by.session == Some(*id));
        if has_processes || !is_own_doing {
            let spared = if is_spared {
                " (its processes are left running)"
            } else {
                ""
            };
            self.tell(
                session,
                &format!("{subject} has ended{spared}: {}", reason.text),
            );
        }
        endings.ended.push(Ended {
            user: session.user().to_owned(),
            session: id.0,
            role: if matches!(target, Target::Role(_)) {
                role
            } else {
                subject
            },
            reason: reason.text.clone(),
        });
        Some(())
    }

    fn mark_ending(&mut self, id: SessionId, role: &str, reason: &Reason, by: Option<&Actor>) {
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        let actor = session.actor();
        let Some(hold) = session.hold_mut(role).filter(|hold| hold.ending.is_none()) else {
            return;
        };
        hold.ending = Some(reason.clone());
        for job in session
            .jobs
            .iter_mut()
            .filter(|job| job.roles.iter().any(|held| held == role))
        {
            job.ending.get_or_insert_with(|| {
                Reason::new(
                    &reason.rule,
                    format!("role {role} has ended: {}", reason.text),
                )
            });
        }
        self.engine.begin_end(id, role);
        audit::line("drop", &actor, Some(role), Some(&reason.rule))
            .maybe("by", by.map(Actor::name))
            .maybe("by_session", by.and_then(|by| by.session))
            .maybe(
                "by_login_uid",
                by.and_then(|by| by.login_uid.filter(|uid| Some(*uid) != by.uid)),
            )
            .with("message", &reason.text)
            .notice();
    }

    /// Does what follows from the session as it now is, and saves it.
    pub(super) fn settle(&mut self, id: SessionId, now: Timestamp) {
        self.advance(id);
        match self.sessions.get(&id) {
            Some(session)
                if session.logged_out && session.holds.is_empty() && session.jobs.is_empty() =>
            {
                self.forget(id);
            }
            _ => {
                self.save_anyway(id);
                self.set_alarm(id, now);
            }
        }
        self.hand_on(Chore::Changed(id));
    }

    /// Drops the roles that have served, sets about the processes of ending ones, and frees the
    /// places of those that have none. Says whether there is anything new to save.
    fn advance(&mut self, id: SessionId) -> bool {
        let Some(session) = self.sessions.get(&id) else {
            return false;
        };
        let served = |hold: &Hold| Some((hold.role.clone(), has_served(session, hold)?));
        let served: Vec<_> = session.active().filter_map(served).collect();
        for (role, reason) in &served {
            self.mark_ending(id, role, reason, None);
        }
        self.sweep_login(id);
        let jobs = self.sessions.get(&id).into_iter().flat_map(|s| &s.jobs);
        for job in jobs.filter(|job| self.terminates() && job.ending.is_some()) {
            self.hand_on(Chore::EndJob(job.stop.clone()));
        }
        let Some(session) = self.sessions.get_mut(&id) else {
            return false;
        };
        let is_over = |hold: &&Hold| hold.ending.is_some() && !session.is_held(hold);
        let over: Vec<String> = session
            .holds
            .iter()
            .filter(is_over)
            .map(|hold| hold.role.clone())
            .collect();
        session.holds.retain(|hold| !over.contains(&hold.role));
        for role in &over {
            self.engine.release(id, role);
        }
        !served.is_empty() || !over.is_empty() || (session.logged_out && session.holds.is_empty())
    }

    /// The login's groups through `hold`, less those that it keeps.
    pub fn claim(
        &self,
        session: &Session,
        hold: &Hold,
        sweep: Sweep,
        is_kept: impl Fn(&u32) -> bool,
    ) -> Claim {
        let guests = self
            .index
            .guests(session.audit)
            .filter_map(|guest| self.engine.owner(guest));
        Claim {
            session: session.id,
            order: hold.order,
            sweep,
            gids: hold
                .login_gids
                .iter()
                .copied()
                .filter(|gid| !is_kept(gid))
                .collect(),
            uid: session.uid().0,
            leader: session.leader,
            logged_out: session.logged_out,
            audit: session.audit,
            guests: session
                .owns_audit
                .then(|| guests.map(|uid| uid.0).collect()),
            spared: None,
        }
    }

    /// Has the login's own processes ended or awaited, for the standing groups that they hold.
    fn sweep_login(&mut self, id: SessionId) -> Option<()> {
        let terminates = self.terminates();
        let session = self.sessions.get(&id)?;
        let mut claims = Vec::new();
        for hold in session
            .holds
            .iter()
            .filter(|hold| !hold.login_gids.is_empty())
        {
            let sweep = match hold.ending {
                Some(_) if terminates => Sweep::End,
                Some(_) => Sweep::Await,
                None if session.logged_out => Sweep::Await,
                None => continue,
            };
            if hold.sweep >= Some(sweep) {
                continue;
            }
            // A group that another standing role also gives is not lost with this one.
            let is_kept = |gid: &u32| {
                hold.ending.is_some()
                    && session.active().any(|other| other.login_gids.contains(gid))
            };
            claims.push(Claim {
                spared: hold
                    .ending
                    .as_ref()
                    .filter(|_| !terminates)
                    .map(|reason| (session.actor(), hold.role.clone(), reason.rule.clone())),
                ..self.claim(session, hold, sweep, is_kept)
            });
        }
        for claim in claims {
            let holds = &mut self.sessions.get_mut(&id)?.holds;
            holds
                .iter_mut()
                .find(|hold| hold.order == claim.order)?
                .sweep = Some(claim.sweep);
            self.hand_on(Chore::Sweep(claim));
        }
        Some(())
    }

    /// No process of the login holds the groups of this activation any more.
    pub fn login_swept(&mut self, id: SessionId, order: u64, now: Timestamp) {
        let holds = self
            .sessions
            .get_mut(&id)
            .into_iter()
            .flat_map(|session| &mut session.holds);
        holds
            .filter(|hold| hold.order == order)
            .for_each(|hold| hold.login_gids.clear());
        self.settle(id, now);
    }

    /// No process of the job is left.
    pub fn job_gone(&mut self, id: SessionId, audit: AuditId, now: Timestamp) {
        // Its keeper may have ended it at its deadline while we were away. Record that reason.
        let job = self.sessions.get(&id).and_then(|s| s.job(audit));
        if job.is_some_and(|job| job.deadline.is_some() && job.ending.is_none()) {
            self.enforce(None, self.engine.owner(id), now);
        }
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        let uid = session.uid();
        for job in session.jobs.extract_if(.., |job| job.audit == audit) {
            self.users
                .entry(uid)
                .and_modify(|user| user.jobs = user.jobs.saturating_sub(1));
            self.ended_jobs
                .extend(job.ending.map(|reason| (audit, uid, reason.text)));
        }
        if self.ended_jobs.len() > REMEMBERED_JOBS {
            self.ended_jobs.pop_front();
        }
        self.index.remove_job(audit);
        self.settle(id, now);
    }

    /// The endings that have begun and not finished.
    fn under_way(&self) -> Vec<Verdict> {
        let mut verdicts = Vec::new();
        for session in self.sessions.values() {
            let roles = session
                .holds
                .iter()
                .map(|hold| (Target::Role(hold.role.clone()), &hold.ending));
            let jobs = session
                .jobs
                .iter()
                .map(|job| (Target::Job(job.audit), &job.ending));
            verdicts.extend(roles.chain(jobs).filter_map(|(target, reason)| {
                Some(Verdict {
                    session: session.id,
                    target,
                    reason: reason.clone()?,
                })
            }));
        }
        verdicts
    }

    /// Whether nothing is left of what these verdicts ended, or nothing more will be done about it.
    pub fn is_done(&self, verdicts: &[Verdict]) -> bool {
        let lingers = |verdict: &Verdict| {
            self.sessions
                .get(&verdict.session)
                .is_some_and(|session| match &verdict.target {
                    Target::Role(role) => {
                        session.hold(role).is_some_and(|hold| hold.ending.is_some())
                    }
                    Target::Job(audit) => session.job(*audit).is_some(),
                })
        };
        !self.terminates() || !verdicts.iter().any(lingers)
    }

    /// Once a job of `uid`'s is gone, and the roles that went with it: why it was ended, if it was.
    pub fn job_outcome(&self, uid: Uid, id: Option<SessionId>, audit: AuditId) -> Option<String> {
        let runs = self
            .index
            .owner(audit)
            .is_some_and(|place| self.engine.owner(place.session) == Some(uid));
        let holds = id
            .and_then(|id| self.sessions.get(&id))
            .into_iter()
            .flat_map(|session| &session.holds);
        let is_leaving = |hold: &Hold| {
            hold.ending
                .as_ref()
                .is_some_and(|reason| reason.rule == LEFT)
        };
        if runs || (self.terminates() && holds.into_iter().any(is_leaving)) {
            return None;
        }
        let ended = self
            .ended_jobs
            .iter()
            .find(|(job, owner, _)| (*job, *owner) == (audit, uid));
        Some(ended.map(|(.., why)| why.clone()).unwrap_or_default())
    }
}

const LEFT: &str = "left";

/// Why an active role has nothing left to be active for, if so.
fn has_served(session: &Session, hold: &Hold) -> Option<Reason> {
    if hold.transient
        && !session
            .jobs
            .iter()
            .any(|job| job.assumed() == Some(&hold.role))
    {
        return Some(Reason::new(LEFT, "its shell or command is over"));
    }
    (session.logged_out && !session.is_held(hold))
        .then(|| Reason::new("logout", "the login is over"))
}

/// Logs the jobs that `on_revoke = "log"` leaves running, and says the same for whoever asked.
fn report_spared(session: &Session, target: &Target, role: &str, reason: &Reason) -> String {
    let mut spared = Vec::new();
    for job in session.jobs_holding(role) {
        if matches!(target, Target::Job(audit) if *audit != job.audit) {
            continue;
        }
        let pids: Vec<String> = job.cgroup.members().iter().map(i32::to_string).collect();
        audit::line(
            "would-end",
            &session.actor(),
            Some(role),
            Some(&reason.rule),
        )
        .with("job", job.audit.0)
        .with("pids", pids.join(","))
        .with("command", &job.command)
        .warning();
        spared.push(format!("`{}` (pids {})", job.command, pids.join(", ")));
    }
    if matches!(target, Target::Role(_))
        && session
            .hold(role)
            .is_some_and(|hold| !hold.login_gids.is_empty())
    {
        spared.push("the login's own processes".to_owned());
    }
    format!(
        "on_revoke is \"log\": would have ended {} of {}'s session {}, holding {role}",
        rbac_common::text::printable(&spared.join(" and ")),
        session.user(),
        session.id
    )
}
