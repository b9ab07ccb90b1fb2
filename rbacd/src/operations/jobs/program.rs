//! Finding a program, and making sure that it is the one the policy means. All of this blocks.

use crate::audit::Rule;
use rbac_directory::Member;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rbac_common::bus::Kind;

use crate::errors::CallError;

pub const SAFE_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The kernel's own limits, when it resolves a path and reads a `#!` line.
const MAX_LINKS: usize = 40;
const MAX_INTERPRETERS: usize = 5;
const SHEBANG_BYTES: usize = 256;

/// Resolves a bare name on [`SAFE_PATH`]. A path is returned without being examined: doing that as
/// root would tell the caller about folders that they cannot read.
pub fn find(name: &OsStr) -> Result<PathBuf, CallError> {
    if name.as_bytes().contains(&b'/') {
        return Ok(name.into());
    }
    let is_program = |path: &PathBuf| {
        fs::metadata(path).is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
    };
    let found = SAFE_PATH
        .split(':')
        .map(|folder| Path::new(folder).join(name))
        .find(is_program);
    found.ok_or_else(|| {
        let message = format!(
            "{}: no such program in {SAFE_PATH}; give its path",
            name.display()
        );
        CallError::new(Kind::NotFound, Rule::NotFound, message)
    })
}

/// Whether a rule's path names `wanted`: the same name in the same folder. The name itself is not
/// resolved, since a program may act on the name that it is called by.
pub fn is_named_by(wanted: &Path, rule: &Path) -> bool {
    let folder = || rule.parent()?.canonicalize().ok();
    wanted == rule
        || (wanted.file_name() == rule.file_name() && folder().as_deref() == wanted.parent())
}

/// Says how `uid` could put another program at `path`, if they could: through the file, any folder
/// above it, any symbolic link on the way, or the same for a script's interpreter. `can_join` says
/// whether they have a group or could get it from a role.
pub fn how_replaceable(
    path: &Path,
    uid: u32,
    can_join: &dyn Fn(u32) -> bool,
) -> io::Result<Option<String>> {
    let mut program = path.to_owned();
    for _ in 0..=MAX_INTERPRETERS {
        if let Some(how) = how_redirectable(&program, uid, can_join)? {
            return Ok(Some(how));
        }
        match interpreter(&program)? {
            None => return Ok(None),
            Some(next) if next.is_absolute() => program = next,
            Some(next) => {
                let next = next.display();
                return Ok(Some(format!(
                    "its interpreter {next} is looked for in your directory"
                )));
            }
        }
    }
    Err(rustix::io::Errno::LOOP.into())
}

/// What a script's `#!` line names.
fn interpreter(program: &Path) -> io::Result<Option<PathBuf>> {
    let mut start = Vec::with_capacity(SHEBANG_BYTES);
    if fs::metadata(program)?.is_file() {
        let file = fs::File::open(program)?;
        file.take(SHEBANG_BYTES as u64).read_to_end(&mut start)?;
    }
    let line = start.strip_prefix(b"#!").unwrap_or_default();
    let line = line.split(|byte| b"\n\0".contains(byte)).next();
    let mut words = line.unwrap_or_default().split(|byte| b" \t".contains(byte));
    let name = words.find(|word| !word.is_empty());
    Ok(name.map(|name| OsStr::from_bytes(name).into()))
}

fn how_redirectable(
    path: &Path,
    uid: u32,
    can_join: &dyn Fn(u32) -> bool,
) -> io::Result<Option<String>> {
    let parts = |path: &Path| -> Vec<OsString> {
        path.components()
            .rev()
            .map(|part| part.as_os_str().into())
            .collect()
    };
    let (mut ahead, mut here, mut links) = (parts(path), PathBuf::new(), 0);
    while let Some(part) = ahead.pop() {
        if Path::new(&part).components().eq([Component::ParentDir]) {
            here.pop();
            continue;
        }
        here.push(part);
        let entry = fs::symlink_metadata(&here)?;
        if entry.is_symlink() {
            links += 1;
            if links > MAX_LINKS {
                return Err(rustix::io::Errno::LOOP.into());
            }
            ahead.extend(parts(&fs::read_link(&here)?));
            here.pop();
        } else if let Some(how) = how_writable(&here, &entry, uid, can_join) {
            return Ok(Some(format!("{} {how}", here.display())));
        }
    }
    Ok(None)
}

fn how_writable(
    path: &Path,
    entry: &Metadata,
    uid: u32,
    can_join: &dyn Fn(u32) -> bool,
) -> Option<&'static str> {
    // On a file with an ACL, the group bits are its mask: the most that any entry allows.
    let has_list =
        || rustix::fs::lgetxattr(path, "system.posix_acl_access", &mut [0_u8; 0]).is_ok();
    let for_group = entry.mode() & 0o020 != 0;
    if entry.uid() == uid {
        Some("belongs to you")
    } else if entry.mode() & 0o002 != 0 {
        Some("is writable by everyone")
    } else if for_group && can_join(entry.gid()) {
        Some("is writable by a group that you have, or that one of your roles gives")
    } else if for_group && has_list() {
        Some("has an access list that allows writing")
    } else {
        None
    }
}

pub fn shell_of(member: &Member) -> &Path {
    Some(member.account.shell.as_path())
        .filter(|shell| shell.is_absolute())
        .unwrap_or(Path::new("/bin/sh"))
}
