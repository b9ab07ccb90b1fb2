//! Finding the file that a path means to the caller.
//!
//! The kernel makes each step, with the caller's credentials. But it would take `/`, `..` and
//! /proc/self to mean our root and our process, so we follow symbolic links and `..` ourselves.

use std::collections::VecDeque;

use rustix::fs::{
    AtFlags, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, StatxFlags, fstatfs, fstatvfs, openat,
    openat2, readlinkat, statat, statx,
};
use rustix::io::{Errno, Result};

use super::caller::{Caller, File, PATH_ONLY, RoleGroups};

/// The kernel's `MAXSYMLINKS`.
const MAX_LINKS: usize = 40;
/// `ST_NOSYMFOLLOW` of statfs(2), which libc lacks.
const NO_SYMLINKS_ON_MOUNT: u64 = 0x2000;

/// A path, and the directory descriptor or `AT_FDCWD` that it starts from.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub start: i32,
    pub text: &'a [u8],
}

/// What to do if a path ends in a symbolic link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastLink {
    Follow,
    Keep,
}

/// The file that a directory descriptor, or `AT_FDCWD`, stands for.
pub fn start(caller: &Caller<'_>, descriptor: i32) -> Result<File> {
    let mut file = match descriptor {
        libc::AT_FDCWD => caller.open_in_proc("cwd", PATH_ONLY)?.into(),
        _ => caller.descriptor(descriptor)?,
    };
    // Unlike fchmod, a call that takes a path accepts an `O_PATH` descriptor.
    file.is_callers_own = false;
    Ok(file)
}

fn root(caller: &Caller<'_>) -> Result<File> {
    caller.open_in_proc("root", PATH_ONLY).map(File::from)
}

pub fn resolve(caller: &Caller<'_>, path: Path<'_>, last_link: LastLink) -> Result<File> {
    let from = match path.text.first() {
        None => return Err(Errno::NOENT),
        Some(b'/') => root(caller)?,
        Some(_) => start(caller, path.start)?,
    };
    let names = names_in(path.text);
    // Most paths have no link and no `..`, and take one step.
    if !names.iter().any(|name| name == b"..") {
        let whole = names
            .iter()
            .map(Vec::as_slice)
            .collect::<Vec<_>>()
            .join(&b'/');
        match step(caller, &from, &whole, last_link) {
            Err(Errno::LOOP) => {}
            result => return result,
        }
    }
    walk(caller, from, names, last_link)
}

/// A final slash demands a directory, and so becomes a final `.`.
fn names_in(path: &[u8]) -> VecDeque<Vec<u8>> {
    let names = path
        .split(|byte| *byte == b'/')
        .filter(|name| !name.is_empty());
    let dot = path.ends_with(b"/").then_some(b".".as_slice());
    names.chain(dot).map(<[u8]>::to_vec).collect()
}

/// Opens `path` as the caller. Fails with `ELOOP` where a symbolic link would have to be followed.
fn step(caller: &Caller<'_>, from: &File, path: &[u8], last_link: LastLink) -> Result<File> {
    let mut flags = PATH_ONLY;
    flags.set(OFlags::NOFOLLOW, last_link == LastLink::Keep);
    let open = || openat2(from, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS).map(Some);
    opened(caller.act(RoleGroups::With, from, open))
}

pub fn opened(result: Result<Option<std::os::fd::OwnedFd>>) -> Result<File> {
    result?.map(File::from).ok_or(Errno::IO)
}

fn walk(
    caller: &Caller<'_>,
    mut here: File,
    mut names: VecDeque<Vec<u8>>,
    last_link: LastLink,
) -> Result<File> {
    let mut links = 0;
    while let Some(name) = names.pop_front() {
        if name == b".." && place(&here)? == place(&root(caller)?)? {
            continue;
        }
        // With `/.` the kernel treats a link as one in the middle of a path, to which
        // fs.protected_symlinks does not apply.
        let next = match names.is_empty() {
            true => step(caller, &here, &name, last_link),
            false => step(
                caller,
                &here,
                &[&name, b"/.".as_slice()].concat(),
                LastLink::Follow,
            ),
        };
        here = match next {
            Err(Errno::LOOP) if links < MAX_LINKS => {
                links += 1;
                follow(caller, here, &name, &mut names)?
            }
            next => next?,
        };
    }
    Ok(here)
}

/// The mount and the inode, by which the kernel knows a process's root.
fn place(file: &File) -> Result<(u64, u64)> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let stat = statx(file, c"", flags, StatxFlags::MNT_ID | StatxFlags::INO)?;
    Ok((stat.stx_mnt_id, stat.stx_ino))
}

/// Follows the link `name` in `folder`. Gives the place from which to go on with `rest`.
fn follow(
    caller: &Caller<'_>,
    folder: File,
    name: &[u8],
    rest: &mut VecDeque<Vec<u8>>,
) -> Result<File> {
    if fstatvfs(&folder)?.f_flag.bits() & NO_SYMLINKS_ON_MOUNT != 0 {
        return Err(Errno::LOOP);
    }
    if fstatfs(&folder)?.f_type == PROC_SUPER_MAGIC {
        return follow_in_proc(caller, &folder, name, rest);
    }
    let target = caller.act_unprivileged(|| readlinkat(&folder, name, []))?;
    for name in names_in(target.as_bytes()).into_iter().rev() {
        rest.push_front(name);
    }
    match target.as_bytes().starts_with(b"/") {
        true => root(caller),
        false => Ok(folder),
    }
}

/// A link such as /proc/PID/fd/3 leads to an open file, whatever its text says.
fn follow_in_proc(
    caller: &Caller<'_>,
    folder: &File,
    name: &[u8],
    rest: &mut VecDeque<Vec<u8>>,
) -> Result<File> {
    if name == b"self" || name == b"thread-self" {
        let mut next =
            || String::from_utf8(rest.pop_front().unwrap_or_default()).unwrap_or_default();
        let entry = match next().as_str() {
            "fd" => format!("fd/{}", next().parse::<u32>().map_err(|_| Errno::NOENT)?),
            link @ ("cwd" | "root" | "exe") => link.to_owned(),
            // Nothing else in there takes a mode or an attribute.
            _ => return Err(Errno::PERM),
        };
        return caller.open_in_proc(&entry, PATH_ONLY).map(File::from);
    }
    // The kernel lets a process follow its own links whatever its credentials. Ours belong to root.
    let owner = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_uid;
    if owner == 0 || owner != caller.status.ids.user.file_system {
        return Err(Errno::ACCESS);
    }
    let open = || openat(folder, name, PATH_ONLY, Mode::empty()).map(Some);
    opened(caller.act(RoleGroups::With, folder, open))
}
