//! D-Bus messages on a Unix socket, with blocking I/O that keeps to a deadline.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};
use zbus::message::{Message, PrimaryHeader};

use super::socket;

const FIXED_HEADER: usize = 16;

/// The length of the message that `bytes` begin, once there are enough of them to tell.
pub fn message_length(bytes: &[u8]) -> zbus::Result<Option<usize>> {
    if bytes.len() < FIXED_HEADER {
        return Ok(None);
    }
    PrimaryHeader::parse_with_len(bytes).map(|(_, length)| Some(length))
}

#[derive(Clone, Copy)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    /// Fails once it has passed.
    pub fn time_left(self) -> io::Result<Option<Duration>> {
        let left = |deadline: Instant| deadline.checked_duration_since(Instant::now());
        self.0
            .map(|deadline| left(deadline).ok_or_else(|| io::ErrorKind::TimedOut.into()))
            .transpose()
    }
}

pub struct Stream {
    socket: OwnedFd,
    pub received: Vec<u8>,
    received_fds: Vec<OwnedFd>,
}

impl Stream {
    /// Fails with `WouldBlock` if the listener's backlog is full.
    pub fn connect(path: &str) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        connect(&socket, &SocketAddrUnix::new(path)?)?;
        Ok(Self {
            socket,
            received: Vec::new(),
            received_fds: Vec::new(),
        })
    }

    pub fn send(&self, mut bytes: &[u8], deadline: Deadline) -> io::Result<()> {
        while !bytes.is_empty() {
            match socket::send(self.socket.as_fd(), bytes, &[]) {
                Ok(sent) => bytes = bytes.get(sent..).unwrap_or_default(),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.wait(PollFlags::OUT, deadline)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Adds at least one byte to those received.
    pub fn receive(&mut self, deadline: Deadline) -> io::Result<()> {
        let mut buffer = [0; 2048];
        loop {
            self.wait(PollFlags::IN, deadline)?;
            match socket::receive(self.socket.as_fd(), &mut buffer, &mut self.received_fds) {
                Ok(0) => {
                    let kind = io::ErrorKind::UnexpectedEof;
                    return Err(io::Error::new(kind, "it closed the connection"));
                }
                Ok(count) => {
                    self.received.extend(buffer.iter().take(count));
                    return Ok(());
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub fn next_message(&mut self, deadline: Deadline) -> io::Result<Message> {
        loop {
            match message_length(&self.received).map_err(io::Error::other)? {
                Some(length) if length <= self.received.len() => {
                    let bytes = self.received.drain(..length).collect();
                    let message = Message::from_parts(bytes, &mut self.received_fds);
                    return message.map_err(io::Error::other);
                }
                _ => self.receive(deadline)?,
            }
        }
    }

    /// Waits for `event`, a signal or the deadline; the next wait reports a missed deadline.
    fn wait(&self, event: PollFlags, deadline: Deadline) -> io::Result<()> {
        let timeout = deadline.time_left()?;
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        match poll(&mut [PollFd::new(&self.socket, event)], timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}
