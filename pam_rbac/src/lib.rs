//! The PAM module. It makes no decision itself: it asks rbacd, and applies the answer.
//!
//! It is loaded into programs such as sshd and sudo. So it starts no thread, installs no signal
//! handler, writes nothing to stdout or stderr, keeps no file descriptor open and ignores the
//! process's environment.

mod account;
mod choice;
mod login;
mod options;
mod system;

use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;

use pam::constants::{PAM_DELETE_CRED, PAM_SILENT, PamFlag, PamResultCode};
use pam::module::{PamHandle, PamHooks};

use options::Options;
use system::Transaction;

/// The PAM service through which rbacd checks accounts and passwords. It includes the common PAM
/// stacks and so this module, which must do nothing there because it is not a login.
const OWN_SERVICE: &str = "rbacd";

struct Rbac;

#[allow(unsafe_code, reason = "the macro defines the C entry points")]
#[allow(clippy::undocumented_unsafe_blocks, reason = "they are the macro's")]
mod entry_points {
    use super::Rbac;
    pam::pam_hooks!(Rbac);
}

impl PamHooks for Rbac {
    /// Authenticates nobody. The hook exists so that the `ask` option can prompt for roles.
    fn sm_authenticate(handle: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        login_hook(handle, &args, flags, choice::ask);
        PamResultCode::PAM_IGNORE
    }

    fn sm_setcred(handle: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        if flags & PAM_DELETE_CRED == 0 {
            login_hook(handle, &args, flags, login::set_credentials)
        } else {
            login_hook(handle, &args, flags, login::close)
        }
    }

    fn sm_open_session(handle: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        login_hook(handle, &args, flags, login::open)
    }

    fn sm_close_session(handle: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        login_hook(handle, &args, flags, login::close)
    }

    fn acct_mgmt(handle: &mut PamHandle, args: Vec<&CStr>, flags: PamFlag) -> PamResultCode {
        hook(handle, &args, flags, account::admit).unwrap_or(PamResultCode::PAM_PERM_DENIED)
    }
}

/// Runs a hook that cannot fail: whatever happens, the login goes on.
fn login_hook(
    handle: &mut PamHandle,
    args: &[&CStr],
    flags: PamFlag,
    body: fn(&mut Transaction<'_>, &Options),
) -> PamResultCode {
    // Screen lockers and systemd's `(sd-pam)` process run these hooks as the user. Only root may
    // open or close a session, so there is nothing to do for them.
    if nix::unistd::geteuid().is_root() {
        hook(handle, args, flags, |transaction, options| {
            body(transaction, options);
            PamResultCode::PAM_SUCCESS
        });
    }
    PamResultCode::PAM_SUCCESS
}

/// Runs a hook, and gives `None` if it panicked.
fn hook(
    handle: &mut PamHandle,
    args: &[&CStr],
    flags: PamFlag,
    body: impl FnOnce(&mut Transaction<'_>, &Options) -> PamResultCode,
) -> Option<PamResultCode> {
    // The default panic hook writes to stderr, which belongs to the login program. Replacing it
    // affects only this library, which has its own copy of Rust's standard library.
    static QUIET: Once = Once::new();
    QUIET.call_once(|| std::panic::set_hook(Box::new(|_| {})));

    let mut transaction = Transaction::new(handle, flags & PAM_SILENT != 0);
    let result = catch_unwind(AssertUnwindSafe(|| {
        if transaction.service() == OWN_SERVICE {
            return PamResultCode::PAM_IGNORE;
        }
        let options = Options::parse(args);
        if let Some(mistake) = &options.mistake {
            transaction.log(mistake);
        }
        body(&mut transaction, &options)
    }));
    result
        .map_err(|_| transaction.log("the module panicked"))
        .ok()
}
