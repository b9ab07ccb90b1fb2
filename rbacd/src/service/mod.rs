//! The daemon's side of the bus. Losing the bus loses no state: we connect again.

mod callers;
mod checks;
pub mod direct;
mod interface;
mod logins;
mod roles;

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use futures_core::Stream;
use rbac_common::bus::{NAME, PATH};
use tokio::sync::mpsc::{Receiver, channel};
use zbus::connection::Builder;
use zbus::fdo::RequestNameFlags;
use zbus::object_server::SignalEmitter;
use zbus::{Connection, MessageStream};

pub use callers::{Caller, ConnectionId, Peers, inspect};

use crate::audit;
use crate::daemon::{Daemon, lock};
use interface::{Origin, Rbac};

const ADDRESS: &str = "unix:path=/run/dbus/system_bus_socket";
const COMINGS_AND_GOINGS: &str = "type='signal',sender='org.freedesktop.DBus',interface='org.freedesktop.DBus',member='NameOwnerChanged'";
const QUEUED_SIGNALS: usize = 8192;

#[derive(Debug)]
pub enum Signal {
    SessionChanged(u64),
    PolicyChanged,
    /// The id, the user, the role and the reason.
    ApprovalRequested(u64, String, String, String),
    ApprovalSettled(u64, &'static str),
}

pub async fn serve(daemon: &'static Daemon) {
    let mut pause = Duration::ZERO;
    loop {
        // In a task of its own, so that even a panic leads to a new connection.
        let served = tokio::spawn(serve_once(daemon)).await;
        daemon.lose_peers();
        match served {
            Ok(Ok(())) => {
                audit::fault("lost the system bus; connecting again");
                pause = Duration::ZERO;
            }
            Ok(Err(error)) if pause.is_zero() => {
                audit::fault(format!("cannot serve on the system bus: {error}"))
            }
            _ => {}
        }
        pause = (pause * 2).clamp(Duration::from_millis(20), Duration::from_millis(500));
        tokio::time::sleep(pause).await;
    }
}

/// Asks the bus itself.
async fn ask_bus<A>(bus: &Connection, method: &str, arguments: &A) -> zbus::Result<zbus::Message>
where
    A: serde::Serialize + zbus::DynamicType,
{
    let driver = Some("org.freedesktop.DBus");
    bus.call_method(driver, "/org/freedesktop/DBus", driver, method, arguments)
        .await
}

async fn serve_once(daemon: &'static Daemon) -> zbus::Result<()> {
    let bus = Builder::address(ADDRESS)
        .serve_at(PATH, Rbac(daemon, Origin::Bus))
        .build()
        .await?;
    let changes = MessageStream::for_match_rule(COMINGS_AND_GOINGS, &bus, None).await?;
    let (signals, queued) = channel(QUEUED_SIGNALS);
    lock(&daemon.peers).connect(bus.clone(), signals);
    let take_name = async {
        let names: Vec<String> = ask_bus(&bus, "ListNames", &())
            .await?
            .body()
            .deserialize()?;
        names.iter().for_each(|name| daemon.peer_came(name));
        bus.request_name_with_flags(NAME, RequestNameFlags::DO_NOT_QUEUE)
            .await?;
        // Without systemd there is nobody to tell.
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        emit_all(&bus, queued).await
    };
    tokio::select! {
        biased;
        () = follow(daemon, changes) => Ok(()),
        result = take_name => result,
    }
}

/// Returns when the connection is lost.
async fn follow(daemon: &'static Daemon, mut changes: MessageStream) {
    while let Some(Ok(message)) = poll_fn(|context| Pin::new(&mut changes).poll_next(context)).await
    {
        // Anyone can address a signal to us; only the bus can send one under its own name.
        if message
            .header()
            .sender()
            .is_none_or(|sender| sender != "org.freedesktop.DBus")
        {
            continue;
        }
        match message.body().deserialize::<(&str, &str, &str)>() {
            Ok((name, "", _)) => daemon.peer_came(name),
            Ok((name, _, "")) => daemon.peer_went(name),
            _ => {}
        }
    }
}

async fn emit_all(bus: &Connection, mut queued: Receiver<Signal>) -> zbus::Result<()> {
    let emitter = SignalEmitter::new(bus, PATH)?;
    while let Some(signal) = queued.recv().await {
        match signal {
            Signal::SessionChanged(session) => Rbac::session_changed(&emitter, session).await,
            Signal::PolicyChanged => Rbac::policy_changed(&emitter).await,
            Signal::ApprovalRequested(id, user, role, reason) => {
                Rbac::approval_requested(&emitter, id, &user, &role, &reason).await
            }
            Signal::ApprovalSettled(id, outcome) => {
                Rbac::approval_settled(&emitter, id, outcome).await
            }
        }?;
    }
    Ok(())
}
