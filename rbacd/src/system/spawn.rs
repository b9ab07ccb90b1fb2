//! Creating a role process.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

use libc::c_long;
use rustix::process::Pid;

const CLONE_INTO_CGROUP: u64 = 1 << 33;

/// `struct clone_args` of clone(2).
#[repr(C, align(8))]
#[derive(Default)]
struct CloneArgs {
    flags: u64,
    pidfd: u64,
    child_tid: u64,
    parent_tid: u64,
    exit_signal: u64,
    stack: u64,
    stack_size: u64,
    tls: u64,
    set_tid: u64,
    set_tid_size: u64,
    cgroup: u64,
}

fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

/// Proof that this process had one thread when it was checked. The holder must start no other until
/// [`SingleThreaded::fork_into`] has returned.
pub struct SingleThreaded(());

impl SingleThreaded {
    pub fn check() -> io::Result<Self> {
        match std::fs::read_dir("/proc/self/task")?.count() {
            1 => Ok(Self(())),
            _ => Err(io::Error::other("cannot fork a process that has threads")),
        }
    }

    /// Forks straight into `cgroup` with `CLONE_INTO_CGROUP`, since moving a process afterwards
    /// takes milliseconds. The child runs `body` and exits with what it returns.
    pub fn fork_into(&self, cgroup: BorrowedFd<'_>, body: impl FnOnce() -> u8) -> io::Result<Pid> {
        let args = CloneArgs {
            flags: CLONE_INTO_CGROUP,
            exit_signal: libc::SIGCHLD.unsigned_abs().into(),
            cgroup: cgroup.as_raw_fd().unsigned_abs().into(),
            ..CloneArgs::default()
        };
        // SAFETY: `args` is a whole `clone_args` that asks for a copy of the address space, as
        // fork does. With one thread no lock is held in the copy, so any code may run there.
        let pid = checked(unsafe {
            libc::syscall(libc::SYS_clone3, &raw const args, size_of::<CloneArgs>())
        })?;
        if let Some(pid) = i32::try_from(pid).ok().and_then(Pid::from_raw) {
            return Ok(pid);
        }
        let status = catch_unwind(AssertUnwindSafe(body)).unwrap_or(125);
        // SAFETY: `_exit` takes any status, and keeps the child out of the parent's code.
        unsafe { libc::_exit(status.into()) }
    }
}

/// Has exec close every descriptor above stderr, whoever opened it.
pub fn close_others_on_exec() -> io::Result<()> {
    let (first, last, flags) = (3_u32, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
    // SAFETY: this only sets a flag on descriptors; it closes none.
    checked(unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) }).map(drop)
}

/// Resets every signal to its default action, since exec would keep it ignored. systemd and Rust
/// ignore SIGPIPE, and posix_spawn ignores glibc's two internal signals, which glibc's sigaction(3)
/// refuses to change. Hence the raw system call.
pub fn restore_default_signals() {
    // The kernel's `struct sigaction`: no handler, no flags, an empty mask.
    let default = [0_u64; 4];
    let (no_old, mask_bytes) = (std::ptr::null_mut::<u64>(), size_of::<u64>());
    for signal in 1..=64 {
        // SAFETY: `default` is as large as that structure on the machines that the seal supports,
        // and runs none of our code. The call fails only for signals that cannot be ignored.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigaction,
                signal,
                &raw const default,
                no_old,
                mask_bytes,
            )
        };
    }
}
