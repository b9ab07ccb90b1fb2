//! Slowing down a user who keeps giving wrong answers at re-authentication.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use rbac_common::policy::format_duration;

use super::transaction::Outcome;
use crate::audit::Limit;
use crate::errors::CallError;

const FREE_GUESSES: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60 * 60);

/// Guesses by uid, across all of a user's sessions. A conversation that is still under way counts
/// as a wrong guess, so that opening many prompts at once gives no extra guesses.
#[derive(Default)]
pub struct Throttle(HashMap<u32, Guesses>);

struct Guesses {
    wrong: u32,
    under_way: u32,
    not_before: Instant,
}

impl Throttle {
    /// Fails if the user must wait before another conversation.
    pub fn begin(&mut self, uid: u32, now: Instant) -> Result<(), CallError> {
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
            return Err(CallError::limit(
                Limit::Guesses,
                format!("too many failed authentications; try again in {wait}"),
            ));
        }
        if guesses.under_way > 0 && guesses.wrong + guesses.under_way >= FREE_GUESSES {
            return Err(CallError::limit(
                Limit::Guesses,
                "you are at another password prompt; finish or cancel that first",
            ));
        }
        guesses.under_way += 1;
        Ok(())
    }

    pub fn finish(&mut self, uid: u32, outcome: Outcome, now: Instant) {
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
