//! Opening the folder of a file to edit, unless the user could have redirected the path to it.
//!
//! Each component is opened relative to the one before, with `O_NOFOLLOW`, and judged by its
//! descriptor. So there is no moment between the check and the use.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, OFlags, Stat, fstat, getxattr, openat, readlinkat};
use rustix::io::Errno;

/// The kernel's own limit for one path.
const MAX_LINKS: usize = 40;

/// The user who asked to edit.
pub struct Editor {
    uid: u32,
    /// Their own groups, and all that their roles could give them.
    gids: Vec<u32>,
}

impl Editor {
    pub fn parse(uid: &str, gids: &str) -> Option<Self> {
        let gids = gids.split_terminator(',').map(|gid| gid.parse().ok());
        Some(Self {
            uid: uid.parse().ok()?,
            gids: gids.collect::<Option<_>>()?,
        })
    }

    /// Root could write anywhere, and gains nothing by it.
    fn could_write(&self, folder: &OwnedFd, stat: &Stat) -> bool {
        // With an ACL, the group bits are its mask: the most that any entry allows.
        let has_acl = || {
            let path = format!("/proc/self/fd/{}", folder.as_raw_fd());
            let found = getxattr(path, "system.posix_acl_access", &mut [0_u8; 0]);
            !matches!(found, Err(Errno::NODATA | Errno::OPNOTSUPP))
        };
        self.uid != 0
            && (stat.st_uid == self.uid
                || stat.st_mode & 0o002 != 0
                || (stat.st_mode & 0o020 != 0 && (self.gids.contains(&stat.st_gid) || has_acl())))
    }
}

/// `path` is absolute. A link on the way is followed only if it belongs to root, as /var/run does.
pub fn open(path: &Path, editor: &Editor) -> io::Result<OwnedFd> {
    let parts = |path: &Path| -> Vec<OsString> {
        path.components()
            .rev()
            .map(|part| part.as_os_str().into())
            .collect()
    };
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut here = openat(CWD, "/", flags, Mode::empty())?;
    let (mut ahead, mut links) = (parts(path), 0);
    while let Some(part) = ahead.pop() {
        let next = openat(&here, &part, flags, Mode::empty())?;
        let (stat, name) = (fstat(&next)?, part.display());
        match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory if editor.could_write(&next, &stat) => {
                return Err(io::Error::other(format!(
                    "editing files in a writable directory is not permitted, and you could write to {name}"
                )));
            }
            FileType::Directory => here = next,
            FileType::Symlink if stat.st_uid != 0 => {
                return Err(io::Error::other(format!(
                    "{name} is a symbolic link that does not belong to root; give the real path"
                )));
            }
            FileType::Symlink if links < MAX_LINKS => {
                links += 1;
                let target = readlinkat(&next, "", Vec::new())?;
                ahead.extend(parts(Path::new(OsStr::from_bytes(target.as_bytes()))));
            }
            FileType::Symlink => return Err(Errno::LOOP.into()),
            _ => return Err(Errno::NOTDIR.into()),
        }
    }
    Ok(here)
}
