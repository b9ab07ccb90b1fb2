//! Serving calls on the system bus. Losing the bus loses no state: we connect again.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use futures_core::Stream;
use jiff::Timestamp;
use rbac_common::bus::NAME;
use tokio::sync::mpsc::channel;
use zbus::connection::Builder;
use zbus::fdo::RequestNameFlags;
use zbus::message::{Flags, Type as MessageType};
use zbus::{Connection, DBusError, Message, MessageStream};

use super::dispatch::{Origin, dispatch};
use super::standard;
use crate::audit;
use crate::daemon::Daemon;
use crate::daemon::peers::ask_bus;
use crate::sync::lock;

const ADDRESS: &str = "unix:path=/run/dbus/system_bus_socket";
const NAME_CHANGES: &str = "type='signal',sender='org.freedesktop.DBus',interface='org.freedesktop.DBus',member='NameOwnerChanged'";
const QUEUED_SIGNALS: usize = 8192;

pub async fn serve(daemon: &'static Daemon) {
    let mut pause = Duration::ZERO;
    loop {
        // In a task of its own, so that even a panic leads to a new connection.
        let served = tokio::spawn(serve_one_connection(daemon)).await;
        lock(&daemon.peers).bus = None;
        let names = Vec::from_iter(lock(&daemon.peers).on_bus.keys().cloned());
        names.iter().for_each(|name| forget_peer(daemon, name));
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

async fn serve_one_connection(daemon: &'static Daemon) -> zbus::Result<()> {
    let bus = Builder::address(ADDRESS).build().await?;
    let messages = MessageStream::from(&bus);
    let (signals, mut queued) = channel(QUEUED_SIGNALS);
    lock(&daemon.peers).bus = Some((bus.clone(), signals));
    let take_name_and_send_signals = async {
        ask_bus(&bus, "AddMatch", &NAME_CHANGES).await?;
        let names: Vec<String> = ask_bus(&bus, "ListNames", &())
            .await?
            .body()
            .deserialize()?;
        names
            .iter()
            .for_each(|name| lock(&daemon.peers).add_bus_name(name));
        bus.request_name_with_flags(NAME, RequestNameFlags::DO_NOT_QUEUE)
            .await?;
        // Without systemd there is nobody to tell.
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        while let Some(signal) = queued.recv().await {
            bus.send(&signal.to_message()?).await?;
        }
        Ok(())
    };
    tokio::select! {
        biased;
        () = receive(daemon, &bus, messages) => Ok(()),
        result = take_name_and_send_signals => result,
    }
}

/// Returns when the connection is lost.
async fn receive(daemon: &'static Daemon, bus: &Connection, mut messages: MessageStream) {
    while let Some(Ok(message)) =
        poll_fn(|context| Pin::new(&mut messages).poll_next(context)).await
    {
        match message.message_type() {
            MessageType::MethodCall => drop(tokio::spawn(answer(daemon, bus.clone(), message))),
            MessageType::Signal => follow_names(daemon, &message),
            _ => {}
        }
    }
}

async fn answer(daemon: &'static Daemon, bus: Connection, call: Message) {
    let reply = match standard::reply(&call) {
        Some(reply) => reply,
        None => (dispatch(daemon, Origin::Bus, &call).await)
            .unwrap_or_else(|error| error.create_reply(&call.header())),
    };
    match reply {
        Ok(_)
            if call
                .primary_header()
                .flags()
                .contains(Flags::NO_REPLY_EXPECTED) => {}
        // `receive` notices a lost connection.
        Ok(reply) => drop(bus.send(&reply).await),
        Err(error) => audit::fault(format!("cannot build a reply: {error}")),
    }
    // Closing a descriptor that came with the call can block for as long as its sender likes.
    if !call.data().fds().is_empty() {
        tokio::task::spawn_blocking(|| drop(call));
    }
}

fn follow_names(daemon: &Daemon, signal: &Message) {
    // Anyone can address a signal to us, but only the bus can send one under its own name.
    if signal
        .header()
        .sender()
        .is_some_and(|sender| sender == "org.freedesktop.DBus")
    {
        match signal.body().deserialize::<(&str, &str, &str)>() {
            Ok((name, "", _)) => lock(&daemon.peers).add_bus_name(name),
            Ok((name, _, "")) => forget_peer(daemon, name),
            _ => {}
        }
    }
}

/// A connection has closed, and its pending request ends with it.
fn forget_peer(daemon: &Daemon, name: &str) {
    let peer = lock(&daemon.peers).remove_bus_name(name);
    if let Some(peer) = peer.filter(|peer| peer.caller.is_some()) {
        daemon.state().withdraw(peer.id, Timestamp::now());
        daemon.changed.notify_waiters();
    }
}
