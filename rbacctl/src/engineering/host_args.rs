//! The options of `import` and `migrate` that say where a host's users, groups and sudo rules are.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rbac_common::bus::{Error, Kind};
use rbac_common::text::printable;
use rbac_engineering::import::{Directory, Host, ImportError, Sudoers};

const SUDOERS: &str = "/etc/sudoers";

#[derive(clap::Args)]
pub struct HostArgs {
    /// Read this file instead of /etc/sudoers
    #[arg(long, value_name = "FILE")]
    sudoers: Option<PathBuf>,
    /// Read groups only
    #[arg(long, conflicts_with = "sudoers")]
    no_sudoers: bool,
    /// Read users from this passwd file instead of the name service
    #[arg(long, value_name = "FILE")]
    passwd: Option<PathBuf>,
    /// Read groups from this group file instead of the name service
    #[arg(long, value_name = "FILE")]
    group: Option<PathBuf>,
    /// Take the sudo rules for this host name instead of this host's
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// Users below this uid are system accounts
    #[arg(long, value_name = "UID", default_value_t = 1000)]
    pub min_uid: u32,
}

impl HostArgs {
    /// The files that the options name.
    pub fn files(&self) -> Vec<&Path> {
        let named = [&self.sudoers, &self.passwd, &self.group];
        named.into_iter().flatten().map(PathBuf::as_path).collect()
    }

    /// Whether the users and groups are copies, and so not this host's.
    pub fn is_other_host(&self) -> bool {
        self.passwd.is_some() || self.group.is_some()
    }

    fn sudoers_path(&self) -> Option<&Path> {
        let own = Some(Path::new(SUDOERS))
            .filter(|path| !self.no_sudoers && path.try_exists().unwrap_or(true));
        self.sudoers.as_deref().or(own)
    }

    /// /etc, or the folder that stands in for it, if sudoers is read at all.
    pub fn sudoers_folder(&self) -> Option<PathBuf> {
        let path = std::path::absolute(self.sudoers_path()?).ok()?;
        let is_own = path.starts_with("/etc");
        Some(
            if is_own {
                Path::new("/etc")
            } else {
                path.parent()?
            }
            .to_owned(),
        )
    }

    pub fn read(&self) -> Result<Host, Error> {
        let own_name = || {
            rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .into_owned()
        };
        let name = self.host.clone().unwrap_or_else(own_name);
        let sudoers = self.sudoers_path().map(|path| Sudoers::read(path, &name));
        let sudoers = sudoers.transpose().map_err(failure)?.unwrap_or_default();
        let directory = Directory::read(self.passwd.as_deref(), self.group.as_deref(), &sudoers)
            .map_err(failure)?;
        Ok(Host {
            name,
            directory,
            sudoers,
        })
    }
}

fn failure(error: ImportError) -> Error {
    let message = printable(&error.to_string()).into_owned();
    match error {
        ImportError::Unreadable { error, .. } if error.kind() == ErrorKind::PermissionDenied => {
            Error::new(
                Kind::Refused,
                format!("{message}; run this as root, or read only the groups with --no-sudoers"),
            )
        }
        ImportError::Unreadable { .. } => Error::new(Kind::Usage, message),
        ImportError::Syntax(_) => Error::new(Kind::Refused, message),
        ImportError::Directory(_) => Error::fault(message),
    }
}
