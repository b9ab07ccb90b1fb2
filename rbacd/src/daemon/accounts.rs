//! Keeping roles from accounts that have expired or been disabled.
//!
//! PAM's account stack decides, as it does for sudo. It is asked before every activation and
//! command, and at each directory refresh for every session that has a role. Root is never asked
//! about, so that a broken stack cannot lock it out.

use std::collections::BTreeMap;

use jiff::Timestamp;
use rbac_common::engine::{SessionId, Uid};

use super::{Daemon, lookup};
use crate::audit::Rule;
use crate::errors::CallError;
use crate::pam::{Outcome, PamItems};
use crate::state::records::Reason;

/// Why an account may not use roles now.
pub enum Obstacle {
    Refused(CallError),
    /// PAM gave no answer either way.
    Undecided(CallError),
}

impl From<Obstacle> for CallError {
    fn from((Obstacle::Refused(error) | Obstacle::Undecided(error)): Obstacle) -> Self {
        error
    }
}

/// Each question takes a subprocess, so a call that a user can repeat first waits in `Queue::Account`.
/// Logins and the refresh do not, or a flood of such calls could hold them up.
pub async fn ask_account_stack(
    daemon: &Daemon,
    uid: Uid,
    items: &PamItems,
) -> Result<(), Obstacle> {
    if uid.0 == 0 {
        return Ok(());
    }
    let user = &items.user;
    let undecided = |cause: String| {
        let message = format!(
            "PAM could not check the account {user}{cause}; try again, or ask an administrator \
             to check the account stack of /etc/pam.d/rbacd"
        );
        Obstacle::Undecided(CallError::refused(Rule::Account, message))
    };
    let answer = daemon.account_checkers.ask(items).await;
    let answer = answer.map_err(|error| undecided(format!(" ({error})")))?;
    let said = match answer.messages.as_str() {
        "" => String::new(),
        messages => format!(" ({messages})"),
    };
    match answer.outcome {
        // As under sudo's NOPASSWD, an aged password matters only where one is asked for.
        Outcome::Passed | Outcome::PasswordExpired => Ok(()),
        Outcome::AccountRefused => Err(Obstacle::Refused(CallError::refused(
            Rule::Account,
            format!(
                "the account stack of /etc/pam.d/rbacd refuses {user}{said}; ask an \
                 administrator whether the account has expired or is disabled"
            ),
        ))),
        _ => Err(undecided(said)),
    }
}

/// Fails unless the session's user may be given a role or a command now.
pub async fn check_account(daemon: &Daemon, id: SessionId) -> Result<(), CallError> {
    let (uid, items) = (daemon.state().session(id)).map(|s| (s.uid(), s.pam_items()))?;
    Ok(ask_account_stack(daemon, uid, &items).await?)
}

/// Ends the roles of each of the user's sessions that the account stack refuses.
pub async fn end_roles_of_refused_account(daemon: &'static Daemon, uid: Uid, name: &str) {
    let mut logins = BTreeMap::<PamItems, Vec<SessionId>>::new();
    for session in daemon.state().sessions_of(uid) {
        if session.active().next().is_some() {
            let alike = logins.entry(session.pam_items()).or_default();
            alike.push(session.id);
        }
    }
    for (items, sessions) in logins {
        // While the directory is down, pam_unix does not know the user and Debian's stack
        // refuses. So a refusal counts only if it is repeated between two good look-ups.
        let refusal = async || match ask_account_stack(daemon, uid, &items).await {
            Err(Obstacle::Refused(error)) => lookup::look_up(daemon, uid, name, || true)
                .await
                .ok()
                .map(|_| error),
            _ => None,
        };
        if refusal().await.is_some()
            && let Some(error) = refusal().await
        {
            let reason = Reason::new(error.rule, error.reply.message);
            for &id in &sessions {
                daemon.state().end_roles(id, &reason, Timestamp::now());
            }
        }
    }
}
