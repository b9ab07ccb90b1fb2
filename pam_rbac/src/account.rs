//! The account hook, which is the only one that can refuse a login. If rbacd gives no answer, it
//! refuses everyone but root.

use nix::unistd::{Uid, User, getuid};
use pam::constants::PamResultCode;
use rbac_common::bus::{Client, Error, Kind};
use rbac_common::calls;

use crate::options::Options;
use crate::system::Transaction;

pub fn admit(transaction: &mut Transaction<'_>, options: &Options) -> PamResultCode {
    let Err(error) = decide(transaction, options) else {
        return PamResultCode::PAM_SUCCESS;
    };
    // Show this despite PAM_SILENT, which sudo always passes. Otherwise the user would not learn
    // the reason.
    transaction.tell(&format!("access refused: {error}"));
    if error.kind == Kind::Fault {
        // The daemon logs the refusals that it makes itself.
        let user = transaction.user().unwrap_or_default();
        transaction.log(&format!("refused {user}: {error}"));
        return PamResultCode::PAM_AUTHINFO_UNAVAIL;
    }
    PamResultCode::PAM_PERM_DENIED
}

fn decide(transaction: &Transaction<'_>, options: &Options) -> Result<(), Error> {
    // With `require_role=`, the user to check is the caller. Checking the target would let everyone
    // pass `su root`. An option that was not understood may be a misspelt `require_role=`, so it is
    // treated the same way.
    let judges_caller = !options.required_roles.is_empty() || options.mistake.is_some();
    let name = if judges_caller {
        caller(transaction)
    } else {
        transaction.user()
    };
    let name = name.ok_or_else(|| Error::fault("the program gave no usable user name"))?;
    if is_root(&name) {
        return Ok(());
    }
    if let Some(mistake) = &options.mistake {
        return Err(Error::fault(mistake));
    }
    let call = calls::Admit {
        user: name,
        service: transaction.service(),
        roles: options.required_roles.clone(),
    };
    Client::new(options.timeout).send(&call)
}

/// The user who runs the program. In a setuid program that is the real uid. If the real uid is root
/// too, only the program knows its caller, and passes it as PAM_RUSER.
fn caller(transaction: &Transaction<'_>) -> Option<String> {
    match getuid() {
        uid if uid.is_root() => transaction.requesting_user(),
        uid => Some(User::from_uid(uid).ok()??.name),
    }
}

/// The name `root` needs no look-up, so a broken directory cannot lock it out.
fn is_root(name: &str) -> bool {
    name == "root"
        || matches!(User::from_name(name), Ok(Some(user)) if user.uid == Uid::from_raw(0))
}
