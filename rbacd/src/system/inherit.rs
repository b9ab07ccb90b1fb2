//! The calls with which a job takes on its caller's scheduling, namespaces and descriptors.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use libc::{c_long, syscall};

/// The first version of `struct sched_attr`: see sched_setattr(2).
#[repr(C)]
#[derive(Default)]
struct SchedAttr {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    /// The runtime, deadline and period of `SCHED_DEADLINE`, which no child can inherit.
    deadline: [u64; 3],
}

const IOPRIO_WHO_PROCESS: i32 = 1;
/// See ioctl_ns(2).
const NS_GET_USERNS: libc::Ioctl = 0xb701;

fn checked(result: c_long) -> io::Result<c_long> {
    match result {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}

/// Gives this process the scheduling policy, nice value and real-time priority of `pid`.
pub fn copy_cpu_priority(pid: i32) -> io::Result<()> {
    let mut attr = SchedAttr::default();
    // SAFETY: the kernel writes at most the size that we give, into a structure of plain integers.
    checked(unsafe {
        syscall(
            libc::SYS_sched_getattr,
            pid,
            &raw mut attr,
            size_of_val(&attr),
            0,
        )
    })?;
    // With this flag, the caller's children lose a raised priority, so its job does too: see sched(7).
    if attr.flags & libc::SCHED_FLAG_RESET_ON_FORK as u64 != 0 {
        if !matches!(attr.policy as i32, libc::SCHED_BATCH | libc::SCHED_IDLE) {
            attr.policy = libc::SCHED_OTHER as u32;
        }
        (attr.priority, attr.nice) = (0, attr.nice.max(0));
    }
    (attr.flags, attr.deadline) = (0, [0; 3]);
    // SAFETY: the kernel reads as many bytes as it has just put in `attr.size`.
    checked(unsafe { syscall(libc::SYS_sched_setattr, 0, &raw const attr, 0) }).map(drop)
}

/// Gives this process the I/O priority of `pid`: see ioprio_set(2).
pub fn copy_io_priority(pid: i32) -> io::Result<()> {
    // SAFETY: this call takes only integers.
    let priority = checked(unsafe { syscall(libc::SYS_ioprio_get, IOPRIO_WHO_PROCESS, pid) })?;
    // SAFETY: so does this one.
    checked(unsafe { syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, priority) }).map(drop)
}

/// The user namespace that owns `namespace`.
pub fn owner_of(namespace: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // SAFETY: this request takes no argument.
    let owner = unsafe { libc::ioctl(namespace.as_raw_fd(), NS_GET_USERNS) };
    checked(owner.into())?;
    // SAFETY: the kernel has just opened this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(owner) })
}

/// Makes `number` a copy of `source` that exec keeps.
///
/// This closes whatever had that number. It is for a forked child just before `execve`, which must
/// afterwards use only descriptors with higher numbers.
pub fn place_for_exec(source: BorrowedFd<'_>, number: RawFd) -> io::Result<()> {
    // SAFETY: dup2(2) touches no memory, and the child neither uses nor drops the replaced descriptor.
    checked(unsafe { libc::dup2(source.as_raw_fd(), number) }.into()).map(drop)
}
