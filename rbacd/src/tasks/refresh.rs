//! Looking every logged-in user up again, every `directory_refresh`.

use jiff::Timestamp;
use rbac_directory::this_host;
use tokio::time::{Instant, sleep_until};

use crate::daemon::{Daemon, Queue, accounts, lookup};

/// Looks everyone up and checks their accounts in the background, skipping users whose last refresh
/// is still running.
pub fn refresh(daemon: &'static Daemon) {
    lookup::for_everyone(daemon, |uid, name| async move {
        let Some(_turn) = daemon.queues.try_lock(Queue::Refresh(uid)) else {
            return;
        };
        let is_present = || daemon.state().resolved(uid).is_some();
        // `look_up` has already recorded and logged a failure.
        if lookup::look_up(daemon, uid, &name, is_present)
            .await
            .is_ok()
        {
            accounts::end_roles_of_refused_account(daemon, uid, &name).await;
        }
    });
}

/// Calls [`refresh`] every `directory_refresh` while someone has a session, and notices a new host
/// name or time zone.
pub async fn refresh_periodically(daemon: &'static Daemon) {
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
        refresh(daemon);
        let host = this_host();
        let mut state = daemon.state();
        if *state.engine.host() != host {
            state.engine.set_host(host);
            state.enforce(None, None, Timestamp::now());
        }
    }
}
