//! Opening and closing sessions, and taking them back after a restart.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;
use rbac_common::engine::{SessionId, Uid};
use rbac_directory::{Account, Failure, Person, Placement};

use super::records::Session;
use super::users::User;
use super::{State, Wish};
use crate::audit;
use crate::chores::Chore;
use crate::denial::Denial;
use crate::limits::SESSIONS_PER_USER;
use crate::process::{Leader, Process, terminal};

/// It outlives logins and serves them all, so no role may come with it.
const USER_MANAGER: &str = "systemd-user";

/// What a login program says, and what the kernel and the directory say about it.
pub struct NewLogin {
    pub account: Account,
    pub person: Result<Person, Failure>,
    /// The ids of the groups that the user's standing roles could give.
    pub gids: HashMap<String, u32>,
    pub service: String,
    pub terminal: String,
    pub remote: String,
    /// In place of the default roles.
    pub chosen: Option<Vec<String>>,
    pub process: Process,
    pub leader: Leader,
    /// Why PAM's account stack allows the user no roles, if it does not.
    pub account_refusal: Option<Denial>,
}

pub struct Login {
    pub session: SessionId,
    pub gids: Vec<u32>,
    pub notices: Vec<String>,
}

impl State {
    pub fn open_session(&mut self, login: NewLogin, now: Timestamp) -> Result<Login, Denial> {
        let uid = Uid(login.account.uid);
        if uid.0 != 0
            && self
                .users
                .get(&uid)
                .is_some_and(|user| user.sessions >= SESSIONS_PER_USER)
        {
            let message =
                format!("you have {SESSIONS_PER_USER} sessions, the most allowed; close some");
            return Err(Denial::limit("sessions", message));
        }
        let id = SessionId(self.session_ids.next().map_err(Denial::unsaved)?);
        let found = login.person.as_ref().ok().map(|person| &person.placement);
        let placement = self.placement(uid).or(found).cloned();
        let named = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        let given_terminal = login.terminal.strip_prefix("/dev/").and_then(named);
        let mut session = Session {
            id,
            placement: placement.unwrap_or_else(|| Placement::empty(uid.0, &login.account.name)),
            service: login.service.clone(),
            terminal: login
                .leader
                .seen
                .terminal
                .and_then(terminal::name)
                .or(given_terminal),
            pam_tty: named(&login.terminal),
            remote: named(&login.remote),
            opened: now,
            leader: login.leader.seen.birth,
            login_uid: None,
            audit: None,
            owns_audit: false,
            logged_out: false,
            terminals: BTreeSet::new(),
            holds: Vec::new(),
            jobs: Vec::new(),
            alarm: None,
            closed: Default::default(),
        };
        self.bind(&mut session, &login.leader);
        let closed = session.closed.clone();
        self.adopt(session);
        if self.learn(uid, &login.person) {
            self.enforce(None, Some(uid), now);
        }

        let outcomes = self.activate_defaults(id, &login, now);
        if let Err(denial) = self.save(id) {
            self.forget(id);
            return Err(denial);
        }
        self.hand_on(Chore::WatchLeader {
            session: id,
            leader: login.process,
            closed,
        });
        let session = self.session(id)?;
        let actor = session.actor();
        audit::line("login", &actor, None, None)
            .with("service", &session.service)
            .maybe("terminal", session.terminal.as_ref())
            .maybe("remote", session.remote.as_ref())
            .with("pid", session.leader.pid)
            .notice();
        let mut notices: Vec<String> = login
            .person
            .err()
            .map(|failure| {
                format!(
                    "this login starts with no roles: {}",
                    Denial::from(failure).error
                )
            })
            .into_iter()
            .collect();
        let rule = if login.chosen.is_some() {
            "ask"
        } else {
            "default_roles"
        };
        for (role, outcome) in outcomes {
            match outcome {
                Ok(()) => self.log_activation(id, &role, rule, &Wish::default(), now),
                Err(denial) => {
                    notices.push(format!("role {role} was skipped: {}", denial.error));
                    denial.of_role(&role).log("OpenSession", &actor);
                }
            }
        }
        self.log_suspensions(uid, now);
        self.set_alarm(id, now);
        self.hand_on(Chore::Changed(id));
        Ok(Login {
            session: id,
            gids: self.login_gids(id),
            notices,
        })
    }

    fn activate_defaults(
        &mut self,
        id: SessionId,
        login: &NewLogin,
        now: Timestamp,
    ) -> Vec<(String, Result<(), Denial>)> {
        let Some(person) = login
            .person
            .as_ref()
            .ok()
            .filter(|_| login.service != USER_MANAGER)
        else {
            return Vec::new();
        };
        let roles = login.chosen.clone().unwrap_or_else(|| {
            let defaults = self
                .engine
                .authorized(&person.placement.identity, now)
                .defaults;
            defaults.into_iter().map(|default| default.role).collect()
        });
        // Root needs no group, and its logins are never swept.
        let is_new = |gid: &u32| {
            login.account.uid != 0
                && person
                    .member
                    .as_ref()
                    .is_some_and(|m| !m.gids.contains(gid))
        };
        let policy = self.engine.policy().clone();
        let mut activate = |role: &str| {
            login.account_refusal.clone().map_or(Ok(()), Err)?;
            let wish = Wish {
                role: role.to_owned(),
                ..Wish::default()
            };
            let is_activated = self.begin_activation(id, &wish, now)?;
            if let Some(hold) = self
                .session_mut(id)?
                .hold_mut(role)
                .filter(|_| is_activated)
            {
                hold.standing = policy.is_standing(role);
                let gids = hold
                    .groups
                    .iter()
                    .filter_map(|group| login.gids.get(group).copied());
                hold.login_gids = gids.filter(|gid| hold.standing && is_new(gid)).collect();
            }
            Ok(())
        };
        let mut seen = BTreeSet::new();
        let roles = roles.into_iter().filter(|role| seen.insert(role.clone()));
        roles.map(|role| (role.clone(), activate(&role))).collect()
    }

    /// The groups that the login may hold.
    fn login_gids(&self, id: SessionId) -> Vec<u32> {
        let holds = self.sessions.get(&id).into_iter().flat_map(Session::active);
        let gids: BTreeSet<u32> = holds
            .flat_map(|hold| hold.login_gids.iter().copied())
            .collect();
        gids.into_iter().collect()
    }

    /// Records the leader's audit session, and whether it began with this login.
    fn bind(&self, session: &mut Session, leader: &Leader) {
        let (is_fresh, leader) = (leader.has_own_audit, leader.seen);
        session.audit = leader.audit;
        session.login_uid = leader.login_uid;
        session.owns_audit = is_fresh
            && leader.login_uid == Some(session.uid().0)
            && leader
                .audit
                .is_some_and(|audit| self.index.owner(audit).is_none());
    }

    /// Called once the login has taken its groups, and when pam_loginuid has run. Gives the groups
    /// that it may keep.
    pub fn confirm_session(
        &mut self,
        id: SessionId,
        leader: Option<Leader>,
    ) -> Result<Vec<u32>, Denial> {
        let session = self.session(id)?;
        let leader = leader.filter(|_| !session.logged_out);
        let leader = leader.ok_or_else(|| Denial::refused("no-session", "the login is over"))?;
        if leader.seen.audit != session.audit
            && !session.owns_audit
            && let Some(mut session) = self.sessions.remove(&id)
        {
            self.index.remove_login(&session);
            self.bind(&mut session, &leader);
            self.index.add_login(&session);
            self.sessions.insert(id, session);
            self.save(id)?;
        }
        Ok(self.login_gids(id))
    }

    /// The login is over. Roles that no process holds are dropped; the others stay until none does.
    pub fn log_out(&mut self, id: SessionId, how: &str, now: Timestamp) {
        let Some(session) = self
            .sessions
            .get_mut(&id)
            .filter(|session| !session.logged_out)
        else {
            return;
        };
        session.logged_out = true;
        session.closed.notify_one();
        audit::line("logout", &session.actor(), None, Some(how)).notice();
        self.settle(id, now);
    }

    /// Takes back a saved session as it was. The caller then starts its chores and enforces.
    pub fn restore(&mut self, session: Session) {
        let id = session.id;
        self.session_ids.skip_past(id.0);
        self.adopt(session);
        if let Some(session) = self.sessions.get(&id) {
            session.restore_holds(&mut self.engine);
        }
        self.align_starts(id);
    }

    fn adopt(&mut self, session: Session) {
        let uid = session.uid();
        let user = self.users.entry(uid).or_insert_with(|| {
            self.engine.set_identity(session.placement.identity.clone());
            User::new(session.placement.clone())
        });
        user.sessions += 1;
        user.jobs += session.jobs.len();
        self.engine.open_session(session.id, uid, session.label());
        self.index.add_login(&session);
        for job in &session.jobs {
            self.index.add_job(session.id, job.audit);
        }
        self.sessions.insert(session.id, session);
    }

    /// Forgets a session that has no jobs.
    pub(super) fn forget(&mut self, id: SessionId) {
        let Some(session) = self.sessions.remove(&id) else {
            return;
        };
        self.engine.close_session(id);
        self.index.remove_login(&session);
        self.move_alarm(id, session.alarm, None);
        if let Some(user) = self.users.get_mut(&session.uid()) {
            user.sessions = user.sessions.saturating_sub(1);
            if user.sessions == 0 {
                self.users.remove(&session.uid());
            }
        }
        // A file left behind is of a dead login, and goes at the next start.
        let _ = self.store.remove(id.0);
    }

    /// Remembers where the user calls from. sshd opens its pty only after PAM has run.
    pub fn note_terminal(&mut self, id: SessionId, device: u64) {
        const MOST_TERMINALS: usize = 32;
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        if session.terminals.insert(device) && session.terminals.len() > MOST_TERMINALS {
            let other = session
                .terminals
                .iter()
                .copied()
                .find(|other| *other != device);
            session.terminals.retain(|known| Some(*known) != other);
        }
        if session.terminal.is_none() {
            session.terminal = terminal::name(device);
            self.engine.set_label(id, session.label());
        }
    }
}
