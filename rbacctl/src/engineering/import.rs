//! `rbacctl import`: what this host grants today, as CSV for `rbacctl mine`. It changes nothing.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use rbac_common::bus::{Error, Kind};
use rbac_common::policy::listed;
use rbac_common::text::printable;
use rbac_engineering::import::{Directory, Host, Import, ImportError, LeftOut, Sudoers};
use serde_json::json;

use super::output_file::OutputFile;
use super::section;
use crate::failure::{Outcome, YES};
use crate::output::{self, Format};

const SUDOERS: &str = "/etc/sudoers";

#[derive(clap::Args)]
pub struct Args {
    /// Write the CSV here instead of to standard output
    #[arg(short, long, value_name = "FILE.csv")]
    output: Option<PathBuf>,
    /// Replace the output even if it holds something else
    #[arg(long, requires = "output")]
    force: bool,
    /// Read this file instead of /etc/sudoers
    #[arg(long, value_name = "FILE")]
    sudoers: Option<PathBuf>,
    /// Import groups only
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
    /// Users below this uid are system accounts, and are left out
    #[arg(long, value_name = "UID", default_value_t = 1000)]
    min_uid: u32,
}

fn failure(error: ImportError) -> Error {
    let message = printable(&error.to_string()).into_owned();
    match error {
        ImportError::Unreadable { error, .. } if error.kind() == ErrorKind::PermissionDenied => {
            Error::new(
                Kind::Refused,
                format!("{message}; run this as root, or import only the groups with --no-sudoers"),
            )
        }
        ImportError::Unreadable { .. } => Error::new(Kind::Usage, message),
        ImportError::Syntax(_) => Error::new(Kind::Refused, message),
        ImportError::Directory(_) => Error::fault(message),
    }
}

/// Whether sudo also takes rules from a directory.
fn has_other_sources() -> bool {
    let switch = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let sources = switch.lines().filter_map(|line| {
        line.trim_start()
            .strip_prefix("sudoers:")?
            .split('#')
            .next()
    });
    sources
        .flat_map(str::split_whitespace)
        .any(|source| matches!(source, "ldap" | "sss"))
}

pub fn import(args: &Args, format: Format) -> Outcome {
    let inputs: Vec<&Path> = [&args.sudoers, &args.passwd, &args.group]
        .into_iter()
        .flatten()
        .map(PathBuf::as_path)
        .collect();
    let target = args
        .output
        .as_deref()
        .map(|path| OutputFile::new(path, "user,permission\n", &inputs, args.force))
        .transpose()?;
    let name = args.host.clone().unwrap_or_else(|| {
        rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned()
    });
    let own = Some(Path::new(SUDOERS))
        .filter(|path| !args.no_sudoers && path.try_exists().unwrap_or(true));
    let sudoers = args
        .sudoers
        .as_deref()
        .or(own)
        .map(|path| Sudoers::read(path, &name));
    let sudoers = sudoers.transpose().map_err(failure)?.unwrap_or_default();
    let directory = Directory::read(args.passwd.as_deref(), args.group.as_deref(), &sudoers)
        .map_err(failure)?;
    let mut import = Host {
        name,
        directory,
        sudoers,
    }
    .import(args.min_uid);
    if args.sudoers.is_none() && !args.no_sudoers && has_other_sources() {
        import
            .cautions
            .push("sudo also takes rules from a directory, and those were not read".to_owned());
    }

    match target {
        Some(target) => target.write(&import.access.to_csv())?,
        None if format == Format::Text => output::print(&import.access.to_csv())?,
        None => {}
    }
    if format == Format::Json {
        let pairs = import
            .access
            .pairs()
            .map(|(user, one)| json!({ "user": user, "permission": one.bare() }));
        let Import {
            left_out,
            cautions,
            steps,
            ..
        } = &import;
        output::json(
            &json!({ "pairs": pairs.collect::<Vec<_>>(), "left_out": left_out, "cautions": cautions, "steps": steps }),
        )?;
    } else {
        // If stderr is closed, there is nowhere to report the error.
        let _ = io::stderr().write_all(describe(&import).as_bytes());
    }
    Ok(YES)
}

fn describe(import: &Import) -> String {
    let left_out = import.left_out.iter().map(
        |LeftOut {
             at,
             what,
             users,
             reason,
         }| match users.is_empty() {
            true => format!("{at}: {what}: {reason}"),
            false => format!("{at}: {what} (for {}): {reason}", listed(users)),
        },
    );
    [
        format!("Imported {}.\n", super::counted(import.access.pairs().count(), "pair")),
        section("Left out", left_out, usize::MAX),
        section("Take care", import.cautions.iter().cloned(), usize::MAX),
        section(
            "Once the mined policy is loaded and a new login shows its roles, take users out of the static groups.\n\
             Keep a root shell open, and skip any group that sshd, pam_access or polkit looks up by name",
            import.steps.iter().cloned(),
            usize::MAX,
        ),
    ]
    .concat()
}
