//! The account hook: the one place where the module refuses. It fails closed, root excepted.

use nix::unistd::{Uid, User, getuid};
use pam::constants::PamResultCode;
use rbac_common::bus::{Client, Error, Kind};

use crate::options::Options;
use crate::system::Transaction;

pub fn admit(transaction: &mut Transaction<'_>, options: &Options) -> PamResultCode {
    let Err(error) = decide(transaction, options) else {
        return PamResultCode::PAM_SUCCESS;
    };
    // Said even when the program asks for silence, as sudo always does: nothing else says why.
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
    // With `require_role=` it is the caller who must be root, never the target of `su root`.
    // A mistaken option may have been a `require_role=`.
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
    let arguments = (name, transaction.service(), &options.required_roles);
    Client::new(options.patience).call("Admit", &arguments)
}

/// The kernel knows who runs a setuid program, unless the program has become root through and
/// through; then it has to say.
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
