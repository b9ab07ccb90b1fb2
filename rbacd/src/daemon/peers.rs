//! The connections that calls can come from: those on the bus, and those on our own socket.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use rbac_common::calls::signals::Signal;
use tokio::sync::mpsc::Sender;

use super::caller::Caller;
use crate::process::procfs;
use crate::socket::Connection;
use crate::state::ConnectionId;

/// One connection to the bus, whether or not it has called us.
#[derive(Clone, Copy)]
pub struct Peer {
    pub id: ConnectionId,
    /// When we learnt of it, in clock ticks since boot.
    pub arrived: u64,
    /// Who has it, once they have made a call.
    pub caller: Option<Caller>,
}

#[derive(Default)]
pub struct Peers {
    /// Our own connection to the bus, and the queue of signals to send on it.
    pub bus: Option<(zbus::Connection, Sender<Signal>)>,
    /// By unique name, such as `:1.42`.
    pub on_bus: HashMap<String, Peer>,
    bus_ids: HashSet<ConnectionId>,
    on_socket: HashMap<ConnectionId, Weak<Connection>>,
    last_id: u64,
}

impl Peers {
    fn next_id(&mut self) -> ConnectionId {
        self.last_id += 1;
        ConnectionId(self.last_id)
    }

    /// A well-known name is no connection, and is ignored.
    pub fn add_bus_name(&mut self, name: &str) {
        if name.starts_with(':') && !self.on_bus.contains_key(name) {
            let (id, arrived, caller) = (self.next_id(), procfs::ticks_since_boot(), None);
            self.bus_ids.insert(id);
            self.on_bus.insert(
                name.to_owned(),
                Peer {
                    id,
                    arrived,
                    caller,
                },
            );
        }
    }

    pub fn remove_bus_name(&mut self, name: &str) -> Option<Peer> {
        let peer = self.on_bus.remove(name)?;
        self.bus_ids.remove(&peer.id);
        Some(peer)
    }

    pub fn add_socket(&mut self, socket: &Arc<Connection>) -> ConnectionId {
        let id = self.next_id();
        self.on_socket.retain(|_, socket| socket.strong_count() > 0);
        self.on_socket.insert(id, Arc::downgrade(socket));
        id
    }

    pub fn is_connected(&self, id: ConnectionId) -> bool {
        let socket = self.on_socket.get(&id).and_then(Weak::upgrade);
        socket.is_some_and(|socket| socket.is_open()) || self.bus_ids.contains(&id)
    }

    /// A signal is only a hint to ask again, so one that cannot be sent is dropped.
    pub fn emit(&self, signal: impl Into<Signal>) {
        if let Some((_, signals)) = &self.bus {
            let _ = signals.try_send(signal.into());
        }
    }
}

/// Calls a method of the bus daemon itself.
pub async fn ask_bus<A>(
    bus: &zbus::Connection,
    method: &str,
    arguments: &A,
) -> zbus::Result<zbus::Message>
where
    A: serde::Serialize + zbus::DynamicType,
{
    let driver = Some("org.freedesktop.DBus");
    bus.call_method(driver, "/org/freedesktop/DBus", driver, method, arguments)
        .await
}
