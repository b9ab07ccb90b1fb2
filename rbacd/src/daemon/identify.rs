//! Finding out who is calling: their uid, their process and its session.
//!
//! Old kernels and buses give a pid and no pidfd. Then the process must be older than the
//! connection: a connection can outlive the process that made it, and a younger process has only
//! been given the same number.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use rbac_common::engine::Uid;
use zbus::fdo::ConnectionCredentials;

use super::Daemon;
use super::caller::{Caller, gone};
use super::peers::ask_bus;
use crate::errors::CallError;
use crate::limits::Cost;
use crate::process::{Process, ProcessSnapshot, hanging, procfs};
use crate::socket::Connection;
use crate::state::{ConnectionId, SessionRef};
use crate::sync::lock;

/// Who has the bus connection with this unique name. The answer is kept for its later calls.
pub async fn on_bus(daemon: &Daemon, name: &str) -> Result<Caller, CallError> {
    let known = lock(&daemon.peers)
        .on_bus
        .get(name)
        .and_then(|peer| peer.caller);
    let mut caller = match known {
        Some(caller) => caller,
        None => ask_credentials(daemon, name).await?,
    };
    let is_current = match caller.location {
        Some(location) => daemon.state().is_current(location),
        // Only root and service accounts can come to have a session after they have connected.
        None => {
            let state = daemon.state();
            let mut sessions = state.sessions_of(Uid(caller.uid));
            caller.uid != 0 && !sessions.any(|session| session.service_account)
        }
    };
    if known.is_none() || !is_current {
        find_session(daemon, &mut caller).await?;
        if let Some(peer) = lock(&daemon.peers).on_bus.get_mut(name) {
            peer.caller = Some(caller);
        }
    }
    Ok(caller)
}

async fn ask_credentials(daemon: &Daemon, name: &str) -> Result<Caller, CallError> {
    let (bus, _) = lock(&daemon.peers).bus.clone().ok_or_else(gone)?;
    let reply = ask_bus(&bus, "GetConnectionCredentials", &name)
        .await
        .map_err(|_| gone())?;
    let credentials: ConnectionCredentials =
        reply.body().deserialize().map_err(CallError::fault)?;
    let uid = credentials.unix_user_id().ok_or_else(gone)?;
    // The bus sends NameOwnerChanged for a connection before any message from it.
    let peer = lock(&daemon.peers)
        .on_bus
        .get(name)
        .copied()
        .ok_or_else(gone)?;
    let caller = new_caller(peer.id, uid, process_of(credentials), peer.arrived).await;
    Ok(caller
        .map_err(|error| error.about(daemon.actor_with(uid)))?
        .0)
}

/// Who is at the other end of a connection to our own socket. Connecting there is cheap and finding
/// this out is not, so the time that it takes counts against their rate limit.
pub async fn on_socket(daemon: &Daemon, socket: &Arc<Connection>) -> Result<Caller, CallError> {
    let found = async {
        if !socket.is_open() {
            return Err(gone());
        }
        let id = lock(&daemon.peers).add_socket(socket);
        let (mut caller, reading) =
            new_caller(id, socket.uid, process_on(socket), socket.arrived).await?;
        let locating = find_session(daemon, &mut caller).await?;
        Ok((caller, reading + locating))
    };
    let found = found.await;
    let cost = found
        .as_ref()
        .map_or(Cost::Call, |found| Cost::Work(found.1));
    lock(&daemon.rate_limits).spend(socket.uid, cost);
    Ok(found
        .map_err(|error| error.about(daemon.actor_with(socket.uid)))?
        .0)
}

/// A caller whose session is yet to be found, and the processor time taken.
async fn new_caller(
    connection: ConnectionId,
    uid: u32,
    process: io::Result<Option<Process>>,
    arrived: u64,
) -> Result<(Caller, Duration), CallError> {
    let read = move || process?.map_or(Ok(None), |process| process.snapshot());
    let (snapshot, work) = inspect(read).await?;
    let caller = Caller {
        connection,
        uid,
        snapshot: snapshot.filter(|snapshot| snapshot.key.started <= arrived),
        location: None,
        is_sessions_user: false,
    };
    Ok((caller, work))
}

/// Fills in the caller's session, and gives the processor time taken.
async fn find_session(daemon: &Daemon, caller: &mut Caller) -> Result<Duration, CallError> {
    let (location, work) = locate(daemon, caller.uid, caller.snapshot).await?;
    let mut state = daemon.state();
    *caller = caller.located(location, &state);
    // A job's pty is relayed to the terminal that started the job, so it needs no notices of its own.
    let login = location.filter(|location| location.job.is_none());
    if let Some((login, device)) = login.zip(caller.snapshot.and_then(|process| process.terminal)) {
        state.note_terminal(login.session, device);
    }
    Ok(work)
}

/// The session of a process that acts as `uid`, and the processor time taken to find it.
pub async fn locate(
    daemon: &Daemon,
    uid: u32,
    process: Option<ProcessSnapshot>,
) -> Result<(Option<SessionRef>, Duration), CallError> {
    let Some(process) = process else {
        return Ok((None, Duration::ZERO));
    };
    let needs_lineage = daemon.state().needs_lineage(uid, &process);
    let (lineage, work) = match needs_lineage {
        true => inspect(move || Ok(process.lineage())).await?,
        false => Default::default(),
    };
    Ok((daemon.state().locate(uid, &process, &lineage), work))
}

/// Reads in /proc on another thread, and also gives the processor time taken.
pub async fn inspect<T: Send + 'static>(
    read: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<(T, Duration), CallError> {
    let timed = || {
        let began = procfs::thread_time();
        Ok((read()?, procfs::thread_time().saturating_sub(began)))
    };
    let result = hanging::read(timed).await;
    result.map_err(|error| CallError::fault(format!("cannot examine the process: {error}")))
}

fn process_of(credentials: ConnectionCredentials) -> io::Result<Option<Process>> {
    let pid = credentials
        .process_id()
        .and_then(|pid| i32::try_from(pid).ok());
    match (credentials.into_process_fd(), pid) {
        (Some(pidfd), _) => Process::from_pidfd(pidfd.into()),
        (None, Some(pid)) => Process::open(pid),
        (None, None) => Ok(None),
    }
}

fn process_on(socket: &Connection) -> io::Result<Option<Process>> {
    match getsockopt(socket, sockopt::PeerPidfd) {
        Ok(pidfd) => Ok(Process::attested(socket.pid, pidfd)),
        // Linux before 6.5 has no SO_PEERPIDFD.
        Err(nix::Error::ENOPROTOOPT) => Process::open(socket.pid),
        // The process has exited and been reaped.
        Err(nix::Error::EINVAL | nix::Error::ESRCH) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}
