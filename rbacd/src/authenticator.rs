//! Re-authentication: a process of the daemon's holds the PAM conversation, and the caller only
//! relays prompts. Answers go from the caller straight to that process and die with it; the daemon
//! learns nothing but its exit code.

use std::collections::HashMap;
use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{ExitCode, Stdio};
use std::time::{Duration, Instant};

use rbac_common::bus::link::{FromAuthenticator, Link};
use rbac_common::policy::format_duration;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use crate::audit;
use crate::daemon::{Daemon, lock};
use crate::denial::Denial;
use crate::offshoot::{self, Offshoot};
use crate::service::ConnectionId;
use crate::state::requests::Authentication;
use crate::system::pam::{self, Conversation};

const PASSED: u8 = 0;
const FAILED: u8 = 1;
/// Left at the first prompt, so that nothing was guessed.
const ABANDONED: u8 = 2;

const CONVERSATION_SECONDS: u32 = 120;
const FREE_GUESSES: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60 * 60);

struct Relayed {
    link: Link,
    was_asked: bool,
    has_answered: bool,
}

impl Conversation for Relayed {
    fn ask(&mut self, prompt: &str, echo: bool) -> Option<Zeroizing<Vec<u8>>> {
        self.was_asked = true;
        self.link
            .send(&FromAuthenticator::Prompt {
                text: prompt.to_owned(),
                echo,
            })
            .ok()?;
        let answer = self.link.receive_secret().ok()?;
        self.has_answered = true;
        Some(answer)
    }

    fn tell(&mut self, text: &str) {
        // A caller who has gone fails the next prompt.
        let _ = self.link.send(&FromAuthenticator::Notice {
            text: text.to_owned(),
        });
    }
}

/// `rbacd --authenticate USER`: stdin leads to the caller.
pub fn main(user: &str) -> ExitCode {
    nix::unistd::alarm::set(CONVERSATION_SECONDS);
    let prepare = || {
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
        // Second factors keep counters in /etc and in home folders.
        offshoot::leave_sandbox(c"rbacd-pam")?;
        Ok::<_, std::io::Error>((Link::from(offshoot::take_stdin()?), CString::new(user)?))
    };
    let Ok((link, user)) = prepare() else {
        return ExitCode::from(FAILED);
    };
    let mut relayed = Relayed {
        link,
        was_asked: false,
        has_answered: false,
    };
    ExitCode::from(match pam::authenticate(c"rbacd", &user, &mut relayed) {
        true => PASSED,
        false if relayed.was_asked && !relayed.has_answered => ABANDONED,
        false => FAILED,
    })
}

/// Guesses by uid, across all of a user's sessions. One under way counts as wrong until it ends.
#[derive(Default)]
pub struct Throttle(HashMap<u32, Guesses>);

struct Guesses {
    wrong: u32,
    under_way: u32,
    not_before: Instant,
}

impl Throttle {
    fn begin(&mut self, uid: u32, now: Instant) -> Result<(), Denial> {
        self.0.retain(|_, guesses| {
            guesses.under_way > 0 || now.duration_since(guesses.not_before) < FORGOTTEN_AFTER
        });
        let guesses = self.0.entry(uid).or_insert(Guesses {
            wrong: 0,
            under_way: 0,
            not_before: now,
        });
        let wait = guesses.not_before.duration_since(now);
        if !wait.is_zero() {
            let wait = format_duration(Duration::from_secs(wait.as_secs() + 1));
            return Err(Denial::limit(
                "guesses",
                format!("too many failed authentications; try again in {wait}"),
            ));
        }
        if guesses.under_way > 0 && guesses.wrong + guesses.under_way >= FREE_GUESSES {
            return Err(Denial::limit(
                "guesses",
                "you are at another password prompt; finish or cancel that first",
            ));
        }
        guesses.under_way += 1;
        Ok(())
    }

    fn finish(&mut self, uid: u32, code: u8, now: Instant) {
        let Some(guesses) = self.0.get_mut(&uid) else {
            return;
        };
        guesses.under_way = guesses.under_way.saturating_sub(1);
        match code {
            PASSED => guesses.wrong = 0,
            ABANDONED => {}
            _ => {
                guesses.wrong = guesses.wrong.saturating_add(1);
                let doublings = guesses.wrong.checked_sub(FREE_GUESSES);
                let wait = doublings.map(|n| {
                    FIRST_WAIT
                        .saturating_mul(2_u32.saturating_pow(n))
                        .min(LONGEST_WAIT)
                });
                guesses.not_before = now + wait.unwrap_or_default();
            }
        }
    }
}

impl Daemon {
    /// Starts the conversation for the connection's request, and gives the caller's end of it.
    pub fn authenticate(&'static self, connection: ConnectionId) -> Result<OwnedFd, Denial> {
        let mut state = self.state();
        let request = state.request(connection)?;
        let (session, role, made, uid) = (
            request.session,
            request.role.clone(),
            request.made,
            request.uid.0,
        );
        if request.authentication != Authentication::Due {
            return Err(Denial::usage(
                "this request needs no authentication, or has had its turn",
            ));
        }
        let actor = state.session(session)?.actor();
        lock(&self.throttle)
            .begin(uid, Instant::now())
            .map_err(|denial| denial.of_role(&role))?;
        let started = UnixStream::pair().and_then(|(callers, ours)| {
            Ok((
                callers,
                Offshoot::start(
                    &["--authenticate", &actor.name()],
                    ours.into(),
                    Stdio::null(),
                )?,
            ))
        });
        let (link, mut offshoot) = started.map_err(|error| {
            lock(&self.throttle).finish(uid, ABANDONED, Instant::now());
            Denial::fault(format!("cannot start the authenticator: {error}"))
        })?;
        state.request(connection)?.authentication = Authentication::UnderWay;
        tokio::spawn(async move {
            let code = offshoot
                .exit_code()
                .await
                .and_then(|code| u8::try_from(code).ok())
                .unwrap_or(FAILED);
            lock(&self.throttle).finish(uid, code, Instant::now());
            // Logged here, since a guesser need not ask for the verdict.
            match code {
                PASSED => audit::line("authenticate", &actor, Some(&role), Some("reauthenticate"))
                    .notice(),
                _ => failure(&role).log("Authenticate", &actor),
            }
            self.state().authenticated(connection, made, code == PASSED);
            self.changed.notify_waiters();
        });
        Ok(link.into())
    }

    pub async fn await_authentication(&self, connection: ConnectionId) -> Result<(), Denial> {
        self.until(|state| match state.request(connection) {
            Ok(request) => match request.authentication {
                Authentication::UnderWay => None,
                Authentication::NotAsked | Authentication::Passed => Some(Ok(())),
                Authentication::Due => Some(Err(Denial::usage("call Authenticate first"))),
                Authentication::Failed => Some(Err(failure(&request.role).already_logged())),
            },
            Err(denial) => Some(Err(denial)),
        })
        .await
    }
}

fn failure(role: &str) -> Denial {
    let message =
        format!("authentication failed, so {role} was not activated (reauthenticate); try again");
    Denial::refused("reauthenticate", message).of_role(role)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_after_the_free_guesses() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        let mut guess_at = |seconds| {
            let now = start + Duration::from_secs(seconds);
            throttle
                .begin(1, now)
                .map(|()| throttle.finish(1, FAILED, now))
                .is_ok()
        };
        let allowed = [0, 0, 0, 29, 30, 89, 90].map(&mut guess_at);
        assert_eq!(allowed, [true, true, true, false, true, false, true]);
    }

    #[test]
    fn parallel_prompts_give_no_more_guesses_and_spare_other_users() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        assert_eq!(
            (0..10).filter(|_| throttle.begin(1, now).is_ok()).count(),
            3
        );
        assert!(throttle.begin(2, now).is_ok());
    }
}
