//! The daemon's [own socket](rbac_common::bus::direct).
//!
//! It only saves time. Whatever is unusual or too much is declined, and goes over the bus, with
//! the bus's own checks and limits.

mod dispatch;
mod drain;
mod line;
mod slots;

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

use super::interface::{Origin, Rbac};
use crate::audit;
use crate::daemon::{Daemon, lock};
use crate::limits::Cost;
use crate::process::facts;
use crate::store::RUNTIME;
use crate::system::{Watched, watch};
use dispatch::dispatch;
pub use line::Line;
use slots::Slot;

/// A flood can put this many ahead of a caller, who beyond that takes the bus.
const BACKLOG: i32 = 128;
/// The least time without a socket, once the drain has been held up.
const REST: Duration = Duration::from_secs(5);
/// For sending the call, and again for taking the reply.
const PATIENCE: Duration = Duration::from_secs(2);

/// Listens from now on. A failure is logged, and leaves the bus.
pub fn start(daemon: &'static Daemon) {
    tokio::spawn(drain::run());
    let mut listening = listen();
    tokio::spawn(async move {
        let error = loop {
            match listening {
                Ok(listener) => accept_all(daemon, listener).await,
                Err(error) => break error,
            }
            tokio::time::sleep(REST).await;
            drain::emptied().await;
            listening = listen();
        };
        audit::fault(format!(
            "cannot listen on {SOCKET}, so all calls go over the bus: {error}"
        ));
    });
}

/// Dropping the result does not close it, since that would close the lines in its backlog unread.
fn listen() -> io::Result<ManuallyDrop<Watched>> {
    // An earlier one, if there was one. Anything else in the way fails the next step.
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

/// Returns, with the socket closed, if the drain is held up.
async fn accept_all(daemon: &'static Daemon, listener: ManuallyDrop<Watched>) {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let mut is_closing = false;
    while let Ok(mut ready) = listener.readable().await {
        if let Some(uid) = drain::held_up_by().filter(|_| !is_closing) {
            is_closing = shutdown(&*listener, Shutdown::Read).is_ok();
            audit::fault(format!(
                "{SOCKET} is clogged, first by uid {uid}; calls go over the bus until it is clear"
            ));
        }
        match accept_with(&*listener, flags) {
            Ok(socket) => admit(daemon, socket),
            Err(Errno::AGAIN) if is_closing => return drop(ManuallyDrop::into_inner(listener)),
            Err(Errno::AGAIN) => ready.clear_ready(),
            // Out of descriptors or memory, for now.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
        // The caller is served before we look for another.
        tokio::task::yield_now().await;
    }
}

fn admit(daemon: &'static Daemon, socket: OwnedFd) {
    let arrived = facts::ticks_since_boot();
    let Ok(line) = Line::new(socket) else {
        return;
    };
    let admitted = lock(&daemon.allowances).charge(line.uid, Cost::Work(Duration::ZERO));
    if let Err(denial) = admitted {
        denial.log("-", &daemon.actor_with(line.uid));
        return line.decline();
    }
    let Some(slot) = Slot::take(line.uid) else {
        return line.decline();
    };
    tokio::spawn(async move {
        let _slot = slot;
        let line = Arc::new(line);
        let mut reply = None;
        if let Ok(Ok(call)) = timeout(PATIENCE, line.read_call()).await {
            let origin = Origin::Line(line.clone(), arrived);
            reply = dispatch(&Rbac(daemon, origin), &call).await;
        }
        match reply {
            None => {
                lock(&daemon.allowances).spend(line.uid, Cost::Call);
                line.decline();
            }
            Some(Ok(reply)) => {
                // A caller who gets no whole reply reports a fault.
                let _ = timeout(PATIENCE, line.reply(&reply)).await;
                let has_descriptors = !reply.data().fds().is_empty();
                drop(reply);
                // The kernel limits root's descriptors in flight, so these keep their slot.
                if has_descriptors {
                    line.delivered().await;
                }
            }
            Some(Err(error)) => audit::fault(format!("cannot build a reply: {error}")),
        }
    });
}
