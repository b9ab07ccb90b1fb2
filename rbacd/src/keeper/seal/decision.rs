//! What happens to each call that the filter passes to the listener.
//!
//! A call may continue in the kernel only if that is safe whatever its pointers and descriptors
//! lead to by then. So that decision rests on the caller's credentials and the call's registers
//! alone. Every other call is refused, or carried out here on a copy of its arguments.

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, O_CREAT, O_EXCL, O_TRUNC, O_WRONLY};
use rustix::fs::{OFlags, XattrFlags};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, prlimit};

use super::caller::{Caller, File, errno_of};
use super::calls::Call;
use super::paths::{self, LastLink, Path};
use super::refusal::{Failure, Refusal};
use super::{files, mounts, sandboxes};
use crate::process::procfs;
use crate::system::seccomp::Reply;

/// The kernel's `XATTR_SIZE_MAX`.
const MAX_ATTRIBUTE_BYTES: u64 = 64 << 10;

pub fn decide(caller: &Caller<'_>, call: Call, arguments: [u64; 6]) -> Result<Reply, Failure> {
    // Root could do any of this without the role. Whoever lacks its groups has none to leave behind.
    let gains_nothing = caller.status.ids.user.effective == 0 || !caller.holds_sealed_group();
    match call {
        Call::Setgid | Call::Setfsgid | Call::Setregid | Call::Setresgid => {
            change_group(caller, call, arguments)
        }
        Call::Seccomp => Err(Refusal::Listener.into()),
        _ if gains_nothing => Ok(Reply::Continue),
        Call::Opaque(call) => Err(Refusal::Opaque { call }.into()),
        Call::Openat2 => {
            let may_be_bwrap = !caller.is_in_our_user_namespace()?
                && !caller.has_other_security_label()?
                && refuse_if_landlocked(caller).is_ok();
            let reply = may_be_bwrap.then(|| sandboxes::open_in_root(caller, arguments));
            let refusal = Refusal::Opaque { call: "openat2" };
            reply.transpose()?.flatten().ok_or(refusal.into())
        }
        Call::LandlockRestrictSelf => mark_landlocked(caller),
        _ if caller.has_other_security_label()? => Err(Refusal::Confined.into()),
        _ => carry_out(caller, call, arguments),
    }
}

/// A process can map its primary group into a user namespace, which the user's other processes may
/// keep and join. Mapping is a plain write to /proc, so the seal stops the step before it.
fn change_group(caller: &Caller<'_>, call: Call, arguments: [u64; 6]) -> Result<Reply, Failure> {
    let ids = &caller.status.ids;
    // sudo and su first replace the user's groups with their target's. newgrp only ever adds one.
    let acts_for_another = !ids.groups.contains(&caller.order.gid);
    // sudo also takes its target's group as the effective one, while it looks for the command.
    let keeps_real_group = match call {
        Call::Setregid | Call::Setresgid => arguments[0] as u32 == u32::MAX,
        call => call == Call::Setfsgid,
    };
    let is_temporary = ids.user.effective == 0 && keeps_real_group;
    // In another user namespace, the same number means another group.
    if acts_for_another || is_temporary || !caller.is_in_our_user_namespace()? {
        return Ok(Reply::Continue);
    }
    let mut gids = arguments
        .into_iter()
        .take(call.group_arguments())
        .map(|gid| gid as u32);
    match gids.find(|gid| caller.order.groups.contains(gid)) {
        Some(gid) => Err(Refusal::PrimaryGroup { gid }.into()),
        None => Ok(Reply::Continue),
    }
}

/// Landlock restricts open and mount, and we must not do those for a process that may not. The
/// kernel does not show who is restricted, so we mark them with a hard `RLIMIT_LOCKS` of zero.
/// Linux has ignored that limit since 2.4.25. Like Landlock, it is inherited and cannot be undone.
fn mark_landlocked(caller: &Caller<'_>) -> Result<Reply, Failure> {
    let zero = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    caller.confirm(())?;
    caller.act_unprivileged(|| prlimit(Some(caller.thread.id), Resource::Locks, zero))?;
    Ok(Reply::Continue)
}

fn refuse_if_landlocked(caller: &Caller<'_>) -> Result<(), Failure> {
    let limits = procfs::limits(caller.thread.id.as_raw_pid()).map_err(errno_of)?;
    match limits.get(Resource::Locks as usize) {
        Some((_, Some(0))) | None => Err(Refusal::Confined.into()),
        Some(_) => Ok(()),
    }
}

fn carry_out(caller: &Caller<'_>, call: Call, arguments: [u64; 6]) -> Result<Reply, Failure> {
    let [first, second, third, fourth, ..] = arguments;
    // The kernel takes only the low half of a descriptor, a mode or a set of flags.
    let (descriptor, no_flags) = (first as i32, 0);
    let chmod = |file: File, mode: u64| files::change_mode(caller, &file, mode as u32);
    let setxattr = |file: File| set_attribute(caller, &file, arguments);
    let open = |start, path, flags: i32, mode: u64| {
        refuse_if_landlocked(caller)?;
        let (text, flags) = (
            caller.string(path)?,
            OFlags::from_bits_retain(flags.cast_unsigned()),
        );
        let path = Path {
            start,
            text: text.as_bytes(),
        };
        let file = files::create(caller, path, flags, mode as u32)?;
        Ok(Reply::File {
            file,
            close_on_exec: flags.contains(OFlags::CLOEXEC),
        })
    };
    match call {
        Call::Open => return open(AT_FDCWD, first, second as i32, third),
        Call::Openat => return open(descriptor, second, third as i32, fourth),
        Call::Creat => return open(AT_FDCWD, first, O_CREAT | O_WRONLY | O_TRUNC, second),
        // The filter passes mknod on only for a regular file.
        Call::Mknod => open(AT_FDCWD, first, O_CREAT | O_EXCL, second).map(drop),
        Call::Mknodat => open(descriptor, second, O_CREAT | O_EXCL, third).map(drop),
        Call::Chmod => chmod(find(caller, AT_FDCWD, first, no_flags)?, second),
        Call::Fchmod => chmod(caller.descriptor(descriptor)?, second),
        Call::Fchmodat => chmod(find(caller, descriptor, second, no_flags)?, third),
        Call::Fchmodat2 => chmod(find(caller, descriptor, second, fourth as i32)?, third),
        Call::Setxattr => setxattr(find(caller, AT_FDCWD, first, no_flags)?),
        Call::Lsetxattr => setxattr(find(caller, AT_FDCWD, first, AT_SYMLINK_NOFOLLOW)?),
        Call::Fsetxattr => setxattr(caller.descriptor(descriptor)?),
        Call::Mount => refuse_if_landlocked(caller).and_then(|()| mounts::mount(caller, arguments)),
        _ => Err(Errno::NOSYS.into()),
    }?;
    Ok(Reply::Success)
}

/// The file that a directory descriptor, the address of a path and `AT_*` flags mean.
fn find(caller: &Caller<'_>, start: i32, address: u64, flags: i32) -> Result<File, Errno> {
    if flags & !(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH) != 0 {
        return Err(Errno::INVAL);
    }
    let text = caller.string(address)?;
    if text.is_empty() && flags & AT_EMPTY_PATH != 0 {
        return paths::start(caller, start);
    }
    let last_link = match flags & AT_SYMLINK_NOFOLLOW {
        0 => LastLink::Follow,
        _ => LastLink::Keep,
    };
    paths::resolve(
        caller,
        Path {
            start,
            text: text.as_bytes(),
        },
        last_link,
    )
}

fn set_attribute(caller: &Caller<'_>, file: &File, arguments: [u64; 6]) -> Result<(), Failure> {
    let [_, name, value, size, flags, _] = arguments;
    if size > MAX_ATTRIBUTE_BYTES {
        return Err(Errno::TOOBIG.into());
    }
    let (name, value) = (caller.string(name)?, caller.bytes(value, size as usize)?);
    files::set_attribute(
        caller,
        file,
        &name,
        &value,
        XattrFlags::from_bits_retain(flags as u32),
    )
}
