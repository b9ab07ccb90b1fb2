//! A blocking client for calls to rbacd.
//!
//! zbus builds and parses the messages; the socket is ours. That leaves no runtime, thread or
//! signal handler in a login program, lets one deadline cover connect, handshake and call, and
//! sends all three in one write. The address is fixed, since su and sudo run on their caller's
//! environment.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zbus::message::{Message, PrimaryHeader, Type as MessageType};
use zbus::wire::{DynamicType, Type};

use super::{Error, Kind, NAME, PATH, socket};

const SYSTEM_BUS: &str = "/run/dbus/system_bus_socket";
/// The empty `DATA` has the bus use the credentials that the kernel attests.
const GREETING: &[u8] = b"\0AUTH EXTERNAL\r\nDATA\r\nNEGOTIATE_UNIX_FD\r\nBEGIN\r\n";
const AGREED: &[u8] = b"AGREE_UNIX_FD\r\n";
const FIXED_HEADER: usize = 16;

/// One connection to the system bus.
pub struct Client {
    socket: OwnedFd,
    deadline: Option<Instant>,
    unsent: Vec<u8>,
    greeted: bool,
    received: Vec<u8>,
    received_fds: Vec<OwnedFd>,
}

impl Client {
    /// Connects. `patience` covers this and every call until [`Client::set_patience`].
    pub fn connect(patience: Duration) -> Result<Self, Error> {
        let hello = Message::method_call("/org/freedesktop/DBus", "Hello")
            .destination("org.freedesktop.DBus")
            .interface("org.freedesktop.DBus")
            .build(&())
            .map_err(malformed)?;
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
        let client = Self {
            socket: socket.map_err(|errno| no_bus(errno.into()))?,
            deadline: Instant::now().checked_add(patience),
            unsent: [GREETING, hello.data()].concat(),
            greeted: false,
            received: Vec::new(),
            received_fds: Vec::new(),
        };
        client.reach_bus().map_err(no_bus)?;
        Ok(client)
    }

    /// Sets a new deadline, or none.
    pub fn set_patience(&mut self, patience: Option<Duration>) {
        self.deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
    }

    /// Calls one of the daemon's methods. Arguments cannot be descriptors; results can.
    pub fn call<A, R>(&mut self, method: &str, arguments: &A) -> Result<R, Error>
    where
        A: Serialize + DynamicType,
        R: DeserializeOwned + Type,
    {
        let call = Message::method_call(PATH, method)
            .destination(NAME)
            .interface(NAME)
            .build(arguments)
            .map_err(malformed)?;
        let reply = self.exchange(&call).map_err(|error| match error.kind() {
            io::ErrorKind::TimedOut => {
                Error::fault("rbacd did not answer in time; see `systemctl status rbacd`")
            }
            _ => no_bus(error),
        })?;
        if reply.message_type() == MessageType::Error {
            return Err(error_in(&reply));
        }
        reply.body().deserialize().map_err(malformed)
    }

    fn reach_bus(&self) -> io::Result<()> {
        let address = SocketAddrUnix::new(SYSTEM_BUS)?;
        loop {
            match connect(&self.socket, &address) {
                // The bus's backlog is full, and a Unix socket has no event for that changing.
                Err(Errno::AGAIN | Errno::INTR) => {
                    self.time_left()?;
                    std::thread::sleep(Duration::from_millis(5));
                }
                result => return Ok(result?),
            }
        }
    }

    fn exchange(&mut self, call: &Message) -> io::Result<Message> {
        let mut bytes = std::mem::take(&mut self.unsent);
        bytes.extend_from_slice(call.data());
        self.send(&bytes)?;
        while !self.greeted {
            self.receive()?;
            self.take_greeting()?;
        }
        let serial = call.primary_header().serial_num();
        loop {
            match self.take_message().map_err(io::Error::other)? {
                // The bus lets through only the reply of whom we called, or its own errors.
                Some(message) if is_reply(&message) => {
                    let answers_call = message.header().reply_serial() == Some(serial);
                    if answers_call || message.message_type() == MessageType::Error {
                        return Ok(message);
                    }
                }
                Some(_) => {}
                None => self.receive()?,
            }
        }
    }

    fn take_greeting(&mut self) -> io::Result<()> {
        let ends_with = |line: &[u8]| {
            let start = self.received.windows(line.len()).position(|w| w == line);
            start.map(|start| start + line.len())
        };
        if let Some(end) = ends_with(AGREED) {
            self.received.drain(..end);
            self.greeted = true;
        } else if ends_with(b"REJECTED").or(ends_with(b"ERROR")).is_some() {
            return Err(io::Error::other("it rejected the connection"));
        }
        Ok(())
    }

    fn take_message(&mut self) -> zbus::Result<Option<Message>> {
        if self.received.len() < FIXED_HEADER {
            return Ok(None);
        }
        let (_, length) = PrimaryHeader::parse_with_len(&self.received)?;
        if self.received.len() < length {
            return Ok(None);
        }
        let bytes = self.received.drain(..length).collect();
        Message::from_parts(bytes, &mut self.received_fds).map(Some)
    }

    fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match socket::send(self.socket.as_fd(), bytes, &[]) {
                Ok(sent) => bytes = bytes.get(sent..).unwrap_or_default(),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.wait(PollFlags::OUT)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> io::Result<()> {
        self.wait(PollFlags::IN)?;
        let mut buffer = [0; 8192];
        match socket::receive(self.socket.as_fd(), &mut buffer, &mut self.received_fds) {
            Ok(0) => return Err(io::Error::other("it closed the connection")),
            Ok(count) => self.received.extend(buffer.iter().take(count)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Waits for `event`, a signal or the deadline; the next wait reports a missed deadline.
    fn wait(&self, event: PollFlags) -> io::Result<()> {
        let timeout = self.time_left()?.and_then(|t| Timespec::try_from(t).ok());
        match poll(&mut [PollFd::new(&self.socket, event)], timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = |deadline: Instant| deadline.checked_duration_since(Instant::now());
        self.deadline
            .map(|deadline| left(deadline).ok_or_else(|| io::ErrorKind::TimedOut.into()))
            .transpose()
    }
}

fn is_reply(message: &Message) -> bool {
    matches!(
        message.message_type(),
        MessageType::MethodReturn | MessageType::Error
    )
}

fn error_in(reply: &Message) -> Error {
    let header = reply.header();
    let name = header.error_name().map_or("", |name| name.as_str());
    let detail: String = reply.body().deserialize().unwrap_or_default();
    if let Some(kind) = Kind::named(name) {
        return Error::new(kind, detail);
    }
    Error::fault(match name.strip_prefix("org.freedesktop.DBus.Error.") {
        Some("NoReply") => "rbacd stopped before it answered; try again".to_owned(),
        Some("LimitsExceeded") => format!("the system bus is at one of its limits: {detail}"),
        Some("UnknownMethod" | "InvalidArgs") => {
            format!("rbacd is of another version ({detail}); run `systemctl restart rbacd`")
        }
        _ => format!("rbacd is not running ({detail}); run `systemctl enable --now rbacd`"),
    })
}

fn no_bus(error: io::Error) -> Error {
    Error::fault(format!(
        "cannot reach rbacd over the system bus: {error}; see `systemctl status dbus`"
    ))
}

fn malformed(error: zbus::Error) -> Error {
    Error::fault(format!("malformed D-Bus message: {error}"))
}
