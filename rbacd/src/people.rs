//! Asking the directory about users, so that a slow answer delays nobody but its own user.
//!
//! Look-ups run on other threads. Those of one user take turns, so a user whose look-up hangs ties
//! up one thread however often they ask, and an older answer never overwrites a newer one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::Uid;
use rbac_common::policy::Policy;
use rbac_directory::{Account, Failure, Person, account_named, this_host};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use crate::daemon::{Daemon, lock};
use crate::denial::Denial;

/// How many users are looked up at once when all are, not counting those who have proved slow.
const AT_ONCE: usize = 8;
const PROVED_SLOW: Duration = Duration::from_millis(100);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Name(String),
    Uid(Uid),
    Answer(Uid),
    Account(Uid),
    Refresh(Uid),
}

#[derive(Default)]
pub struct Turns(Mutex<HashMap<Key, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    fn queue(&self, key: Key) -> Arc<tokio::sync::Mutex<()>> {
        let mut queues = lock(&self.0);
        queues.retain(|_, queue| queue.strong_count() > 0);
        let slot = queues.entry(key).or_default();
        let queue = slot.upgrade().unwrap_or_default();
        *slot = Arc::downgrade(&queue);
        queue
    }

    /// A queue of its own, so that a user's questions do not hold up their logins.
    pub async fn for_answer(&self, uid: Uid) -> OwnedMutexGuard<()> {
        self.take(Key::Answer(uid)).await
    }

    pub async fn for_account(&self, uid: Uid) -> OwnedMutexGuard<()> {
        self.take(Key::Account(uid)).await
    }

    async fn take(&self, key: Key) -> OwnedMutexGuard<()> {
        self.queue(key).lock_owned().await
    }
}

/// Runs a look-up on another thread.
pub async fn ask<T: Send + 'static>(
    look_up: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let answer = tokio::task::spawn_blocking(look_up).await;
    answer.unwrap_or_else(|panic| Err(Failure::new("a name", panic)))
}

fn abandoned(name: &str) -> Failure {
    Failure::new(format!("user {name}"), "nobody is waiting for it any more")
}

impl Daemon {
    /// The account of this name. `is_wanted` is asked after any wait for a turn.
    pub async fn account(
        &self,
        name: &str,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Account, Denial> {
        let _turn = self.turns.take(Key::Name(name.to_owned())).await;
        if !is_wanted() {
            return Err(abandoned(name).into());
        }
        let key = name.to_owned();
        let account = ask(move || account_named(&key)).await?;
        account.ok_or_else(|| {
            Denial::refused("unknown-user", format!("this host knows no user {name}"))
        })
    }

    async fn find(
        &'static self,
        policy: Arc<Policy>,
        uid: Uid,
        spelling: String,
    ) -> Result<Person, Failure> {
        let earlier = self.state().placement(uid).cloned();
        ask(move || {
            self.directory
                .person(&policy, uid.0, &spelling, earlier.as_ref())
        })
        .await
    }

    /// Looks a user up under the policy in force, and ends what they have lost.
    pub async fn look_up(
        &'static self,
        uid: Uid,
        spelling: &str,
        is_wanted: impl Fn() -> bool,
    ) -> Result<Person, Failure> {
        let _turn = self.turns.take(Key::Uid(uid)).await;
        while is_wanted() {
            let policy = self.state().engine.policy().clone();
            let found = self.find(policy.clone(), uid, spelling.to_owned()).await;
            let mut state = self.state();
            if Arc::ptr_eq(&policy, state.engine.policy()) {
                if state.learn(uid, &found) {
                    state.enforce(None, Some(uid), Timestamp::now());
                }
                return found;
            }
        }
        Err(abandoned(spelling))
    }

    /// Starts `look` for everyone who has a session and no look-up under way, a few at a time.
    fn for_everyone<T, F>(
        &'static self,
        look: impl Fn(Uid, String) -> F,
    ) -> UnboundedReceiver<(Uid, T)>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let (results, receiver) = unbounded_channel();
        let pace = Arc::new(Semaphore::new(AT_ONCE));
        let present = self.state().present();
        for (uid, name) in present {
            let (results, pace, look) = (results.clone(), pace.clone(), look(uid, name));
            tokio::spawn(async move {
                let mut look = std::pin::pin!(look);
                let permit = pace.acquire().await;
                let quick = timeout(PROVED_SLOW, &mut look).await;
                drop(permit);
                let result = match quick {
                    Ok(result) => result,
                    Err(_) => look.await,
                };
                // Nobody may be waiting any more.
                let _ = results.send((uid, result));
            });
        }
        receiver
    }

    /// Looks everyone up under a policy that is not yet in force. Whoever is slow is left out.
    pub async fn preview(
        &'static self,
        policy: &Arc<Policy>,
    ) -> HashMap<Uid, Result<Person, Failure>> {
        const STALLED: Duration = Duration::from_millis(500);
        const LONGEST: Duration = Duration::from_secs(10);
        let give_up = Instant::now() + LONGEST;
        let mut results = self.for_everyone(|uid, name| {
            let policy = policy.clone();
            async move {
                let _turn = self.turns.take(Key::Uid(uid)).await;
                if Instant::now() > give_up {
                    return Err(abandoned(&name));
                }
                self.find(policy, uid, name).await
            }
        });
        let mut found = HashMap::new();
        while let Ok(Some((uid, person))) = timeout(STALLED, results.recv()).await
            && Instant::now() < give_up
        {
            found.insert(uid, person);
        }
        found
    }

    /// Looks everyone up in the background, but for those whose last look-up has not returned.
    pub fn refresh(&'static self) {
        self.for_everyone(|uid, name| async move {
            let Ok(_turn) = self.turns.queue(Key::Refresh(uid)).try_lock_owned() else {
                return;
            };
            let is_present = || self.state().placement(uid).is_some();
            // The state has taken note of a failure.
            if self.look_up(uid, &name, is_present).await.is_ok() {
                self.end_roles_of_refused_account(uid, &name).await;
            }
        });
    }
}

/// The daemon's only polling, and only while someone has a session.
pub async fn keep_fresh(daemon: &'static Daemon) {
    loop {
        daemon
            .until(|state| (!state.sessions.is_empty()).then_some(()))
            .await;
        let since = Instant::now();
        loop {
            let reloaded = daemon.reloaded.notified();
            let interval = daemon
                .state()
                .engine
                .policy()
                .settings()
                .directory_refresh();
            tokio::select! {
                () = sleep_until(since + interval) => break,
                () = reloaded => {}
            }
        }
        daemon.refresh();
        let host = this_host();
        let mut state = daemon.state();
        if *state.engine.host() != host {
            state.engine.set_host(host);
            state.enforce(None, None, Timestamp::now());
        }
    }
}
