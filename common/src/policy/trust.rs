//! Establishes that only root could have written a file.
//!
//! The path is resolved here, one component at a time from `/`, with lstat(2) and readlink(2). Each
//! component is looked up in a folder that only root can write, so nobody else can redirect the
//! path before the file is opened.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Diagnostics;
use super::diagnostics::unreadable;
use crate::spelling::shell_word;

const MAX_SYMLINKS: u32 = 40;
const OTHERS_WRITE: u32 = 0o022;
const STICKY: u32 = 0o1000;

/// Whose files are accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// For enforcing: only root can write the files or any folder on the way to them.
    RootOnly,
    /// For looking at a draft.
    Any,
}

/// Refuses a file or folder that anyone but root can write. That covers ACLs: if one grants write
/// access, its mask shows as the group's write bit (see acl(5)).
pub(super) fn check(path: &Path, metadata: &Metadata) -> Result<(), Diagnostics> {
    let name = path.to_string_lossy();
    let (fault, fix) = if metadata.uid() != 0 {
        (
            format!("it belongs to uid {}", metadata.uid()),
            "chown -h root",
        )
    } else if !metadata.is_symlink() && metadata.mode() & OTHERS_WRITE != 0 {
        (
            format!("its mode is {:04o}", metadata.mode() & 0o7777),
            "chmod go-w",
        )
    } else {
        return Ok(());
    };
    Err(Diagnostics::about_file(
        &name,
        format!("only root may be able to write the policy and its folders, but {fault}"),
        format!(
            "run `{fix} {}`, or keep the policy elsewhere",
            shell_word(&name)
        ),
    ))
}

/// Checks every folder and link on the way to `path`, and what it leads to.
pub(super) fn check_path(path: &Path) -> Result<(), Diagnostics> {
    let steps = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let mut pending = steps(&std::path::absolute(path).map_err(|error| unreadable(path, &error))?);
    let mut here = PathBuf::new();
    // In a sticky folder such as /tmp others cannot replace root's subfolder, but they can
    // plant a hard link to one of root's files or symlinks.
    let mut sticky_parent: Option<(PathBuf, Metadata)> = None;
    let mut links = 0;
    while let Some(step) = pending.pop() {
        let next = here.join(step);
        let metadata = fs::symlink_metadata(&next).map_err(|error| unreadable(path, &error))?;
        if let Some((folder, about)) = sticky_parent.take().filter(|_| !metadata.is_dir()) {
            check(&folder, &about)?;
        }
        let sticky = metadata.is_dir() && metadata.uid() == 0 && metadata.mode() & STICKY != 0;
        if sticky && !pending.is_empty() {
            sticky_parent = Some((next.clone(), metadata.clone()));
        } else {
            check(&next, &metadata)?;
        }
        if metadata.is_symlink() {
            links += 1;
            if links > MAX_SYMLINKS {
                return Err(unreadable(path, &nix::errno::Errno::ELOOP.into()));
            }
            pending.extend(steps(
                &fs::read_link(&next).map_err(|error| unreadable(path, &error))?,
            ));
        } else {
            here = next;
        }
    }
    Ok(())
}

/// The first file, folder or link on the way to `path` that someone other than root can change, or
/// `path` itself if it cannot be examined.
pub fn weak_link(path: &Path) -> Option<PathBuf> {
    let fault = check_path(path).err()?.errors.into_iter().next()?;
    Some(PathBuf::from(&*fault.at.file))
}
