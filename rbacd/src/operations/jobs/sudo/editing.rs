//! The command line of the job that reads and replaces a file for `sudoedit`: see [`crate::editing`].

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use jiff::Timestamp;

use super::listing::Subject;
use crate::daemon::Daemon;
use crate::errors::CallError;
use crate::sync::spawn_blocking;

pub async fn editing_command(
    daemon: &'static Daemon,
    subject: &Subject,
    file: &Path,
) -> Result<Vec<Vec<u8>>, CallError> {
    let groups: BTreeSet<String> = {
        let engine = &daemon.state().engine;
        let authorized = engine.authorized(&subject.identity, Timestamp::now());
        let roles = authorized.roles.iter().chain(authorized.suspended.keys());
        let groups = roles.flat_map(|role| engine.policy().groups_of(role));
        groups.map(str::to_owned).collect()
    };
    let look_up = move || {
        let found = daemon.directory.gids(groups.iter().map(String::as_str));
        found.map(|found| Vec::from_iter(found.into_iter().map(|(_, gid)| gid)))
    };
    let from_roles = spawn_blocking(look_up).await??;
    let gids = subject.member.gids.iter().chain(&from_roles);
    Ok(vec![
        // In the keeper's fork, this is rbacd.
        b"/proc/self/exe".to_vec(),
        b"--edit".to_vec(),
        subject.member.account.uid.to_string().into_bytes(),
        Vec::from_iter(gids.map(u32::to_string))
            .join(",")
            .into_bytes(),
        file.as_os_str().as_bytes().to_vec(),
    ])
}
