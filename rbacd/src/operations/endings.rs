//! Answering a call only when the processes that it has ended are gone.

use std::time::Duration;

use rbac_common::bus::reports::Endings;
use tokio::time::timeout;

use crate::daemon::Daemon;
use crate::errors::CallError;
use crate::state::revocations::Revocation;

/// How long after the grace period a caller waits for processes to go.
const ENDING_TIMEOUT: Duration = Duration::from_secs(30);

/// What a call has begun to end, and its answer once that is gone.
pub struct Applied {
    pub revocations: Vec<Revocation>,
    pub endings: Endings,
}

/// Returns when the processes are gone, and their roles no longer count toward any limit.
pub async fn await_endings(daemon: &Daemon, applied: Applied) -> Result<Endings, CallError> {
    let limit = daemon
        .state()
        .engine
        .policy()
        .settings()
        .grace()
        .saturating_add(ENDING_TIMEOUT);
    let done = daemon.until(|state| state.is_done(&applied.revocations).then_some(()));
    timeout(limit, done)
        .await
        .map(|()| applied.endings)
        .map_err(|_| {
            CallError::fault(
                "the roles have ended, but some of their processes survive SIGKILL, as on a hung \
             file system; the roles count as held until those exit (see `rbacctl sessions`)",
            )
        })
}
