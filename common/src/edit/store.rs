//! Replaces policy files, all of them or none.
//!
//! Every new file is complete on disk before the first rename, so a full disk changes nothing. A
//! change to several files also leaves a journal, by which whoever takes the lock next undoes it if
//! it was cut short. Its helper files are hidden, so no load ever reads them.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr};
use serde::{Deserialize, Serialize};

/// Only root can create or open it, so that nobody else can hold it.
pub const LOCK: &str = "/run/rbacd/policy.lock";
const JOURNAL: &str = ".unfinished-change";
/// The kernel's limit on an extended attribute, and on the list of their names.
const XATTR_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} was changed by someone else meanwhile; try again", .0.display())]
    Changed(PathBuf),
    #[error("cannot write {}: {cause}{}", path.display(), advice(cause))]
    Io { path: PathBuf, cause: io::Error },
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "; free some space and try again"
        }
        io::ErrorKind::ReadOnlyFilesystem => {
            "; rbacd may write only below /etc/rbac, so for a file elsewhere use `rbacctl policy edit`"
        }
        _ => "",
    }
}

fn about(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io {
        path: path.to_owned(),
        cause,
    }
}

/// One file's new contents.
pub struct Replacement {
    pub path: PathBuf,
    /// What it must still hold. `None` if it must not exist.
    pub old: Option<Vec<u8>>,
    pub new: Vec<u8>,
}

/// A file's bytes, or `None` if there is no such file.
pub fn contents(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// A line of the journal.
#[derive(Serialize, Deserialize)]
struct Staged {
    /// With symbolic links followed.
    target: PathBuf,
    /// Tells our file from one that root has saved there since.
    stamp: (u64, i64, i64),
}

fn stamp(path: &Path) -> io::Result<(u64, i64, i64)> {
    fs::metadata(path).map(|file| (file.ino(), file.mtime(), file.mtime_nsec()))
}

fn beside(target: &Path, suffix: &str) -> PathBuf {
    let name = target.file_name().unwrap_or_default().to_string_lossy();
    target.with_file_name(format!(".{name}.rbac-{suffix}"))
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn create(path: &Path, bytes: &[u8]) -> io::Result<File> {
    remove(path)?;
    let mut options = OpenOptions::new();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(bytes)?;
    Ok(file)
}

/// The owner, the mode, and extended attributes such as an ACL or an SELinux label.
fn copy_access(from: &File, to: &File) -> io::Result<()> {
    let metadata = from.metadata()?;
    fchown(to, Some(metadata.uid()), Some(metadata.gid()))?;
    let (mut names, mut value) = (vec![0; XATTR_BYTES], vec![0; XATTR_BYTES]);
    let length = match flistxattr(from, names.as_mut_slice()) {
        Err(rustix::io::Errno::NOTSUP) => 0,
        listed => listed?,
    };
    names.truncate(length);
    // The integrity attributes describe the old contents.
    let is_kept = |name: &&[u8]| !matches!(*name, b"" | b"security.ima" | b"security.evm");
    for name in names.split(|byte| *byte == 0).filter(is_kept) {
        let length = fgetxattr(from, name, value.as_mut_slice())?;
        let value = value.get(..length).unwrap_or_default();
        fsetxattr(to, name, value, XattrFlags::empty())?;
    }
    to.set_permissions(metadata.permissions())
}

/// The sole right to write one policy folder.
pub struct Store {
    journal: PathBuf,
    _lock: File,
}

impl Store {
    /// Waits for `lock`, then undoes any unfinished change to `folder`. Also says whether it did.
    pub fn open(folder: &Path, lock: &Path) -> Result<(Self, bool), Error> {
        let take = || {
            let mut folders = DirBuilder::new();
            (folders.recursive(true).mode(0o700)).create(lock.parent().unwrap_or(lock))?;
            let mut options = OpenOptions::new();
            let file = options.append(true).create(true).mode(0o600).open(lock)?;
            file.lock().map(|()| file)
        };
        let store = Self {
            journal: folder.join(JOURNAL),
            _lock: take().map_err(about(lock))?,
        };
        let undone = store.undo().map_err(about(&store.journal))?;
        Ok((store, undone))
    }

    /// Whether `folder` holds a change that was cut short, or is being made.
    pub fn is_unfinished(folder: &Path) -> bool {
        folder.join(JOURNAL).exists()
    }

    fn undo(&self) -> io::Result<bool> {
        let Some(journal) = contents(&self.journal)? else {
            return Ok(false);
        };
        // A journal that is incomplete was never followed by a rename.
        let files: Vec<Staged> = serde_json::from_slice(&journal).unwrap_or_default();
        for file in &files {
            let old = beside(&file.target, "old");
            if stamp(&file.target).is_ok_and(|found| found == file.stamp) {
                fs::rename(&old, &file.target)?;
                sync_folder_of(&file.target)?;
            }
            remove(&old)?;
            remove(&beside(&file.target, "new"))?;
        }
        remove(&self.journal)?;
        sync_folder_of(&self.journal).map(|()| true)
    }

    /// Writes the new files beside the old ones. Only a single file may be one that is not there yet.
    pub fn prepare(&self, replacements: Vec<Replacement>) -> Result<Prepared<'_>, Error> {
        let mut prepared = Prepared {
            store: self,
            files: Vec::new(),
        };
        let is_journaled = replacements.len() > 1;
        let mut journal = Vec::new();
        for Replacement { path, old, new } in replacements {
            let target = match old {
                Some(_) => fs::canonicalize(&path).map_err(about(&path))?,
                None => path,
            };
            if prepared.files.iter().any(|(known, _)| *known == target) {
                let cause = io::Error::other("the policy links to it twice; remove one link");
                return Err(about(&target)(cause));
            }
            let exists = old.is_some();
            prepared.files.push((target.clone(), old));
            let stage = || {
                let file = create(&beside(&target, "new"), &new)?;
                match exists {
                    true => copy_access(&File::open(&target)?, &file)?,
                    false => file.set_permissions(Permissions::from_mode(0o644))?,
                }
                file.sync_all()?;
                if is_journaled {
                    remove(&beside(&target, "old"))?;
                    fs::hard_link(&target, beside(&target, "old"))?;
                    sync_folder_of(&target)?;
                }
                stamp(&beside(&target, "new"))
            };
            let stamp = stage().map_err(about(&target))?;
            journal.push(Staged { target, stamp });
        }
        if is_journaled {
            let write = || {
                create(&self.journal, &serde_json::to_vec(&journal)?)?.sync_all()?;
                sync_folder_of(&self.journal)
            };
            write().map_err(about(&self.journal))?;
        }
        Ok(prepared)
    }
}

/// New files that are ready to take the old ones' places. Dropping it leaves the old ones.
pub struct Prepared<'s> {
    store: &'s Store,
    /// Each target, and what it must still hold.
    files: Vec<(PathBuf, Option<Vec<u8>>)>,
}

impl Prepared<'_> {
    pub fn commit(self) -> Result<(), Error> {
        for (target, old) in &self.files {
            // An editor takes no lock of ours, so look at the last moment.
            if contents(target).map_err(about(target))? != *old {
                return Err(Error::Changed(target.clone()));
            }
            fs::rename(beside(target, "new"), target).map_err(about(target))?;
            let synced = sync_folder_of(target);
            // One file has no journal to undo it by: its rename has made the change.
            if self.files.len() > 1 {
                synced.map_err(about(target))?;
            }
        }
        let journal = &self.store.journal;
        if self.files.len() > 1 {
            remove(journal).map_err(about(journal))?;
            // That has made the change, and nothing is left to undo it by.
            let _ = sync_folder_of(journal);
        }
        Ok(())
    }
}

impl Drop for Prepared<'_> {
    fn drop(&mut self) {
        // If this fails the journal stays, with all that it needs, for the next holder of the lock.
        if self.store.undo().is_ok() {
            for (target, _) in &self.files {
                // A leftover is hidden, and the next change replaces it.
                let _ = ["new", "old"].map(|suffix| remove(&beside(target, suffix)));
            }
        }
    }
}
