//! Asking the directory (NSS) about users, so that a slow answer delays nobody but that user.
//!
//! Look-ups run on other threads. Those of one user run one at a time, so that an older answer
//! never overwrites a newer one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use rbac_common::engine::Uid;
use rbac_common::policy::Policy;
use rbac_directory::{Account, LookupError, Person, account_named};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, timeout};

use super::{Caller, Daemon, Queue};
use crate::audit::Rule;
use crate::errors::CallError;

/// How many users a reload or refresh looks up at once. A look-up that takes longer than
/// `PROVED_SLOW` stops counting, so that it holds up no others.
const AT_ONCE: usize = 8;
const PROVED_SLOW: Duration = Duration::from_millis(100);

/// Runs a look-up on another thread.
pub async fn ask<T: Send + 'static>(
    look_up: impl FnOnce() -> Result<T, LookupError> + Send + 'static,
) -> Result<T, LookupError> {
    let answer = crate::sync::spawn_blocking(look_up).await;
    answer.unwrap_or_else(|error| Err(LookupError::new("a name", error.reply)))
}

fn abandoned(name: &str) -> LookupError {
    LookupError::new(format!("user {name}"), "nobody is waiting for it any more")
}

/// The account of this name. If `is_wanted` is false after the wait in the queue, the look-up is
/// skipped.
pub async fn account(
    daemon: &Daemon,
    name: &str,
    is_wanted: impl Fn() -> bool,
) -> Result<Account, CallError> {
    let _turn = daemon.queues.lock(Queue::Name(name.to_owned())).await;
    if !is_wanted() {
        return Err(abandoned(name).into());
    }
    let key = name.to_owned();
    let account = ask(move || account_named(&key)).await?;
    account.ok_or_else(|| {
        CallError::refused(Rule::UnknownUser, format!("this host knows no user {name}"))
    })
}

async fn find(
    daemon: &'static Daemon,
    policy: Arc<Policy>,
    uid: Uid,
    known_as: String,
) -> Result<Person, LookupError> {
    let earlier = daemon.state().resolved(uid).cloned();
    ask(move || {
        daemon
            .directory
            .person(&policy, uid.0, &known_as, earlier.as_ref())
    })
    .await
}

/// Looks a user up under the policy in force, and ends what they have lost.
pub async fn look_up(
    daemon: &'static Daemon,
    uid: Uid,
    known_as: &str,
    is_wanted: impl Fn() -> bool,
) -> Result<Person, LookupError> {
    let _turn = daemon.queues.lock(Queue::Lookup(uid)).await;
    while is_wanted() {
        let policy = daemon.state().engine.policy().clone();
        let found = find(daemon, policy.clone(), uid, known_as.to_owned()).await;
        let mut state = daemon.state();
        if Arc::ptr_eq(&policy, state.engine.policy()) {
            if state.learn(uid, &found) {
                state.enforce(None, Some(uid), Timestamp::now());
            }
            return found;
        }
    }
    Err(abandoned(known_as))
}

/// Runs `look` for everyone who has a session, a few at a time, and gives the results as they come.
pub fn for_everyone<T, F>(
    daemon: &'static Daemon,
    look: impl Fn(Uid, String) -> F,
) -> UnboundedReceiver<(Uid, T)>
where
    T: Send + 'static,
    F: Future<Output = T> + Send + 'static,
{
    let (results, receiver) = unbounded_channel();
    let pace = Arc::new(Semaphore::new(AT_ONCE));
    let present = daemon.state().present();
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
pub async fn everyone_under(
    daemon: &'static Daemon,
    policy: &Arc<Policy>,
) -> HashMap<Uid, Result<Person, LookupError>> {
    const STALLED: Duration = Duration::from_millis(500);
    const LONGEST: Duration = Duration::from_secs(10);
    let give_up = Instant::now() + LONGEST;
    let mut results = for_everyone(daemon, |uid, name| {
        let policy = policy.clone();
        async move {
            let _turn = daemon.queues.lock(Queue::Lookup(uid)).await;
            if Instant::now() > give_up {
                return Err(abandoned(&name));
            }
            find(daemon, policy, uid, name).await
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

pub async fn look_up_caller(
    daemon: &'static Daemon,
    caller: &Caller,
) -> Result<Person, LookupError> {
    let name = daemon.actor(caller).name();
    look_up(daemon, Uid(caller.uid), &name, || {
        daemon.is_connected(caller)
    })
    .await
}
