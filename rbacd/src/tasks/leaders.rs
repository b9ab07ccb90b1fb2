//! Logging a session out when its leader exits without having closed it.

use jiff::Timestamp;
use rbac_common::engine::SessionId;

use crate::audit::Rule;
use crate::daemon::Daemon;
use crate::process::Process;

/// Starts a task that lasts until the leader exits or the session is logged out.
pub fn watch(daemon: &'static Daemon, session: SessionId, leader: Process) {
    let logged_out = daemon.leader_watchers.register(session);
    tokio::spawn(async move {
        tokio::select! {
            () = leader.exited() => daemon.state().log_out(session, Rule::LeaderExited, Timestamp::now()),
            () = logged_out.notified() => {}
        }
    });
}
