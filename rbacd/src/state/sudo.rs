//! Roles that `rbac-sudo` activates.
//!
//! Such a role lasts while any of its commands runs. One that took a password also stays for
//! `sudo_timeout` after its last use. The timeout never ends a command: the role then *lapses*,
//! which means that it goes on for the running commands, and a new one needs the password again.

use jiff::Timestamp;
use rbac_common::engine::SessionId;

use super::State;
use super::pending::ActivationRequest;
use super::records::{Job, SudoHold};
use crate::errors::CallError;

impl State {
    pub fn sudo_hold(&self, id: SessionId, role: &str) -> Option<SudoHold> {
        self.sessions.get(&id)?.activation(role)?.sudo_hold()
    }

    /// Like [`Self::add_job`]. With `remembers`, this use starts the role's timeout again.
    pub fn add_sudo_job(
        &mut self,
        id: SessionId,
        job: Job,
        asked: &ActivationRequest,
        remembers: bool,
        now: Timestamp,
    ) -> Result<(), CallError> {
        let hold = self.next_hold(id, asked, remembers, now)?;
        self.add_job(id, job, Some(asked), now)?;
        self.set_hold(id, &asked.role, hold, now);
        Ok(())
    }

    /// `sudo -v`: activates a role for the timeout, with no command.
    pub fn remember_password(
        &mut self,
        id: SessionId,
        asked: &ActivationRequest,
        now: Timestamp,
    ) -> Result<(), CallError> {
        let hold = self.next_hold(id, asked, true, now)?;
        if self.begin_activation(id, asked, now)? {
            self.activated(id, asked, now);
        }
        self.set_hold(id, &asked.role, hold, now);
        Ok(())
    }

    /// `sudo -k`: every role that is kept for the timeout lapses now.
    pub fn forget_passwords(&mut self, id: SessionId, now: Timestamp) {
        if self.lapse_passwords(id, Timestamp::MAX) {
            self.settle(id, now);
        }
    }

    /// The role's hold after this use. `None` if it is active for another reason, and stays so.
    fn next_hold(
        &self,
        id: SessionId,
        asked: &ActivationRequest,
        remembers: bool,
        now: Timestamp,
    ) -> Result<Option<SudoHold>, CallError> {
        let terms = self.terms(id, asked, now)?;
        let current = self.sudo_hold(id, &asked.role);
        let has_timeout = !self.engine.policy().additions().sudo_timeout().is_zero();
        Ok(match current {
            None if terms.already_active => None,
            _ if !terms.reauthenticate => Some(SudoHold::Command),
            _ if remembers && has_timeout => Some(SudoHold::Password {
                used: now.duration_since(self.booted).unsigned_abs(),
            }),
            _ => current.or(Some(SudoHold::Lapsed)),
        })
    }

    fn set_hold(&mut self, id: SessionId, role: &str, hold: Option<SudoHold>, now: Timestamp) {
        let session = self.sessions.get_mut(&id);
        if let Some(activation) = session.and_then(|session| session.activation_mut(role))
            && hold.is_some()
        {
            (activation.transient, activation.sudo) = (true, hold);
            self.settle(id, now);
        }
    }

    fn lapses_at(&self, hold: Option<SudoHold>) -> Option<Timestamp> {
        let Some(SudoHold::Password { used }) = hold else {
            return None;
        };
        let after_boot = used.saturating_add(self.engine.policy().additions().sudo_timeout());
        Some(self.booted.checked_add(after_boot).unwrap_or(self.booted))
    }

    /// When the next of the session's roles lapses.
    pub(super) fn next_lapse(&self, id: SessionId) -> Option<Timestamp> {
        let active = self.sessions.get(&id)?.active();
        active
            .filter_map(|activation| self.lapses_at(activation.sudo_hold()))
            .min()
    }

    /// Marks the roles whose timeout has passed at `now`, and says whether there were any.
    pub(super) fn lapse_passwords(&mut self, id: SessionId, now: Timestamp) -> bool {
        let active = self
            .sessions
            .get(&id)
            .into_iter()
            .flat_map(|session| session.active());
        let due: Vec<u64> = active
            .filter(|activation| {
                self.lapses_at(activation.sudo_hold())
                    .is_some_and(|at| at <= now)
            })
            .map(|activation| activation.sequence)
            .collect();
        let sessions = self.sessions.get_mut(&id).into_iter();
        for activation in sessions.flat_map(|session| &mut session.activations) {
            if due.contains(&activation.sequence) {
                activation.sudo = Some(SudoHold::Lapsed);
            }
        }
        !due.is_empty()
    }

    /// Whether the role is active only for commands that are still running, and a new use of it
    /// needs the password again.
    pub fn has_lapsed(&self, id: SessionId, role: &str) -> bool {
        self.sudo_hold(id, role) == Some(SudoHold::Lapsed)
    }
}
