//! One PAM transaction about a logged-in user, and what came of it.

use std::ffi::CString;

use serde::{Deserialize, Serialize};

use crate::system::pam::{self, Conversation, Handle, Item};

/// What PAM is told about a login, so that a pam_access rule judges it as it did at login.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PamItems {
    pub user: String,
    pub tty: String,
    pub rhost: String,
}

impl PamItems {
    pub fn new(user: &str, service: &str, tty: &str, rhost: &str) -> Self {
        // With neither a host nor a terminal, pam_access matched the name of the login's service.
        let is_unplaced = tty.is_empty() && rhost.is_empty();
        Self {
            user: user.to_owned(),
            tty: if is_unplaced { service } else { tty }.to_owned(),
            rhost: rhost.to_owned(),
        }
    }

    pub(super) fn start<'c, C: Conversation>(&self, conversation: &'c mut C) -> Option<Handle<'c>> {
        let user = CString::new(self.user.as_str()).ok()?;
        let mut handle = Handle::start(None, c"rbacd", &user, conversation)?;
        let items = [
            (Item::Ruser, &self.user),
            (Item::Tty, &self.tty),
            (Item::Rhost, &self.rhost),
        ];
        for (item, value) in items.into_iter().filter(|(_, value)| !value.is_empty()) {
            handle.set(item, &CString::new(value.as_str()).ok()?)?;
        }
        Some(handle)
    }
}

/// How a transaction ended. The number is the exit code of the subprocess that authenticates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Passed = 0,
    /// The auth stack failed after the user had answered a prompt. Only this counts as a guess.
    WrongAnswer = 1,
    /// The auth stack failed with no answer given, as when the user leaves the first prompt.
    NotAnswered = 2,
    PasswordExpired = 3,
    AccountRefused = 4,
    /// PAM could not decide, as when its server is down.
    Undecided = 5,
}

impl Outcome {
    /// A subprocess that was killed may have been given a guess, so that counts as one.
    pub fn from_exit_code(code: Option<i32>) -> Self {
        use Outcome::*;
        let mut known = [
            Passed,
            NotAnswered,
            PasswordExpired,
            AccountRefused,
            Undecided,
        ]
        .into_iter();
        let found = known.find(|outcome| Some(*outcome as i32) == code);
        found.unwrap_or(WrongAnswer)
    }

    /// From the result of pam_acct_mgmt(3).
    pub(super) fn of_account(result: std::ffi::c_int) -> Self {
        match result {
            pam::SUCCESS => Self::Passed,
            pam::NEW_AUTHTOK_REQD => Self::PasswordExpired,
            // The password expired so long ago that the account is inactive: `chage --inactive`.
            pam::AUTHTOK_EXPIRED => Self::AccountRefused,
            // Debian's common-account turns every refusal by pam_unix into pam_deny's AUTH_ERR.
            pam::ACCT_EXPIRED | pam::PERM_DENIED | pam::AUTH_ERR => Self::AccountRefused,
            _ => Self::Undecided,
        }
    }
}

/// Runs the auth stack and then the account stack. A failure of the first is `WrongAnswer`.
pub fn authenticate(items: &PamItems, conversation: &mut impl Conversation) -> Outcome {
    let Some(mut handle) = items.start(conversation) else {
        return Outcome::Undecided;
    };
    if handle.authenticate() != pam::SUCCESS {
        return Outcome::WrongAnswer;
    }
    match Outcome::of_account(handle.check_account(pam::DISALLOW_NULL_AUTHTOK)) {
        // A module may have accepted somebody else in the user's place.
        Outcome::Passed if !handle.is_for(&items.user) => Outcome::WrongAnswer,
        outcome => outcome,
    }
}
