//! The subprocess that holds the PAM conversation for a role with `reauthenticate`.
//!
//! The caller only relays its prompts. Answers go from the caller straight to this process and die
//! with it, and the daemon learns nothing but its exit code.

use std::process::ExitCode;
use std::time::Duration;

use rbac_common::bus::link::{FromAuthenticator, Link};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use zeroize::Zeroizing;

use super::transaction::{Outcome, PamItems, authenticate};
use crate::process::subprocess;
use crate::system::pam::Conversation;

/// How long the user has for one prompt. Leaving it unanswered is no guess.
const PROMPT_TIMEOUT: Duration = Duration::from_secs(110);
const CONVERSATION_SECONDS: u32 = 120;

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
        subprocess::become_pam_helper()?;
        let link = Link::from(subprocess::take_stdin()?);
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
    ExitCode::from(match authenticate(items, &mut relayed) {
        Outcome::WrongAnswer if !relayed.has_answered => Outcome::NotAnswered,
        outcome => outcome,
    } as u8)
}
