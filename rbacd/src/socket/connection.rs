//! One connection to the daemon's socket, whose other end is any user's.
//!
//! A user can attach descriptors to the bytes that they send (`SCM_RIGHTS`), and closing one of
//! those can block. Reading such bytes, or closing the socket with them unread, would close the
//! descriptors on this thread. So we check with `MSG_PEEK` before each read, and leave such a
//! socket to the [closer].

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use rbac_common::bus::direct::{DECLINED, MAX_CALL_BYTES};
use rbac_common::bus::{message_length, socket};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionread, read};
use rustix::net::sockopt::set_socket_oobinline;
use rustix::net::{RecvAncillaryBuffer, RecvFlags, ReturnFlags, Shutdown, recvmsg, shutdown};
use tokio::io::Interest;
use zbus::Message;

use super::closer;
use crate::process::procfs;
use crate::system::{is_unread, watch_for};

/// The most bytes in one read.
const AT_ONCE: usize = 4096;

pub struct Connection {
    /// It has `O_NONBLOCK`.
    socket: Arc<OwnedFd>,
    pub uid: u32,
    pub pid: i32,
    /// When we accepted it, in clock ticks since boot.
    pub arrived: u64,
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Connection {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        // Built first, so that our `Drop` handles the socket if a later step fails.
        let mut socket = Self {
            socket: socket.into(),
            uid: u32::MAX,
            pid: 0,
            arrived: procfs::ticks_since_boot(),
        };
        // Without SO_OOBINLINE, MSG_PEEK skips a byte that was sent with MSG_OOB, and the read then
        // discards it and closes its descriptors.
        set_socket_oobinline(&socket, true)?;
        let peer = getsockopt(&socket, sockopt::PeerCredentials)?;
        (socket.uid, socket.pid) = (peer.uid(), peer.pid());
        Ok(socket)
    }

    /// Whether the caller could still read an answer.
    pub fn is_open(&self) -> bool {
        let mut watched = [PollFd::new(self, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())) == Ok(0)
    }

    pub async fn read_call(&self) -> io::Result<Message> {
        let mut bytes = Vec::new();
        loop {
            let take = || self.take(&mut bytes);
            if self.when_ready(Interest::READABLE, take).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            match message_length(&bytes).map_err(io::Error::other)? {
                Some(length) if length > MAX_CALL_BYTES => {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                Some(length) if length <= bytes.len() => {
                    return Message::from_parts(bytes, &mut Vec::new()).map_err(io::Error::other);
                }
                _ => {}
            }
        }
    }

    pub async fn reply(&self, reply: &Message) -> io::Result<()> {
        let mut fds: Vec<_> = reply.data().fds().iter().map(AsFd::as_fd).collect();
        let mut bytes: &[u8] = reply.data();
        while !bytes.is_empty() {
            let send = || socket::send(self.as_fd(), bytes, &fds);
            let sent = self.when_ready(Interest::WRITABLE, send).await?;
            bytes = bytes.get(sent..).unwrap_or_default();
            fds.clear();
        }
        Ok(())
    }

    /// Returns when the caller has read all that was sent, or has closed their end.
    pub async fn delivered(&self) {
        let mut pause = Duration::from_millis(20);
        while is_unread(self.as_fd()) {
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(5));
        }
    }

    /// Tells the caller to make the call over the bus.
    pub fn decline(&self) {
        // Fails only if they have gone.
        let _ = socket::send(self.as_fd(), DECLINED, &[]);
    }

    async fn when_ready<T>(
        &self,
        interest: Interest,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        match attempt() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let watched = watch_for(self.socket.clone(), interest)?;
                watched.async_io(interest, |_| attempt()).await
            }
            result => result,
        }
    }

    /// Appends the next bytes and says how many, with 0 for end of file. Fails if they carry a
    /// descriptor.
    fn take(&self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        let mut buffer = [0; AT_ONCE];
        let no_room = &mut RecvAncillaryBuffer::default();
        let buffers = &mut [IoSliceMut::new(&mut buffer)];
        let seen = recvmsg(self, buffers, no_room, RecvFlags::PEEK)?;
        if seen.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let seen = buffer.get_mut(..seen.bytes).unwrap_or_default();
        let count = read(self, &mut *seen)?;
        bytes.extend(seen.iter().take(count));
        Ok(count)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let unread = shutdown(&*self, Shutdown::Both).and_then(|()| ioctl_fionread(&*self));
        let is_empty = match unread.map(|bytes| bytes as usize) {
            Ok(0) => true,
            // Usually this is a short call that we declined. Read it here if it carries no
            // descriptor, so that a flood of them does not fill the closer's queue.
            Ok(few @ ..=AT_ONCE) => self.take(&mut Vec::new()).is_ok_and(|taken| taken == few),
            _ => false,
        };
        if !is_empty {
            closer::dispose_of(self.socket.clone(), self.uid);
        }
    }
}
