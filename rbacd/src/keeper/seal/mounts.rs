//! mount(2) of a new file system, by a process that holds a role's groups.
//!
//! An overlay reads its layers with its mounter's groups for as long as it is mounted, and any
//! user can mount one in a namespace that they keep. The type is a string in the caller's memory,
//! which could change after we had looked. So we mount the harmless types ourselves.

use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::mount::MsFlags;
use rustix::io::Errno;
use rustix::process::fchdir;
use rustix::thread::{CapabilitySet, move_into_link_name_space};

use super::caller::{Caller, RoleGroups, errno_of};
use super::paths::{self, LastLink, Path};
use super::refusal::{Failure, Refusal};

/// The types that a user namespace may mount, less overlay. None of them keeps its mounter's
/// credentials. A FUSE server is a process, which ends with the role if it has the role's groups.
const HARMLESS_TYPES: [&str; 10] = [
    "tmpfs",
    "ramfs",
    "proc",
    "sysfs",
    "devpts",
    "mqueue",
    "cgroup",
    "cgroup2",
    "binfmt_misc",
    "fuse",
];
/// With the pid namespace, these decide where a mount goes and what sysfs, mqueue and cgroup show.
const NAMESPACES: [&str; 4] = ["mnt", "net", "ipc", "cgroup"];

pub fn mount(caller: &Caller<'_>, arguments: [u64; 6]) -> Result<(), Failure> {
    let [source, target, file_system, flags, options, _] = arguments;
    let optional = |address| (address != 0).then(|| caller.string(address)).transpose();
    let (source, mut options) = (optional(source)?, optional(options)?);
    let target = caller.string(target)?;
    let target = Path {
        start: libc::AT_FDCWD,
        text: target.as_bytes(),
    };
    let target = paths::resolve(caller, target, LastLink::Follow)?;
    // libfuse tries this call first, and then turns to fusermount.
    if !caller
        .status
        .capabilities
        .contains(CapabilitySet::SYS_ADMIN)
    {
        return Err(Errno::PERM.into());
    }
    let file_system = optional(file_system)?.ok_or(Errno::INVAL)?;
    let name = file_system.to_string_lossy();
    // A subtype follows a dot, as in fuse.sshfs.
    let main_type = name.split('.').next().unwrap_or_default();
    if !HARMLESS_TYPES.contains(&main_type) {
        let file_system = name.into_owned();
        return Err(Refusal::Mount { file_system }.into());
    }
    // This option of proc's is a path, which the kernel would follow from our child's root.
    let names_a_path = |options: &CString| {
        let mut options = options.as_bytes().split(|byte| *byte == b',');
        options.any(|option| option.starts_with(b"pidns="))
    };
    if options.as_ref().is_some_and(names_a_path) {
        return Err(Errno::INVAL.into());
    }
    let device = match &mut options {
        Some(options) if main_type == "fuse" => Some(take_fuse_device(caller, options)?),
        _ => None,
    };

    let mount = || {
        fchdir(&target)?;
        let (source, options) = (source.as_deref(), options.as_deref());
        let flags = MsFlags::from_bits_retain(flags);
        let mounted = nix::mount::mount(source, c".", Some(file_system.as_c_str()), flags, options);
        mounted
            .map(|()| None)
            .map_err(|errno| errno_of(errno.into()))
    };
    let namespaces = NAMESPACES.iter().map(|kind| caller.namespace(kind));
    let namespaces = namespaces.collect::<Result<Vec<_>, _>>()?;
    let enter_and_mount = || {
        move_into_link_name_space(caller.namespace("pid")?.as_fd(), None)?;
        let namespaces: Vec<_> = namespaces.iter().map(AsFd::as_fd).collect();
        let devices = device.iter().map(AsFd::as_fd);
        let descriptors: Vec<_> = devices.chain([target.as_fd()]).collect();
        caller.act_in_child(RoleGroups::With, &namespaces, &descriptors, mount)
    };
    // A pid namespace takes in only later children, so a thread of its own enters that one and
    // forks. Only the child enters the others: no thread of ours may have a root of the caller's.
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, enter_and_mount);
        thread.map_err(errno_of)?.join().unwrap_or(Err(Errno::IO))
    })?;
    Ok(())
}

/// FUSE's option `fd=N` names a descriptor of the caller's. Replaces it with our copy's number.
fn take_fuse_device(caller: &Caller<'_>, options: &mut CString) -> Result<OwnedFd, Errno> {
    let text = options.to_str().map_err(|_| Errno::INVAL)?;
    let number = text
        .split(',')
        .find_map(|option| option.strip_prefix("fd=")?.parse().ok());
    let device = caller.duplicate(number.ok_or(Errno::INVAL)?)?;
    let ours = format!("fd={}", device.as_raw_fd());
    let others = text.split(',').filter(|option| !option.starts_with("fd="));
    let all: Vec<&str> = others.chain([ours.as_str()]).collect();
    *options = CString::new(all.join(",")).map_err(|_| Errno::INVAL)?;
    Ok(device)
}
