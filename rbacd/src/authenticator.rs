//! Re-authentication: a process of the daemon's holds the PAM conversation, and the caller only
//! relays prompts. Answers go from the caller straight to that process and die with it; the daemon
//! learns nothing but its exit code.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{ExitCode, Stdio};
use std::time::{Duration, Instant};

use rbac_common::bus::link::{FromAuthenticator, Link};
use rbac_common::policy::format_duration;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use zeroize::Zeroizing;

use crate::audit;
use crate::daemon::{Daemon, lock};
use crate::denial::Denial;
use crate::offshoot::{self, Offshoot};
use crate::pam::{self, Outcome, PamItems};
use crate::service::ConnectionId;
use crate::state::requests::Authentication;
use crate::system::pam::Conversation;

/// How long the user has for one prompt. Leaving it unanswered is no guess.
const PROMPT_TIMEOUT: Duration = Duration::from_secs(110);
const CONVERSATION_SECONDS: u32 = 120;
const FREE_GUESSES: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60 * 60);

struct Relayed {
    link: Link,
    has_answered: bool,
}

impl Conversation for Relayed {
    fn ask(&mut self, prompt: &str, echo: bool) -> Option<Zeroizing<Vec<u8>>> {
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

/// `rbacd --authenticate USER TTY RHOST`: stdin leads to the caller.
pub fn main(items: &PamItems) -> ExitCode {
    nix::unistd::alarm::set(CONVERSATION_SECONDS);
    let prepare = || {
        offshoot::become_pam_helper()?;
        let link = Link::from(offshoot::take_stdin()?);
        set_socket_timeout(&link, Timeout::Recv, Some(PROMPT_TIMEOUT))?;
        Ok::<_, std::io::Error>(link)
    };
    let Ok(link) = prepare() else {
        return ExitCode::from(Outcome::Undecided as u8);
    };
    let mut relayed = Relayed {
        link,
        has_answered: false,
    };
    ExitCode::from(match pam::authenticate(items, &mut relayed) {
        Outcome::WrongAnswer if !relayed.has_answered => Outcome::NotAnswered,
        outcome => outcome,
    } as u8)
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

    fn finish(&mut self, uid: u32, outcome: Outcome, now: Instant) {
        let Some(guesses) = self.0.get_mut(&uid) else {
            return;
        };
        guesses.under_way = guesses.under_way.saturating_sub(1);
        match outcome {
            Outcome::Passed => guesses.wrong = 0,
            Outcome::NotAnswered
            | Outcome::PasswordExpired
            | Outcome::AccountRefused
            | Outcome::Undecided => {}
            Outcome::WrongAnswer => {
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
        let items = state.session(session)?.pam_items();
        lock(&self.throttle)
            .begin(uid, Instant::now())
            .map_err(|denial| denial.of_role(&role))?;
        let started = UnixStream::pair().and_then(|(callers, ours)| {
            Ok((
                callers,
                Offshoot::start(
                    &["--authenticate", &items.user, &items.tty, &items.rhost],
                    ours.into(),
                    Stdio::null(),
                )?,
            ))
        });
        let (link, mut offshoot) = started.map_err(|error| {
            lock(&self.throttle).finish(uid, Outcome::Undecided, Instant::now());
            Denial::fault(format!("cannot start the authenticator: {error}"))
        })?;
        state.request(connection)?.authentication = Authentication::UnderWay;
        tokio::spawn(async move {
            let outcome = Outcome::from_exit_code(offshoot.exit_code().await);
            lock(&self.throttle).finish(uid, outcome, Instant::now());
            // Logged here, since a guesser need not ask for the verdict.
            match outcome {
                Outcome::Passed => {
                    audit::line("authenticate", &actor, Some(&role), Some("reauthenticate"))
                        .notice()
                }
                _ => failure(&role, outcome).log("Authenticate", &actor),
            }
            self.state().authenticated(connection, made, outcome);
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
                Authentication::Failed(outcome) => {
                    Some(Err(failure(&request.role, outcome).already_logged()))
                }
            },
            Err(denial) => Some(Err(denial)),
        })
        .await
    }
}

fn failure(role: &str, outcome: Outcome) -> Denial {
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
                .map(|()| throttle.finish(1, Outcome::WrongAnswer, now))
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
