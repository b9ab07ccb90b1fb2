//! What a job takes from the process that asked for it: its scheduling, namespaces and directory.
//!
//! All of this runs in the keeper's child, as root, before the change of user. The caller keeps
//! running meanwhile, and could exec a setuid program or enter a namespace of their own. So we open
//! things first, and judge what we have opened afterwards.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Mode, OFlags, open};
use rustix::process::{Pid, getpriority_process, setpriority_process};
use rustix::thread::{move_into_link_name_space, sched_getaffinity, sched_setaffinity};

use super::protocol::Launch;
use crate::process::{Process, procfs};
use crate::system::inherit;

/// The namespaces that root can give a login, as pam_namespace does. The mount namespace is last,
/// since joining it can change what /proc is.
const NAMESPACES: [&str; 4] = ["net", "ipc", "uts", "mnt"];

fn is_same_file(one: &fs::Metadata, other: &fs::Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// Copies the caller's priorities and CPU affinity, so that the job has none of rbacd.service's.
///
/// A step fails only if the caller has gone or a container forbids it, and the job can run anyway.
pub fn copy_scheduling(caller: &Process) {
    // sched_setattr(2) sets the nice value only under the policies that use it.
    let _ = getpriority_process(Pid::from_raw(caller.pid))
        .and_then(|nice| setpriority_process(None, nice));
    let _ = inherit::copy_cpu_priority(caller.pid);
    let _ = inherit::copy_io_priority(caller.pid);
    let _ = sched_getaffinity(Pid::from_raw(caller.pid))
        .and_then(|cpus| sched_setaffinity(None, &cpus));
    let score = procfs::text(&format!("/proc/{}/oom_score_adj", caller.pid));
    let _ = score.and_then(|score| fs::write("/proc/self/oom_score_adj", score));
}

/// Joins the namespaces that root gave the caller, and opens the caller's working directory.
///
/// If the caller is in one that they may have made themselves, we join none and give `None`. The job
/// then starts in the host's namespaces, in the directory that has the same path there.
pub fn join(caller: &Process, launch: &Launch) -> io::Result<Option<OwnedFd>> {
    let Ok(Some(Some((namespaces, directory)))) = caller.read(|pid| open_trusted(pid, launch))
    else {
        return Ok(None);
    };
    // The daemon has made sure that the caller cannot replace the program on the host.
    let program = std::ffi::OsStr::from_bytes(&launch.program);
    let is_checked = launch.is_elevated && !namespaces.is_empty();
    let on_host = is_checked.then(|| fs::metadata(program).ok()).flatten();
    for namespace in namespaces {
        move_into_link_name_space(namespace.as_fd(), None)?;
    }
    if on_host
        .is_some_and(|file| !fs::metadata(program).is_ok_and(|here| is_same_file(&file, &here)))
    {
        return Err(io::Error::other(
            "the program is another file there than on the host",
        ));
    }
    // With fchdir(2), a caller can also stand in a mount of a namespace that they made.
    let is_safe =
        !launch.is_elevated || procfs::is_mounted_here(directory.as_fd()).unwrap_or(false);
    Ok(is_safe.then_some(directory))
}

/// Fails if we stand in a mount of another namespace, where a path through /proc/PID/root can lead.
pub fn check_directory() -> io::Result<()> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let directory = open("/proc/self/cwd", flags, Mode::empty())?;
    match procfs::is_mounted_here(directory.as_fd())? {
        true => Ok(()),
        false => Err(io::Error::other(
            "it is in another mount namespace; change to another directory",
        )),
    }
}

/// The caller's namespaces that differ from ours, and their working directory.
fn open_trusted(pid: i32, launch: &Launch) -> io::Result<Option<(Vec<File>, OwnedFd)>> {
    let ours = |kind: &str| fs::metadata(format!("/proc/self/ns/{kind}"));
    let mut namespaces = Vec::new();
    for kind in NAMESPACES {
        let theirs = File::open(format!("/proc/{pid}/ns/{kind}"))?;
        if !is_same_file(&theirs.metadata()?, &ours(kind)?) {
            namespaces.push(theirs);
        }
    }
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let directory = open(format!("/proc/{pid}/cwd"), flags, Mode::empty())?;

    // A process that is running a setuid program may be somewhere that the user cannot go.
    let credentials = procfs::credentials(pid)?;
    if !credentials.is_plain(launch.caller.uid) {
        return Ok(None);
    }
    if namespaces.is_empty() {
        return Ok(Some((namespaces, directory)));
    }
    // Any user can make namespaces below a user namespace of their own. Setuid sandboxes, such as
    // firejail, make root's namespaces to a user's order, and set no_new_privs for that reason.
    let mut is_roots = !credentials.no_new_privs
        && is_same_file(&fs::metadata(format!("/proc/{pid}/ns/pid"))?, &ours("pid")?);
    for namespace in &namespaces {
        let owner = File::from(inherit::owner_of(namespace.as_fd())?);
        is_roots &= is_same_file(&owner.metadata()?, &ours("user")?);
    }
    Ok(is_roots.then_some((namespaces, directory)))
}
