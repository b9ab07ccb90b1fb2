//! Finding the file that a path means to the caller.
//!
//! The kernel makes each step, with the caller's credentials. But it would take `/`, `..` and
//! /proc/self to mean our root and our process, so we follow symbolic links and `..` ourselves.

use std::collections::VecDeque;

use rustix::fs::{
    AtFlags, Mode, OFlags, PROC_SUPER_MAGIC, ResolveFlags, StatxFlags, fstatfs, fstatvfs, openat2,
    readlinkat, statx,
};
use rustix::io::{Errno, Result};

use super::caller::{Caller, File, PATH_ONLY, RoleGroups};

/// The kernel's `MAXSYMLINKS`.
const MAX_LINKS: usize = 40;
/// `ST_NOSYMFOLLOW` of statfs(2), which libc lacks.
const NO_SYMLINKS_ON_MOUNT: u64 = 0x2000;
/// The kernel's `PROC_ROOT_INO`.
const PROC_ROOT_INODE: u64 = 1;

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

fn origin(caller: &Caller<'_>, path: Path<'_>) -> Result<File> {
    match path.text.first() {
        None => Err(Errno::NOENT),
        Some(b'/') => root(caller),
        Some(_) => start(caller, path.start),
    }
}

pub fn resolve(caller: &Caller<'_>, path: Path<'_>, last_link: LastLink) -> Result<File> {
    let from = origin(caller, path)?;
    let mut names = names_in(path.text);
    // Most paths have no link and no `..`, and take one step.
    let whole = names.make_contiguous().join(&b'/');
    if !whole.is_empty() && !names.iter().any(|name| name == b"..") {
        match step(caller, &from, &whole, last_link) {
            Err(Errno::LOOP) => {}
            result => return result,
        }
    }
    walk(caller, from, names, last_link).map(|found| found.file)
}

pub struct Found {
    pub file: File,
    /// Where the last name was looked up. There is none if a link in /proc led to the file.
    pub folder: Option<File>,
}

/// Like [`resolve`], but slower, and gives the file's folder too.
pub fn resolve_with_folder(
    caller: &Caller<'_>,
    path: Path<'_>,
    last_link: LastLink,
) -> Result<Found> {
    walk(
        caller,
        origin(caller, path)?,
        names_in(path.text),
        last_link,
    )
}

/// A final slash demands a directory, and is kept as an empty name.
fn names_in(path: &[u8]) -> VecDeque<Vec<u8>> {
    let names = path
        .split(|byte| *byte == b'/')
        .filter(|name| !name.is_empty());
    let slash = path.ends_with(b"/").then_some(b"".as_slice());
    names.chain(slash).map(<[u8]>::to_vec).collect()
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
) -> Result<Found> {
    let mut links = 0;
    while let Some(name) = names.pop_front() {
        if name == b".." && place(&here)? == place(&root(caller)?)? {
            continue;
        }
        let is_last = names.iter().all(Vec::is_empty);
        if !is_last && is_callers_folder_in_proc(caller, &here, &name)? {
            here = follow_own_link(caller, &mut names)?;
            continue;
        }
        // The kernel applies fs.protected_symlinks to a link at the end of a path, with or without
        // a slash. With `/.` it treats the link as one in the middle, which it does not check.
        let ending: &[u8] = match () {
            () if name.is_empty() => b".",
            () if names.is_empty() => b"",
            () if is_last => b"/",
            () => b"/.",
        };
        let link = if names.is_empty() {
            last_link
        } else {
            LastLink::Follow
        };
        here = match step(caller, &here, &[&name, ending].concat(), link) {
            Err(Errno::LOOP) if links < MAX_LINKS => {
                links += 1;
                follow(caller, here, &name, &mut names)?
            }
            Ok(file) if is_last => {
                return Ok(Found {
                    file,
                    folder: Some(here),
                });
            }
            next => next?,
        };
    }
    Ok(Found {
        file: here,
        folder: None,
    })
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
    // Another link may be mounted over this one, so the checks are made on the link that we read.
    let link = step(caller, &folder, name, LastLink::Keep)?;
    if fstatvfs(&link)?.f_flag.bits() & NO_SYMLINKS_ON_MOUNT != 0 {
        return Err(Errno::LOOP);
    }
    // A link such as /proc/PID/fd/3 leads to an open file, whatever its text says, so only the
    // kernel can follow it. It would follow a link mounted in its place from our root.
    if is_in_proc(&folder)? || is_in_proc(&link)? {
        return match name {
            b"self" | b"thread-self" => follow_own_link(caller, rest),
            _ => Err(Errno::ACCESS),
        };
    }
    let target = caller.act_unprivileged(|| readlinkat(&link, c"", []))?;
    for name in names_in(target.as_bytes()).into_iter().rev() {
        rest.push_front(name);
    }
    match target.as_bytes().starts_with(b"/") {
        true => root(caller),
        false => Ok(folder),
    }
}

fn is_in_proc(file: &File) -> Result<bool> {
    Ok(fstatfs(file)?.f_type == PROC_SUPER_MAGIC)
}

/// Whether `name` in `folder` is /proc/PID for the caller's own pid.
fn is_callers_folder_in_proc(caller: &Caller<'_>, folder: &File, name: &[u8]) -> Result<bool> {
    // In the /proc of another pid namespace the number means another process, and we have no `self`.
    Ok(
        name == caller.status.process.as_raw_pid().to_string().as_bytes()
            && is_in_proc(folder)?
            && place(folder)?.1 == PROC_ROOT_INODE
            && readlinkat(folder, c"self", []).is_ok(),
    )
}

/// Follows the link in the caller's /proc/PID that `rest` begins with. It is opened in our own
/// /proc, on which the caller can mount nothing.
fn follow_own_link(caller: &Caller<'_>, rest: &mut VecDeque<Vec<u8>>) -> Result<File> {
    let mut next = || String::from_utf8(rest.pop_front().unwrap_or_default()).unwrap_or_default();
    let entry = match next().as_str() {
        "fd" => format!("fd/{}", next().parse::<u32>().map_err(|_| Errno::NOENT)?),
        link @ ("cwd" | "root" | "exe") => link.to_owned(),
        // Nothing else in there takes a mode or an attribute.
        _ => return Err(Errno::PERM),
    };
    caller.open_in_proc(&entry, PATH_ONLY).map(File::from)
}
