//! The private sockets that some calls return, and what is said on them.
//!
//! A link leads straight to a process of the daemon's, so it carries on when the daemon or the
//! bus restarts, and neither passwords nor a user's descriptors cross the bus. A frame is a
//! little-endian 32-bit length and that many bytes of JSON.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::socket;

/// The longest frame that a user's program may send.
pub const SMALL: usize = 8 << 10;
/// The longest frame that the daemon sends.
pub const LARGE: usize = 8 << 20;

/// From the caller to the keeper of a role process.
#[derive(Debug, Serialize, Deserialize, PartialEq, Eq)]
pub enum ToKeeper {
    /// Comes with stdin, stdout, stderr and, if there is one, the controlling terminal.
    /// Out of the `foreground`, the command stops when it first needs that terminal.
    Start { foreground: bool },
    /// Give the command its terminal and let it go on.
    Foreground,
    /// Pass this signal on. A SIGHUP that comes with the pty's master means that the caller's
    /// terminal has hung up. The descriptor keeps the pty open until the keeper has signalled its
    /// foreground process group.
    Signal(i32),
}

/// From the caller to the keeper, before [`ToKeeper::Start`]. It comes with the next
/// [`MoreDescriptors::AT_ONCE`] of the descriptors that the job's options list, or with the rest.
#[derive(Debug, Serialize, Deserialize)]
pub struct MoreDescriptors;

impl MoreDescriptors {
    pub const AT_ONCE: usize = 4;
}

/// From the keeper of a role process to the caller.
#[derive(Debug, Serialize, Deserialize, PartialEq, Eq)]
pub enum FromKeeper {
    /// The command never ran; `status` is 125, 126 or 127.
    Failed { status: u8, message: String },
    /// The command was stopped, for want of its terminal or as by Ctrl-Z.
    Stopped { wants_terminal: bool },
    /// The command is over. `status` is 128+N for signal N; `ended` says that rbacd ended it.
    Exited { status: u8, ended: bool },
}

/// From the authenticator to the user. A prompt is answered with [`Link::send_secret`].
#[derive(Debug, Serialize, Deserialize, PartialEq, Eq)]
pub enum FromAuthenticator {
    Prompt { text: String, echo: bool },
    Notice { text: String },
}

/// The bytes of the frame that carries `message`.
pub fn frame(message: &impl Serialize) -> io::Result<Vec<u8>> {
    framed(&serde_json::to_vec(message)?)
}

fn framed(body: &[u8]) -> io::Result<Vec<u8>> {
    let length = u32::try_from(body.len()).map_err(io::Error::other)?;
    Ok([&length.to_le_bytes(), body].concat())
}

/// One end of a link. Reading and writing block.
#[derive(Debug)]
pub struct Link(OwnedFd);

impl From<OwnedFd> for Link {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Link {
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_with(message, &[])
    }

    pub fn send_with(&self, message: &impl Serialize, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.write(&frame(message)?, fds)
    }

    /// Sends bytes as they are, leaving no copy in memory.
    pub fn send_secret(&self, secret: &[u8]) -> io::Result<()> {
        self.write(&Zeroizing::new(framed(secret)?), &[])
    }

    /// The next message, of at most `most` bytes. A closed link is an error.
    pub fn receive<T: DeserializeOwned>(&self, most: usize) -> io::Result<T> {
        self.receive_with(most).map(|(message, _)| message)
    }

    pub fn receive_with<T: DeserializeOwned>(&self, most: usize) -> io::Result<(T, Vec<OwnedFd>)> {
        let mut fds = Vec::new();
        let mut body = self.room_for_frame(most, &mut fds)?;
        self.fill(&mut body, &mut fds)?;
        Ok((serde_json::from_slice(&body)?, fds))
    }

    pub fn receive_secret(&self) -> io::Result<Zeroizing<Vec<u8>>> {
        let mut fds = Vec::new();
        let mut secret = Zeroizing::new(self.room_for_frame(SMALL, &mut fds)?);
        self.fill(&mut secret, &mut fds)?;
        Ok(secret)
    }

    fn room_for_frame(&self, most: usize, fds: &mut Vec<OwnedFd>) -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        self.fill(&mut length, fds)?;
        match usize::try_from(u32::from_le_bytes(length)) {
            Ok(length) if length <= most => Ok(vec![0; length]),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "frame too long")),
        }
    }

    fn fill(&self, mut buffer: &mut [u8], fds: &mut Vec<OwnedFd>) -> io::Result<()> {
        while !buffer.is_empty() {
            match socket::receive(self.as_fd(), buffer, fds)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => buffer = buffer.get_mut(count..).unwrap_or_default(),
            }
            if fds.len() > 4 {
                return Err(io::Error::other("too many descriptors in one frame"));
            }
        }
        Ok(())
    }

    fn write(&self, mut bytes: &[u8], mut fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        while !bytes.is_empty() {
            let sent = socket::send(self.as_fd(), bytes, fds)?;
            bytes = bytes.get(sent..).unwrap_or_default();
            fds = &[];
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::net::UnixStream;

    fn pair() -> (Link, Link) {
        let (a, b) = UnixStream::pair().unwrap();
        (Link(a.into()), Link(b.into()))
    }

    #[test]
    fn frames_keep_their_order_and_descriptors() {
        let (a, b) = pair();
        a.send_with(&ToKeeper::Foreground, &[a.as_fd(), b.as_fd()])
            .unwrap();
        a.send_secret(b"\xff\0").unwrap();
        let (message, fds) = b.receive_with::<ToKeeper>(SMALL).unwrap();
        assert_eq!((message, fds.len()), (ToKeeper::Foreground, 2));
        assert_eq!(*b.receive_secret().unwrap(), b"\xff\0");
    }

    #[test]
    fn an_oversized_frame_is_refused_before_it_is_read() {
        let (a, b) = pair();
        a.write(&u32::MAX.to_le_bytes(), &[]).unwrap();
        let error = b.receive::<ToKeeper>(SMALL).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}
