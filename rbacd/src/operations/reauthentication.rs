//! Checking a user's password again, for a role with `reauthenticate`.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::Instant;

use jiff::Timestamp;
use rbac_common::bus::Call;
use rbac_common::calls::{Authenticate, AwaitAuthentication};

use crate::audit::{self, Event, Rule};
use crate::daemon::{Caller, Daemon};
use crate::errors::CallError;
use crate::pam::Outcome;
use crate::process::subprocess::Subprocess;
use crate::state::Authentication;
use crate::sync::lock;

/// Starts the conversation for the connection's request, and gives the caller's end of it.
pub async fn authenticate(
    daemon: &'static Daemon,
    caller: Caller,
    _: Authenticate,
) -> Result<zbus::wire::OwnedFd, CallError> {
    let connection = caller.connection;
    let mut state = daemon.state();
    let request = state.request(connection)?;
    let (session, role, made, uid) = (
        request.session,
        request.role.clone(),
        request.made,
        request.uid.0,
    );
    if request.authentication != Authentication::Due {
        return Err(CallError::usage(
            "this request needs no authentication, or has had its turn",
        ));
    }
    let actor = state.session(session)?.actor();
    let items = state.session(session)?.pam_items();
    lock(&daemon.throttle)
        .begin(uid, Instant::now())
        .map_err(|error| error.of_role(&role))?;
    let started = UnixStream::pair().and_then(|(callers, ours)| {
        Ok((
            callers,
            Subprocess::start(
                &["--authenticate", &items.user, &items.tty, &items.rhost],
                ours.into(),
                Stdio::null(),
            )?,
        ))
    });
    let (link, mut subprocess) = started.map_err(|error| {
        lock(&daemon.throttle).finish(uid, Outcome::Undecided, Instant::now());
        CallError::fault(format!("cannot start the authenticator: {error}"))
    })?;
    state.request(connection)?.authentication = Authentication::UnderWay;
    tokio::spawn(async move {
        let outcome = Outcome::from_exit_code(subprocess.exit_code().await);
        lock(&daemon.throttle).finish(uid, outcome, Instant::now());
        // Logged here, because someone who is guessing need not call `AwaitAuthentication`.
        match outcome {
            Outcome::Passed => audit::log(
                Event::Authenticate
                    .about(&actor)
                    .role(role.as_str())
                    .rule(Rule::Reauthenticate),
            ),
            _ => failure(&role, outcome).log(Authenticate::METHOD, &actor),
        }
        daemon
            .state()
            .authenticated(connection, made, outcome, Timestamp::now());
        daemon.changed.notify_waiters();
    });
    Ok(OwnedFd::from(link).into())
}

pub async fn await_authentication(
    daemon: &'static Daemon,
    Caller { connection, .. }: Caller,
    _: AwaitAuthentication,
) -> Result<(), CallError> {
    daemon
        .until(|state| match state.request(connection) {
            Ok(request) => match request.authentication {
                Authentication::UnderWay => None,
                Authentication::NotAsked | Authentication::Passed => Some(Ok(())),
                Authentication::Due => Some(Err(CallError::usage("call Authenticate first"))),
                Authentication::Failed(outcome) => {
                    Some(Err(failure(&request.role, outcome).already_logged()))
                }
            },
            Err(error) => Some(Err(error)),
        })
        .await
}

fn failure(role: &str, outcome: Outcome) -> CallError {
    let (problem, way_out) = match outcome {
        Outcome::PasswordExpired => ("your password has expired", "change it with `passwd`"),
        Outcome::AccountRefused => (
            "the account stack of /etc/pam.d/rbacd refuses your account",
            "ask an administrator",
        ),
        Outcome::Undecided => (
            "PAM could not check your account",
            "try again, or ask an administrator to check /etc/pam.d/rbacd",
        ),
        _ => ("authentication failed", "try again"),
    };
    let message = format!("{problem}, so {role} was not activated (reauthenticate); {way_out}");
    CallError::refused(Rule::Reauthenticate, message).of_role(role)
}
