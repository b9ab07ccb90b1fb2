//! Telling a user something on their terminal.

use std::collections::BTreeSet;

use rbac_common::text::printable;
use rustix::fs::{FileType, Mode, OFlags, Stat, fstat, major, minor, open};

use super::{ProcessKey, procfs};

const PTY_MAJOR: u32 = 136;
/// How many generations below a login's leader to look: sshd's monitor, its unprivileged child and
/// the shell, and one more for newer versions of OpenSSH.
const LOGIN_DEPTH: usize = 4;
const MAX_CHILDREN: usize = 256;

fn is_device(stat: &Stat) -> bool {
    FileType::from_raw_mode(stat.st_mode) == FileType::CharacterDevice
}

/// Whether this is the program's side of a pty.
pub fn is_pty(stat: &Stat) -> bool {
    is_device(stat) && major(stat.st_rdev) == PTY_MAJOR
}

/// The name under /dev, such as `pts/1`.
pub fn name(device: u64) -> Option<String> {
    let (major, minor) = (major(device), minor(device));
    if major == PTY_MAJOR {
        return Some(format!("pts/{minor}"));
    }
    let link = std::fs::read_link(format!("/sys/dev/char/{major}:{minor}")).ok()?;
    Some(link.file_name()?.to_str()?.to_owned())
}

/// The terminals of a login: those of the processes nearest to its leader that have one.
/// sshd tells PAM nothing of the pty, which it opens later.
pub fn of_login(leader: ProcessKey) -> BTreeSet<u64> {
    let is_live = procfs::stat(leader.pid).is_ok_and(|stat| stat.started == leader.started);
    let mut level = if is_live { vec![leader.pid] } else { vec![] };
    for _ in 0..LOGIN_DEPTH {
        let terminal = |pid: &i32| procfs::stat(*pid).ok()?.terminal;
        let terminals: BTreeSet<u64> = level.iter().filter_map(terminal).collect();
        if !terminals.is_empty() {
            return terminals;
        }
        let children = level.into_iter().flat_map(procfs::children);
        level = children.take(MAX_CHILDREN).collect();
    }
    BTreeSet::new()
}

/// One line for every terminal of a session.
pub struct Notice {
    pub uid: u32,
    pub login_uid: Option<u32>,
    pub leader: ProcessKey,
    /// Other terminals that the user has called from.
    pub terminals: BTreeSet<u64>,
    pub text: String,
}

impl Notice {
    /// This reads /proc, so it can hang.
    pub fn deliver(&self) {
        let login = of_login(self.leader);
        for &device in &login {
            // After su or sudo, the terminal still belongs to whoever logged in.
            tell(device, &[self.uid, self.login_uid.unwrap_or(0)], &self.text);
        }
        for &device in self.terminals.difference(&login) {
            tell(device, &[self.uid], &self.text);
        }
    }
}

/// Writes one line, if the terminal belongs to one of `owners`: its number may have been reused.
/// It never waits, so a terminal stopped with Ctrl-S misses the line. Says whether it wrote.
pub fn tell(device: u64, owners: &[u32], text: &str) -> bool {
    let write = || {
        let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::NOFOLLOW;
        let path = format!("/dev/{}", name(device)?);
        let terminal = open(path, flags | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let stat = fstat(&terminal).ok()?;
        let is_theirs = is_device(&stat) && stat.st_rdev == device && owners.contains(&stat.st_uid);
        // The terminal may be in raw mode, which does not add a carriage return.
        let line = format!("\r\nrbac: {}\r\n", printable(text));
        is_theirs.then(|| rustix::io::write(&terminal, line.as_bytes()).ok())?
    };
    write().is_some()
}
