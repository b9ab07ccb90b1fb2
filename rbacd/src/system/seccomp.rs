//! Seccomp filters and their notifications. See seccomp(2) and seccomp_unotify(2).

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use libc::{
    Ioctl, c_ulong, seccomp_data, seccomp_notif, seccomp_notif_addfd, seccomp_notif_resp,
    sock_filter, sock_fprog,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

/// `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`, which libc lacks.
const SYNC_WAKE_UP: c_ulong = 1;

/// Installs a filter without `no_new_privs`, which takes `CAP_SYS_ADMIN`.
pub fn install(program: &[sock_filter]) -> io::Result<()> {
    install_with(program, 0).map(drop)
}

/// Installs a filter that may notify. Fails with `EBUSY` if an outer filter has a listener.
pub fn install_with_listener(program: &[sock_filter]) -> io::Result<Notifications> {
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
    // Since Linux 5.19, a signal handler need not interrupt a call that we have begun to carry out.
    let killable = libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    let fd = match install_with(program, flags | killable) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => install_with(program, flags),
        result => result,
    }?;
    // SAFETY: the kernel has just opened this descriptor for us.
    Ok(Notifications(unsafe { OwnedFd::from_raw_fd(fd) }))
}

fn install_with(program: &[sock_filter], flags: c_ulong) -> io::Result<RawFd> {
    let program = sock_fprog {
        len: u16::try_from(program.len()).map_err(io::Error::other)?,
        filter: program.as_ptr().cast_mut(),
    };
    let operation = libc::SECCOMP_SET_MODE_FILTER;
    // SAFETY: `program` describes a live slice, which the kernel only reads.
    let result = unsafe { libc::syscall(libc::SYS_seccomp, operation, flags, &raw const program) };
    RawFd::try_from(nix::errno::Errno::result(result)?).map_err(io::Error::other)
}

/// How a call that is waiting for us ends.
pub enum Reply {
    /// The kernel carries the call out itself, and reads its pointer arguments afresh.
    Continue,
    /// The call returns 0.
    Success,
    Error(Errno),
    /// The call returns a new descriptor for this open file.
    File {
        file: OwnedFd,
        close_on_exec: bool,
    },
}

/// The descriptor through which a filter reports the calls that it holds up.
pub struct Notifications(pub OwnedFd);

impl AsFd for Notifications {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Notifications {
    /// Whether a call waits to be received.
    pub fn has_waiting_call(&self) -> bool {
        self.events().contains(PollFlags::IN)
    }

    /// Whether the last process under the filter is gone.
    pub fn has_hung_up(&self) -> bool {
        self.events().contains(PollFlags::HUP)
    }

    fn events(&self) -> PollFlags {
        let mut watched = [PollFd::new(self, PollFlags::IN)];
        let polled = poll(&mut watched, Some(&Timespec::default()));
        let [watched] = watched;
        polled.map_or(PollFlags::empty(), |_| watched.revents())
    }

    /// Has the caller and us take turns on one processor, which is much faster than waking
    /// another. Linux before 6.6 cannot, and works without it.
    pub fn prefer_one_processor(&self) {
        let request = libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS;
        // SAFETY: this request takes its flags by value.
        unsafe { libc::ioctl(self.0.as_raw_fd(), request, SYNC_WAKE_UP) };
    }

    /// Waits for the next call. There is none if a signal interrupted it before we could look.
    pub fn receive(&self) -> Option<seccomp_notif> {
        let data = seccomp_data {
            nr: 0,
            arch: 0,
            instruction_pointer: 0,
            args: [0; 6],
        };
        let mut call = seccomp_notif {
            id: 0,
            pid: 0,
            flags: 0,
            data,
        };
        // SAFETY: this request fills in a zeroed `seccomp_notif`.
        unsafe { self.ioctl(libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) }.ok()?;
        Some(call)
    }

    /// Succeeds if the call is still waiting. Then whatever was read by its thread's id up to now
    /// was read from that thread, and while it was in this call.
    pub fn check_waiting(&self, mut id: u64) -> Result<(), Errno> {
        // SAFETY: this request reads one `u64`.
        unsafe { self.ioctl(libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id) }
    }

    /// Ends the call. If its thread has been killed meanwhile, nothing happens.
    pub fn reply(&self, id: u64, reply: Reply) {
        let (error, flags) = match reply {
            Reply::Continue => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            Reply::Success => (0, 0),
            Reply::Error(errno) => (-errno.raw_os_error(), 0),
            Reply::File {
                file,
                close_on_exec,
            } => match self.add_file(id, file, close_on_exec) {
                Ok(number) => return self.send(id, number.into(), 0, 0),
                Err(errno) => (-errno.raw_os_error(), 0),
            },
        };
        self.send(id, 0, error, flags);
    }

    fn send(&self, id: u64, val: i64, error: i32, flags: u32) {
        let mut response = seccomp_notif_resp {
            id,
            val,
            error,
            flags,
        };
        // SAFETY: this request reads a `seccomp_notif_resp`.
        let _ = unsafe { self.ioctl(libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) };
    }

    /// Our copy is closed before the caller goes on. A file that we still had open for writing
    /// could not be executed (`ETXTBSY`).
    fn add_file(&self, id: u64, file: OwnedFd, close_on_exec: bool) -> Result<i32, Errno> {
        let addition = seccomp_notif_addfd {
            id,
            flags: 0,
            srcfd: file.as_raw_fd().cast_unsigned(),
            newfd: 0,
            newfd_flags: if close_on_exec {
                libc::O_CLOEXEC as u32
            } else {
                0
            },
        };
        let request = libc::SECCOMP_IOCTL_NOTIF_ADDFD;
        // SAFETY: this request reads a `seccomp_notif_addfd`.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), request, &raw const addition) })
    }

    /// # Safety
    ///
    /// `T` must be the type that `request` reads or writes.
    unsafe fn ioctl<T>(&self, request: Ioctl, argument: &mut T) -> Result<(), Errno> {
        let argument = std::ptr::from_mut(argument);
        // SAFETY: `argument` is live, and the caller vouches for its type.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), request, argument) }).map(drop)
    }
}

fn checked(result: i32) -> Result<i32, Errno> {
    nix::errno::Errno::result(result).map_err(|errno| Errno::from_raw_os_error(errno as i32))
}
