//! The keeper's side of the seal: starting a listener when a call needs one, and ending it.
//!
//! The keeper takes having no children to mean that its job is over. So a separate thread starts
//! the listener, and the main thread waits with `__WNOTHREAD`, which sees only its own children.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use rbac_common::bus::link::Link;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, getpid, kill_process, kill_process_group};

use crate::keeper::protocol::SealOrder;
use crate::process::Process;
use crate::system::seccomp::{Notifications, Reply};

/// How long a killed listener gets to exit. It takes longer only if it is stuck in the kernel.
const EXIT_TIMEOUT: Duration = Duration::from_millis(50);

/// Dropping it ends the listener.
pub struct Seal(Arc<Shared>);

struct Shared {
    order: SealOrder,
    notifications: Notifications,
    listener: Mutex<Option<Listener>>,
}

impl Seal {
    pub fn start(order: SealOrder, notifications: OwnedFd) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            order,
            notifications: Notifications(notifications),
            listener: Mutex::default(),
        });
        let seal = Self(Arc::clone(&shared));
        thread::Builder::new().spawn(move || shared.supervise())?;
        Ok(seal)
    }

    /// Whether the last sealed process is gone.
    pub fn is_unused(&self) -> bool {
        self.0.notifications.has_hung_up()
    }
}

impl Drop for Seal {
    fn drop(&mut self) {
        self.0.replace_listener(None);
    }
}

impl Shared {
    fn replace_listener(&self, new: Option<Listener>) {
        *self.listener.lock().unwrap_or_else(PoisonError::into_inner) = new;
    }

    fn supervise(&self) {
        while !self.notifications.has_hung_up() {
            let _ = poll(&mut [PollFd::new(&self.notifications, PollFlags::IN)], None);
            if self.notifications.has_waiting_call()
                && self.run_listener().is_err()
                && self.notifications.has_waiting_call()
                && let Some(call) = self.notifications.receive()
            {
                self.notifications.reply(call.id, Reply::Error(Errno::IO));
            }
        }
        // The main thread may have found the listener in a sweep, and be waiting for it to exit.
        let _ = kill_process(getpid(), Signal::CHILD);
        // If this thread exited, the listener would become the main thread's child.
        loop {
            thread::park();
        }
    }

    /// Runs a listener until the job is over. Fails if it cannot start, or exits before that.
    fn run_listener(&self) -> io::Result<()> {
        let listener = Listener::start(&self.order, &self.notifications)?;
        let process = listener.process.clone();
        self.replace_listener(Some(listener));
        // poll(2) reports a hang-up even when asked for no event.
        let mut watched = [
            PollFd::new(&self.notifications, PollFlags::empty()),
            PollFd::new(&process, PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut watched, None))?;
        if self.notifications.has_hung_up() {
            return Ok(());
        }
        self.replace_listener(None);
        Err(io::Error::other("the listener has exited"))
    }
}

struct Listener {
    child: Child,
    process: Process,
    /// The listener ends itself when this closes, should the keeper be killed.
    link: Link,
}

impl Listener {
    fn start(order: &SealOrder, notifications: &Notifications) -> io::Result<Self> {
        let (link, listeners_link) = UnixStream::pair()?;
        let child = Command::new("/proc/self/exe")
            .arg0("rbacd")
            .arg("--seal-listener")
            .process_group(0)
            .stdin(OwnedFd::from(listeners_link))
            .stdout(Stdio::null())
            .spawn()?;
        let process = Process::open(child.id().cast_signed())?.ok_or(io::ErrorKind::NotFound)?;
        let link = Link::from(OwnedFd::from(link));
        let listener = Self {
            child,
            process,
            link,
        };
        listener.link.send_with(order, &[notifications.as_fd()])?;
        Ok(listener)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The listener has not been reaped, so its process group's id cannot have been reused.
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        self.process.exits_within(EXIT_TIMEOUT);
        let _ = self.child.try_wait();
    }
}
