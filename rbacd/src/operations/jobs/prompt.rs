//! Starting bash or zsh so that its prompt shows the roles.
//!
//! The user's own start-up files set the prompt, so the shell is pointed at a file of ours that
//! loads theirs and then adds `RBAC_ROLES`. fish needs no help: it reads `vendor_conf.d` itself.
//! The files are in `etc/shell` of the source tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Does nothing unless `argv` is a bare `bash` or `zsh`. It is for the caller's own shell, never for
/// a listed command, which must run exactly as its rule says.
pub fn show_roles(argv: &mut Vec<Vec<u8>>, environment: &mut Vec<Vec<u8>>) {
    let [program] = argv.as_slice() else {
        return;
    };
    let name = Path::new(OsStr::from_bytes(program)).file_name();
    match name.and_then(OsStr::to_str) {
        Some("bash") => {
            if let Some(file) = installed("prompt.bash") {
                argv.extend([b"--rcfile".to_vec(), file.as_os_str().as_bytes().to_vec()]);
            }
        }
        Some("zsh") => {
            if let Some(folder) = installed("zsh/.zshenv").as_deref().and_then(Path::parent) {
                for own in environment
                    .iter_mut()
                    .filter(|v| v.starts_with(b"ZDOTDIR="))
                {
                    own.splice(..0, *b"RBAC_");
                }
                environment.push([b"ZDOTDIR=", folder.as_os_str().as_bytes()].concat());
            }
        }
        _ => {}
    }
}

/// A file in `PREFIX/share/rbac`, given that we are `PREFIX/sbin/rbacd`. If it is missing, the shell
/// must start as usual, or it would skip the user's own files.
fn installed(name: &str) -> Option<PathBuf> {
    let daemon = std::env::current_exe().ok()?;
    let file = daemon.parent()?.parent()?.join("share/rbac").join(name);
    file.is_file().then_some(file)
}
