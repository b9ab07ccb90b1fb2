//! The listener: a child of the keeper that answers the calls which the filter holds up.
//!
//! One worker thread answers one call after another. If a call takes long, as on a hung file
//! system, a watchdog thread leaves that worker to it and starts another.

use std::io;
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use libc::seccomp_notif;
use nix::sys::signal::SigSet;
use rbac_common::bus::link::{LARGE, Link};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_current_process_group};

use super::caller::{Caller, OwnContext, Thread};
use super::refusal::{Failure, Reports};
use super::{calls, decision};
use crate::keeper::protocol::SealOrder;
use crate::system::seccomp::{Notifications, Reply};

/// A worker is replaced once it has been in one call for between one and two of these.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);
/// Further calls wait while this many are stuck.
const MAX_WORKERS: usize = 1024;
const IDLE: u64 = 0;

struct Listener<'a> {
    order: &'a SealOrder,
    ours: &'a OwnContext,
    notifications: &'a Notifications,
    reports: Reports,
    /// The id of the call that the newest worker is in, or [`IDLE`].
    current_call: AtomicU64,
    watchdog: thread::Thread,
}

/// `rbacd --seal-listener`: stdin leads to the keeper. Runs until the keeper kills it or is gone.
pub fn main() -> io::Result<()> {
    SigSet::all().thread_block()?;
    // `ps` would call us `exe`.
    rustix::thread::set_name(c"rbacd-seal")?;
    leave_jobs_audit_session();
    let ours = OwnContext::read()?;
    let keeper = Link::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (order, mut descriptors) = keeper.receive_with::<SealOrder>(LARGE)?;
    let notifications = Notifications(descriptors.pop().ok_or(io::ErrorKind::InvalidData)?);
    notifications.prefer_one_processor();
    thread::Builder::new().spawn(move || keep_one_worker_free(&order, &ours, &notifications))?;
    // The keeper sends nothing more, so this returns only once it is gone.
    let _ = keeper.receive::<()>(0);
    Ok(kill_current_process_group(Signal::KILL)?)
}

fn keep_one_worker_free(order: &SealOrder, ours: &OwnContext, notifications: &Notifications) {
    let listener = Listener {
        order,
        ours,
        notifications,
        reports: Reports::default(),
        current_call: AtomicU64::new(IDLE),
        watchdog: thread::current(),
    };
    thread::scope(|scope| {
        let mut workers: Vec<thread::ScopedJoinHandle<'_, ()>> = Vec::new();
        loop {
            workers.retain(|worker| !worker.is_finished());
            let start = || {
                thread::Builder::new()
                    .spawn_scoped(scope, || listener.work())
                    .ok()
            };
            match (workers.len() < MAX_WORKERS).then(start).flatten() {
                Some(worker) => {
                    workers.push(worker);
                    listener.wait_until_worker_is_stuck();
                }
                None => thread::sleep(CHECK_INTERVAL),
            }
        }
    });
}

/// The job is over once no process has its audit session id, and a worker stuck in the kernel must
/// not count. Setting the login uid again gives a new id, unless the host has made it immutable.
fn leave_jobs_audit_session() {
    const LOGIN_UID: &str = "/proc/self/loginuid";
    let _ = std::fs::read(LOGIN_UID).and_then(|uid| std::fs::write(LOGIN_UID, uid));
}

impl Listener<'_> {
    fn wait_until_worker_is_stuck(&self) {
        loop {
            let call = self.current_call.load(SeqCst);
            if call == IDLE {
                thread::park();
            }
            thread::sleep(CHECK_INTERVAL);
            if call != IDLE && self.release(call) {
                return;
            }
        }
    }

    /// Both the worker, when it is done, and the watchdog try this. Only the first succeeds.
    fn release(&self, call: u64) -> bool {
        self.current_call
            .compare_exchange(call, IDLE, SeqCst, SeqCst)
            .is_ok()
    }

    fn work(&self) {
        let mut last_thread = None;
        loop {
            let Some(call) = self.notifications.receive() else {
                match self.notifications.has_hung_up() {
                    true => return,
                    false => continue,
                }
            };
            let marker = call.id.max(IDLE + 1);
            self.current_call.store(marker, SeqCst);
            self.watchdog.unpark();
            let reply = self.answer(&call, &mut last_thread);
            self.notifications
                .reply(call.id, reply.unwrap_or_else(Reply::Error));
            if !self.release(marker) {
                return;
            }
        }
    }

    fn answer(
        &self,
        notification: &seccomp_notif,
        last_thread: &mut Option<Thread>,
    ) -> Result<Reply, Errno> {
        let (call, arguments) = calls::decode(&notification.data).ok_or(Errno::NOSYS)?;
        let id = Pid::from_raw(notification.pid.cast_signed()).ok_or(Errno::SRCH)?;
        let (thread, status) = Thread::inspect(id, last_thread)?;
        let caller = Caller {
            thread,
            status,
            order: self.order,
            ours: self.ours,
            is_in_our_user_namespace: OnceLock::new(),
            notifications: self.notifications,
            call_id: notification.id,
        };
        decision::decide(&caller, call, arguments).map_err(|failure| match failure {
            Failure::Errno(errno) => errno,
            Failure::Refused(refusal) => {
                self.reports.report(&caller, &refusal);
                refusal.errno()
            }
        })
    }
}
