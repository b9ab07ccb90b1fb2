//! Replaces policy files, all of them or none.
//!
//! Every new file is written and synced before the first rename(2), so a full disk changes nothing.
//! A change to several files first writes a journal. If the change is interrupted, the next process
//! to take the lock rolls it back from that journal. The temporary files have names that start with
//! a dot, so they are never loaded as policy.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr};
use serde::{Deserialize, Serialize};

/// The file that writers lock with flock(2). Only root can open it, so no other user can block
/// changes by holding the lock.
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
    /// The contents that the change was based on, which the file must still have when it is
    /// replaced. `None` if the file must not exist.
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

/// The journal's record of one file.
#[derive(Serialize, Deserialize)]
struct Staged {
    /// With symbolic links followed.
    target: PathBuf,
    /// The inode number and mtime of the new file. If the target has others, it was not replaced
    /// yet or root has saved it since, and a rollback leaves it alone.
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

/// Copies the owner, the mode, and extended attributes such as an ACL or an SELinux label.
fn copy_access(from: &File, to: &File) -> io::Result<()> {
    let metadata = from.metadata()?;
    fchown(to, Some(metadata.uid()), Some(metadata.gid()))?;
    let (mut names, mut value) = (vec![0; XATTR_BYTES], vec![0; XATTR_BYTES]);
    let length = match flistxattr(from, names.as_mut_slice()) {
        Err(rustix::io::Errno::NOTSUP) => 0,
        listed => listed?,
    };
    names.truncate(length);
    // IMA and EVM attributes are hashes or signatures of the old file, and would be wrong for the
    // new one.
    let is_kept = |name: &&[u8]| !matches!(*name, b"" | b"security.ima" | b"security.evm");
    for name in names.split(|byte| *byte == 0).filter(is_kept) {
        let length = fgetxattr(from, name, value.as_mut_slice())?;
        let value = value.get(..length).unwrap_or_default();
        fsetxattr(to, name, value, XattrFlags::empty())?;
    }
    to.set_permissions(metadata.permissions())
}

/// Exclusive write access to one policy folder, for as long as this value lives.
pub struct Store {
    journal: PathBuf,
    _lock: File,
}

impl Store {
    /// Waits for `lock`, then rolls back any interrupted change to `folder`. The second value says
    /// whether there was one.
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

    /// Whether `folder` holds a change that was interrupted, or is being made.
    pub fn is_unfinished(folder: &Path) -> bool {
        folder.join(JOURNAL).exists()
    }

    fn undo(&self) -> io::Result<bool> {
        let Some(journal) = contents(&self.journal)? else {
            return Ok(false);
        };
        // The journal is synced before any rename, so if it cannot be parsed there is nothing to
        // roll back.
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

    /// Writes the new files beside the old ones, under temporary names. A change may create a file
    /// only if it touches no other.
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
    /// Each file to replace, and the contents that it must still have.
    files: Vec<(PathBuf, Option<Vec<u8>>)>,
}

impl Prepared<'_> {
    pub fn commit(self) -> Result<(), Error> {
        for (target, old) in &self.files {
            // A text editor does not take our lock, so check for its changes just before the
            // rename.
            if contents(target).map_err(about(target))? != *old {
                return Err(Error::Changed(target.clone()));
            }
            fs::rename(beside(target, "new"), target).map_err(about(target))?;
            let synced = sync_folder_of(target);
            // A change to one file has no journal and took effect with the rename, so a failed
            // fsync must not be reported as a failed change.
            if self.files.len() > 1 {
                synced.map_err(about(target))?;
            }
        }
        let journal = &self.store.journal;
        if self.files.len() > 1 {
            remove(journal).map_err(about(journal))?;
            // Removing the journal committed the change. It cannot be rolled back now, so a failed
            // fsync is not reported.
            let _ = sync_folder_of(journal);
        }
        Ok(())
    }
}

impl Drop for Prepared<'_> {
    fn drop(&mut self) {
        // If the rollback fails, keep the journal and the old files, so that the next holder of the
        // lock can try again.
        if self.store.undo().is_ok() {
            for (target, _) in &self.files {
                // A temporary file that cannot be removed is harmless: it is never loaded, and the
                // next change replaces it.
                let _ = ["new", "old"].map(|suffix| remove(&beside(target, suffix)));
            }
        }
    }
}
