//! Serving calls on the daemon's [own socket](rbac_common::bus::direct).
//!
//! The socket only saves time. A call that is unusual or one too many is declined, and the client
//! then makes it over the bus, with the bus's own checks and limits.

use std::fs::{self, Permissions};
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;

use rbac_common::bus::direct::SOCKET;
use rustix::io::Errno;
use rustix::net::{Shutdown, SocketFlags, accept_with, shutdown};
use tokio::time::timeout;

use super::dispatch::{Origin, dispatch};
use crate::audit;
use crate::daemon::Daemon;
use crate::limits::Cost;
use crate::socket::slots::Slot;
use crate::socket::{Connection, closer};
use crate::store::RUNTIME;
use crate::sync::lock;
use crate::system::{Watched, watch};

/// The listen(2) backlog. When it is full, connect(2) fails and the client uses the bus.
const BACKLOG: i32 = 128;
/// How long the socket stays closed, at least, once the closer's queue has been full.
const REST: Duration = Duration::from_secs(5);
/// How long a caller has to send the call, and again to take the reply.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Starts listening. If that fails it is logged, and all calls go over the bus.
pub fn start(daemon: &'static Daemon) {
    tokio::spawn(closer::run());
    let mut listening = listen();
    tokio::spawn(async move {
        let error = loop {
            match listening {
                Ok(listener) => accept_all(daemon, listener).await,
                Err(error) => break error,
            }
            tokio::time::sleep(REST).await;
            closer::emptied().await;
            listening = listen();
        };
        audit::fault(format!(
            "cannot listen on {SOCKET}, so all calls go over the bus: {error}"
        ));
    });
}

/// The listener is `ManuallyDrop` because closing it would close the connections in its backlog, on
/// this thread, with their descriptors unread.
fn listen() -> io::Result<ManuallyDrop<Watched>> {
    // Remove an earlier daemon's socket. If that fails, so does bind(2).
    let _ = fs::remove_file(SOCKET);
    let listener = UnixListener::bind(SOCKET)?;
    rustix::net::listen(&listener, BACKLOG)?;
    listener.set_nonblocking(true)?;
    let listener = watch(OwnedFd::from(listener))?;
    fs::set_permissions(RUNTIME, Permissions::from_mode(0o711))?;
    // Last, since it lets users in.
    fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
    Ok(ManuallyDrop::new(listener))
}

/// Accepts connections until the closer's queue is full, and then closes the listener.
async fn accept_all(daemon: &'static Daemon, listener: ManuallyDrop<Watched>) {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let mut is_closing = false;
    while let Ok(mut ready) = listener.readable().await {
        if let Some(uid) = closer::held_up_by().filter(|_| !is_closing) {
            is_closing = shutdown(&*listener, Shutdown::Read).is_ok();
            audit::fault(format!(
                "{SOCKET} is clogged, first by uid {uid}; calls go over the bus until it is clear"
            ));
        }
        match accept_with(&*listener, flags) {
            Ok(socket) => admit(daemon, socket),
            Err(Errno::AGAIN) if is_closing => return drop(ManuallyDrop::into_inner(listener)),
            Err(Errno::AGAIN) => ready.clear_ready(),
            // We are out of descriptors or memory, for now.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
        // Let this caller's task run before we accept the next.
        tokio::task::yield_now().await;
    }
}

fn admit(daemon: &'static Daemon, socket: OwnedFd) {
    let Ok(socket) = Connection::new(socket) else {
        return;
    };
    let admitted = lock(&daemon.rate_limits).charge(socket.uid, Cost::Work(Duration::ZERO));
    if let Err(error) = admitted {
        error.log("-", &daemon.actor_with(socket.uid));
        return socket.decline();
    }
    let Some(slot) = Slot::take(socket.uid) else {
        return socket.decline();
    };
    tokio::spawn(async move {
        let _slot = slot;
        let socket = Arc::new(socket);
        let reply = match timeout(TIMEOUT, socket.read_call()).await {
            Ok(Ok(call)) => dispatch(daemon, Origin::Socket(&socket), &call).await.ok(),
            _ => None,
        };
        match reply {
            None => {
                lock(&daemon.rate_limits).spend(socket.uid, Cost::Call);
                socket.decline();
            }
            Some(Ok(reply)) => {
                // A caller who gets no whole reply reports a fault.
                let _ = timeout(TIMEOUT, socket.reply(&reply)).await;
                let has_descriptors = !reply.data().fds().is_empty();
                drop(reply);
                // Descriptors that are sent but not yet read count against root's RLIMIT_NOFILE
                // (ETOOMANYREFS). So a caller who leaves ours unread keeps their slot, which limits
                // how many they can leave.
                if has_descriptors {
                    socket.delivered().await;
                }
            }
            Some(Err(error)) => audit::fault(format!("cannot build a reply: {error}")),
        }
    });
}
