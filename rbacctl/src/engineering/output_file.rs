//! Writes a command's output file atomically, and refuses to overwrite a file that someone else
//! wrote.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rbac_common::bus::{Error, Kind};

use super::shown;
use crate::failure::cannot;

pub struct OutputFile {
    /// The path with symbolic links resolved, so that the rename replaces the file and not the
    /// link.
    path: PathBuf,
    existing: Option<fs::Metadata>,
}

impl OutputFile {
    /// Refuses, before any long work, a file that is one of `inputs` or lacks our `signature`.
    pub fn new(path: &Path, signature: &str, inputs: &[&Path], force: bool) -> Result<Self, Error> {
        let refuse = |why: &str| Err(Error::new(Kind::Usage, format!("{} {why}", shown(path))));
        let existing = fs::metadata(path).ok();
        let is_input = |file: &fs::Metadata| {
            inputs
                .iter()
                .filter_map(|input| fs::metadata(input).ok())
                .any(|input| (input.dev(), input.ino()) == (file.dev(), file.ino()))
        };
        let is_ours = || {
            let mut start = vec![0; signature.len()];
            File::open(path)
                .and_then(|mut file| file.read_exact(&mut start))
                .is_ok()
                && start == signature.as_bytes()
        };
        match &existing {
            Some(file) if file.is_dir() => return refuse("is a folder; name the file to write"),
            Some(file) if force || !file.is_file() || file.len() == 0 => {}
            Some(file) if is_input(file) => {
                return refuse(
                    "is also an input; write to another file, or replace it with --force",
                );
            }
            Some(_) if !is_ours() => {
                return refuse(
                    "exists and was not written by this command; write to another file, or replace it with --force",
                );
            }
            None if !folder_of(path).is_dir() => {
                return refuse("is in a folder that does not exist; create it first");
            }
            _ => {}
        }
        Ok(Self {
            path: fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()),
            existing,
        })
    }

    pub fn write(&self, text: &str) -> Result<(), Error> {
        let written = match &self.existing {
            Some(device) if !device.is_file() => fs::write(&self.path, text),
            _ => self.replace(text),
        };
        written.map_err(cannot(&format!("write {}", shown(&self.path))))
    }

    fn replace(&self, text: &str) -> io::Result<()> {
        let mode = self
            .existing
            .as_ref()
            .map_or(0o644, |file| file.mode() & 0o777);
        let mut draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder_of(&self.path))?;
        if let Some(file) = &self.existing {
            // fchown(2) to another user works only for root. Anyone else becomes the new file's
            // owner.
            let _ = fchown(draft.as_file(), Some(file.uid()), Some(file.gid()));
            draft
                .as_file()
                .set_permissions(Permissions::from_mode(mode))?;
        }
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(&self.path)?;
        Ok(())
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| *folder != Path::new(""))
        .unwrap_or(Path::new("."))
}
