//! What of the caller's goes along to a job: variables, descriptors and the session keyring.
//!
//! The daemon reads the rest from the calling process itself: its directory, limits and priority.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use rbac_common::bus::is_passed_on;
use rbac_common::bus::link::{Link, MoreDescriptors};
use rbac_common::calls::JobOptions;

use crate::system;

/// What `assume-role -- CMD` keeps besides the terminal's type and the locale. A last `*` matches any ending.
const KEPT: &[&str] = &[
    // Agents, and the login itself.
    "SSH_*",
    "GPG_*",
    "GNUPGHOME",
    "DBUS_SESSION_BUS_ADDRESS",
    "XDG_SESSION_*",
    "TMUX",
    "TMUX_*",
    // The display.
    "DISPLAY",
    "XAUTHORITY",
    "WAYLAND_DISPLAY",
    // Proxies. Programs disagree on the case.
    "http_proxy",
    "https_proxy",
    "ftp_proxy",
    "all_proxy",
    "no_proxy",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "FTP_PROXY",
    "ALL_PROXY",
    "NO_PROXY",
    // The editor and the pager.
    "EDITOR",
    "VISUAL",
    "GIT_EDITOR",
    "SYSTEMD_EDITOR",
    "PAGER",
    "MANPAGER",
    "GIT_PAGER",
    "SYSTEMD_PAGER",
    "LESS",
    // The time zone, and Kerberos.
    "TZ",
    "KRB5*",
];

/// Which variables a job is offered.
#[derive(Clone, Copy)]
pub enum Variables {
    /// The terminal's type, the locale, and the ones in [`KEPT`].
    Usual,
    All,
}

impl Variables {
    fn includes(self, variable: &[u8]) -> bool {
        let name = variable
            .split(|byte| *byte == b'=')
            .next()
            .unwrap_or_default();
        let is_kept = |kept: &&str| match kept.strip_suffix('*') {
            Some(start) => name.starts_with(start.as_bytes()),
            None => name == kept.as_bytes(),
        };
        match self {
            Self::All => true,
            Self::Usual if KEPT.iter().any(is_kept) => true,
            _ => str::from_utf8(variable).is_ok_and(is_passed_on),
        }
    }
}

pub struct Surroundings {
    descriptors: Vec<BorrowedFd<'static>>,
}

impl Surroundings {
    /// Also gives the options that describe them to the daemon.
    pub fn gather(variables: Variables) -> (Self, JobOptions) {
        let assignment = |(name, value): (OsString, OsString)| {
            [name.as_bytes(), b"=", value.as_bytes()].concat()
        };
        let all = std::env::vars_os().map(assignment);
        let descriptors = system::inherited_descriptors();
        let mut options = JobOptions::default();
        options.environment = all
            .filter(|variable| variables.includes(variable))
            .collect();
        options.descriptors = descriptors
            .iter()
            .map(|fd| fd.as_raw_fd().unsigned_abs())
            .collect();
        options.keyring = system::offer_session_keyring().unwrap_or(0);
        (Self { descriptors }, options)
    }

    /// Sends the descriptors to the job's keeper. If the keeper has given up, its next message says why.
    pub fn send(&self, keeper: &Link) {
        for some in self.descriptors.chunks(MoreDescriptors::AT_ONCE) {
            let _ = keeper.send_with(&MoreDescriptors, some);
        }
    }
}

/// `TMUX_TMPDIR` for the processes of a role, as `NAME=value`.
///
/// A tmux server has the groups of the shell that started it, and by default every login of the user
/// finds the same server. So each role has a folder of its own for tmux's socket.
pub fn tmux_folder(role: &str) -> io::Result<Vec<u8>> {
    let uid = rustix::process::getuid().as_raw();
    let base = std::env::var_os("TMUX_TMPDIR").unwrap_or_else(|| "/tmp".into());
    let own = PathBuf::from(base).join(format!("tmux-{uid}"));
    // A role's name can be long or hold a slash, and a socket's path must be short.
    let is_plain = role.len() <= 16
        && role
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let mut hasher = DefaultHasher::new();
    role.hash(&mut hasher);
    let folder = own.join(match is_plain {
        true => format!("role-{role}"),
        false => format!("role-{:08x}", hasher.finish() >> 32),
    });
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)?;
    if fs::symlink_metadata(&own)?.uid() != uid {
        return Err(io::Error::other(format!("{} is not yours", own.display())));
    }
    Ok([b"TMUX_TMPDIR=".to_vec(), folder.into_os_string().into_vec()].concat())
}
