//! Who is making a call, as the kernel or the bus attests it.

use rbac_common::bus::Kind;
use rbac_common::engine::{SessionId, Uid};

use crate::audit::Rule;
use crate::errors::CallError;
use crate::process::ProcessSnapshot;
use crate::state::{ConnectionId, SessionRef, State};

pub const NO_SESSION: &str = "this process is in no RBAC session: it is outside any login, or its \
    login began without pam_rbac or while rbacd was down; log in again. A service can use its \
    user's default roles if the policy has `service_account = true` under [user.NAME]";

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub connection: ConnectionId,
    pub uid: u32,
    /// `None` if the process that connected is gone.
    pub snapshot: Option<ProcessSnapshot>,
    pub location: Option<SessionRef>,
    /// False in a `run_as` command, which may ask about its caller's session but not act for it.
    pub(super) is_sessions_user: bool,
}

impl Caller {
    /// The same caller, in the session at `location`.
    pub fn located(self, location: Option<SessionRef>, state: &State) -> Self {
        let owner = location.and_then(|location| state.engine.owner(location.session));
        Self {
            location,
            is_sessions_user: owner == Some(Uid(self.uid)),
            ..self
        }
    }

    /// The session that answers for the caller's permissions.
    pub fn session(&self) -> Result<SessionId, CallError> {
        let location = self
            .location
            .ok_or_else(|| CallError::new(Kind::NoSession, Rule::NoSession, NO_SESSION))?;
        Ok(location.session)
    }

    /// The session that the caller may act for.
    pub fn own_session(&self) -> Result<SessionId, CallError> {
        let session = self.session()?;
        if !self.is_sessions_user {
            return Err(CallError::refused(
                Rule::RunAs,
                "a command that runs as another user cannot act for the session",
            ));
        }
        Ok(session)
    }

    pub fn require_root(&self, what: &str) -> Result<(), CallError> {
        match self.uid {
            0 => Ok(()),
            _ => Err(CallError::refused(
                Rule::RootOnly,
                format!("only root may {what}"),
            )),
        }
    }
}

/// The error for a caller who has disconnected. They have no credentials, and never root's.
pub(super) fn gone() -> CallError {
    CallError::refused(Rule::NoCredentials, "the caller has gone")
}
