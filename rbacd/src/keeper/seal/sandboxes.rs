//! The openat2 calls with which bwrap builds a sandbox. Debian 13's has no fallback for them.
//!
//! openat2 can never continue in the kernel, since its flags and mode are in memory. Nor can it be
//! carried out in general: most calls ask for `O_PATH`, and `SECCOMP_IOCTL_NOTIF_ADDFD` passes no
//! such descriptor. bwrap only mounts on what it opens, so a read-only descriptor serves it as well.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, fstat, major, minor, open, openat2};
use rustix::io::Errno;
use rustix::process::{ioctl_tiocsctty, setsid};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

use super::caller::{Caller, File, PATH_ONLY, RoleGroups};
use super::files::is_kernel_interface;
use super::paths;
use super::refusal::{Failure, Refusal};
use crate::system::seccomp::Reply;

/// `struct open_how`: the flags, the mode and the resolve flags, with 64 bits each.
const OPEN_HOW_BYTES: usize = 24;
/// With these, the kernel itself keeps the path below the directory, whoever follows it.
const IN_ROOT: ResolveFlags = ResolveFlags::IN_ROOT.union(ResolveFlags::NO_MAGICLINKS);
const LOOKUP_FLAGS: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW);

/// Carries the call out if it is like bwrap's.
pub fn open_in_root(caller: &Caller<'_>, arguments: [u64; 6]) -> Result<Option<Reply>, Failure> {
    let [root, path, how, size, ..] = arguments;
    if (root as i32) < 0 || size != OPEN_HOW_BYTES as u64 {
        return Ok(None);
    }
    let how = caller.bytes(how, OPEN_HOW_BYTES)?;
    let ([flags, mode, resolve], _) = how.as_chunks() else {
        return Ok(None);
    };
    let [flags, mode, resolve] = [flags, mode, resolve].map(|field| u64::from_ne_bytes(*field));
    let allowed = u64::from((LOOKUP_FLAGS | PATH_ONLY).bits());
    if flags & !allowed != 0 || mode != 0 || resolve != IN_ROOT.bits() {
        return Ok(None);
    }
    let flags = OFlags::from_bits_retain(flags as u32);
    let (root, path) = (paths::start(caller, root as i32)?, caller.string(path)?);
    let file = caller.act_in_child(RoleGroups::With, &[], &[root.as_fd()], || {
        let lookup = PATH_ONLY | (flags & LOOKUP_FLAGS);
        let found = openat2(&root, &path, lookup, Mode::empty(), IN_ROOT)?;
        Ok(open_for_reading(&found.into()).ok())
    })?;
    let path = path.to_string_lossy().into_owned();
    Ok(Some(Reply::File {
        file: file.ok_or(Refusal::Unreadable { path })?,
        close_on_exec: flags.contains(OFlags::CLOEXEC),
    }))
}

/// Opens only what is the same for every process, and unchanged by being opened.
fn open_for_reading(file: &File) -> Result<OwnedFd, Errno> {
    let stat = fstat(file)?;
    let device = (major(stat.st_rdev), minor(stat.st_rdev));
    let _terminal = match (FileType::from_raw_mode(stat.st_mode), device) {
        (FileType::Directory, _) => None,
        (FileType::RegularFile, _) if !is_kernel_interface(file)? => None,
        // null, zero, full, random and urandom
        (FileType::CharacterDevice, (1, 3 | 5 | 7 | 8 | 9)) => None,
        // /dev/tty opens only in a session with a terminal, and must not lead to the job's.
        (FileType::CharacterDevice, (5, 0)) => Some(start_session_on_new_terminal()?),
        _ => return Err(Errno::NOSYS),
    };
    open(
        file.proc_path(),
        OFlags::RDONLY | OFlags::CLOEXEC,
        Mode::empty(),
    )
}

/// The terminal hangs up when the result is dropped. This leaves the listener's process group, so
/// it may run only in [`Caller::act_in_child`], whose child dies with the listener.
fn start_session_on_new_terminal() -> Result<OwnedFd, Errno> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY;
    let master = openpt(flags)?;
    unlockpt(&master)?;
    setsid()?;
    ioctl_tiocsctty(ioctl_tiocgptpeer(&master, flags)?)?;
    Ok(master)
}
