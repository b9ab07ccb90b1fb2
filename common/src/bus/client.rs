//! A blocking client for calls to rbacd: on its [own socket](direct) where that will do, and
//! otherwise over the system bus.
//!
//! zbus builds and parses the messages; the sockets are ours. That leaves no runtime, thread or
//! signal handler in a login program, and lets one deadline cover connect, handshake and call.
//! The addresses are fixed, since su and sudo run on their caller's environment.

use std::io::{self, ErrorKind};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zbus::message::{Builder, Message, Type as MessageType};
use zbus::wire::{DynamicType, Type};

use super::stream::{Deadline, Stream};
use super::{Arguments, Call, Error, Kind, NAME, PATH, direct};

const SYSTEM_BUS: &str = "/run/dbus/system_bus_socket";
/// The D-Bus handshake. An empty `DATA` makes the bus take our uid from `SO_PEERCRED`.
const GREETING: &[u8] = b"\0AUTH EXTERNAL\r\nDATA\r\nNEGOTIATE_UNIX_FD\r\nBEGIN\r\n";
const AGREED: &[u8] = b"AGREE_UNIX_FD\r\n";
const TOO_LATE: &str = "rbacd did not answer in time; see `systemctl status rbacd`";
const STOPPED: &str = "rbacd stopped before it answered; try again";

/// Its calls over the bus share one connection, made for the first of them.
pub struct Client {
    deadline: Deadline,
    bus: Option<Stream>,
}

impl Client {
    /// All calls together must finish within `timeout`, until [`Client::set_timeout`].
    pub fn new(timeout: Duration) -> Self {
        Self {
            deadline: Deadline::after(Some(timeout)),
            bus: None,
        }
    }

    /// Sets a new deadline for the calls from now on, or none.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.deadline = Deadline::after(timeout);
    }

    #[deprecated(note = "renamed to `set_timeout`")]
    pub fn set_patience(&mut self, timeout: Option<Duration>) {
        self.set_timeout(timeout);
    }

    /// Makes one of the [calls](crate::calls). Arguments cannot be descriptors; results can.
    pub fn send<C: Call>(&mut self, call: &C) -> Result<C::Reply, Error> {
        let call = call.encode(method_call(C::METHOD)).map_err(malformed)?;
        let reply = self.exchange(&call, C::ON_SOCKET)?;
        C::Reply::decode(&reply.body()).map_err(malformed)
    }

    /// Like [`Client::send`], for a method given by its name and a tuple of arguments.
    pub fn call<A, R>(&mut self, method: &str, arguments: &A) -> Result<R, Error>
    where
        A: Serialize + DynamicType,
        R: DeserializeOwned + Type,
    {
        let call = method_call(method).build(arguments).map_err(malformed)?;
        let reply = self.exchange(&call, direct::METHODS.contains(&method))?;
        reply.body().deserialize().map_err(malformed)
    }

    fn exchange(&mut self, call: &Message, on_socket: bool) -> Result<Message, Error> {
        let mut reply = None;
        // A request that `Prepare` opened belongs to the bus connection, so later calls stay on it.
        if on_socket && self.bus.is_none() && call.data().len() <= direct::MAX_CALL_BYTES {
            reply = ask_directly(call, self.deadline).map_err(|error| match error.kind() {
                ErrorKind::TimedOut => Error::fault(TOO_LATE),
                ErrorKind::UnexpectedEof => Error::fault(STOPPED),
                _ => Error::fault(format!("cannot read rbacd's answer: {error}")),
            })?;
        }
        let reply = match reply {
            Some(reply) => reply,
            None => self.ask_over_bus(call).map_err(|error| match error.kind() {
                ErrorKind::TimedOut => Error::fault(TOO_LATE),
                _ => Error::fault(format!(
                    "cannot reach rbacd over the system bus: {error}; see `systemctl status dbus`"
                )),
            })?,
        };
        match reply.message_type() {
            MessageType::Error => Err(error_in(&reply)),
            _ => Ok(reply),
        }
    }

    fn ask_over_bus(&mut self, call: &Message) -> io::Result<Message> {
        let bus = match &mut self.bus {
            Some(bus) => {
                bus.send(call.data(), self.deadline)?;
                bus
            }
            none => none.insert(join_bus(call, self.deadline)?),
        };
        let serial = call.primary_header().serial_num();
        loop {
            // The bus delivers a reply only from the service that we called, or an error of its own.
            let message = bus.next_message(self.deadline)?;
            let answers_call = message.header().reply_serial() == Some(serial);
            match message.message_type() {
                MessageType::MethodReturn if answers_call => return Ok(message),
                MessageType::Error => return Ok(message),
                _ => {}
            }
        }
    }
}

fn method_call(method: &str) -> Builder<'_> {
    Message::method_call(PATH, method)
        .destination(NAME)
        .interface(NAME)
}

/// `None` if the daemon has certainly not acted on the call, so that it may be made again.
fn ask_directly(call: &Message, deadline: Deadline) -> io::Result<Option<Message>> {
    let Ok(mut daemon) = Stream::connect(direct::SOCKET) else {
        return Ok(None);
    };
    if daemon.send(call.data(), deadline).is_err() {
        return Ok(None);
    }
    match daemon.receive(deadline) {
        // ECONNRESET means that the daemon closed the socket without reading the call.
        Err(error) if error.kind() == ErrorKind::ConnectionReset => Ok(None),
        Err(error) => Err(error),
        Ok(()) if daemon.received == direct::DECLINED => Ok(None),
        Ok(()) => daemon.next_message(deadline).map(Some),
    }
}

/// Sends the handshake, `Hello` and the first call in one write.
fn join_bus(call: &Message, deadline: Deadline) -> io::Result<Stream> {
    let hello = Message::method_call("/org/freedesktop/DBus", "Hello")
        .destination("org.freedesktop.DBus")
        .interface("org.freedesktop.DBus")
        .build(&())
        .map_err(io::Error::other)?;
    let mut bus = loop {
        match Stream::connect(SYSTEM_BUS) {
            // The bus's listen backlog is full. poll(2) cannot wait for room in it, so we retry.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let kind = ErrorKind::ResourceBusy;
                let busy = |_| io::Error::new(kind, "it takes no new connection");
                deadline.time_left().map_err(busy)?;
                std::thread::sleep(Duration::from_millis(5));
            }
            result => break result?,
        }
    };
    bus.send(&[GREETING, hello.data(), call.data()].concat(), deadline)?;
    loop {
        bus.receive(deadline)?;
        let end_of = |line: &[u8]| {
            let start = bus.received.windows(line.len()).position(|w| w == line);
            start.map(|start| start + line.len())
        };
        if let Some(end) = end_of(AGREED) {
            bus.received.drain(..end);
            return Ok(bus);
        }
        if end_of(b"REJECTED").or(end_of(b"ERROR")).is_some() {
            return Err(io::Error::other("it rejected the connection"));
        }
    }
}

fn error_in(reply: &Message) -> Error {
    let header = reply.header();
    let name = header.error_name().map_or("", |name| name.as_str());
    let detail: String = reply.body().deserialize().unwrap_or_default();
    if let Some(kind) = Kind::named(name) {
        return Error::new(kind, detail);
    }
    Error::fault(match name.strip_prefix("org.freedesktop.DBus.Error.") {
        Some("NoReply") => STOPPED.to_owned(),
        Some("LimitsExceeded") => format!("the system bus is at one of its limits: {detail}"),
        Some("UnknownMethod" | "InvalidArgs") => {
            format!("rbacd is of another version ({detail}); run `systemctl restart rbacd`")
        }
        _ => format!("rbacd is not running ({detail}); run `systemctl enable --now rbacd`"),
    })
}

fn malformed(error: zbus::Error) -> Error {
    Error::fault(format!("malformed D-Bus message: {error}"))
}
