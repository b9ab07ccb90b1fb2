//! One connection to the daemon's socket, whose other end is any user's.
//!
//! Bytes that carry descriptors are never read here, nor closed unread: that is for the
//! [drain](super::drain). So every read is preceded by a look.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use rbac_common::bus::direct::{DECLINED, MOST_BYTES};
use rbac_common::bus::{message_length, socket};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionread, read};
use rustix::net::sockopt::set_socket_oobinline;
use rustix::net::{RecvAncillaryBuffer, RecvFlags, ReturnFlags, Shutdown, recvmsg, shutdown};
use tokio::io::Interest;
use zbus::Message;

use super::drain;
use crate::system::{is_unread, watch_for};

/// The most bytes in one read.
const AT_ONCE: usize = 4096;

pub struct Line {
    /// Does not block.
    socket: Arc<OwnedFd>,
    pub uid: u32,
    pub pid: i32,
}

impl AsFd for Line {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Line {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        // From here on, dropping it is safe.
        let mut line = Self {
            socket: socket.into(),
            uid: u32::MAX,
            pid: 0,
        };
        // Otherwise a look passes over an urgent byte, and the read then discards it.
        set_socket_oobinline(&line, true)?;
        let peer = getsockopt(&line, sockopt::PeerCredentials)?;
        (line.uid, line.pid) = (peer.uid(), peer.pid());
        Ok(line)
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
                Some(length) if length > MOST_BYTES => {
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

    /// Sends the caller to the bus.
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

    /// Appends some of what has come, unless a descriptor came with it. 0 is the end.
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

impl Drop for Line {
    fn drop(&mut self) {
        let unread = shutdown(&*self, Shutdown::Both).and_then(|()| ioctl_fionread(&*self));
        let is_empty = match unread.map(|bytes| bytes as usize) {
            Ok(0) => true,
            // A plain call that we declined, of which a flood must not fill the drain.
            Ok(few @ ..=AT_ONCE) => self.take(&mut Vec::new()).is_ok_and(|taken| taken == few),
            _ => false,
        };
        if !is_empty {
            drain::dispose_of(self.socket.clone(), self.uid);
        }
    }
}
