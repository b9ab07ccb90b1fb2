//! `edit`, which is `rbac-sudo -e` under our own name.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rbac_common::bus::{Error, Kind};

use crate::failure::{Outcome, cannot};
use crate::output::Format;

#[derive(clap::Args)]
pub struct Args {
    /// Use a rule that edits as this user instead of root
    #[arg(long = "as", value_name = "USER")]
    run_as: Option<String>,
    /// The files, which need not exist yet
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// Returns only if it fails.
pub fn edit(args: &Args, format: Format) -> Outcome {
    if format != Format::Text {
        return Err(Error::new(
            Kind::Usage,
            "edit has no result to print; leave out --json",
        ));
    }
    let ours = std::env::current_exe().map_err(cannot("find rbac-sudo"))?;
    let mut command = Command::new(ours.with_file_name("rbac-sudo"));
    command.arg0("rbacctl").arg("--edit");
    command.args(args.run_as.iter().map(|user| format!("--user={user}")));
    Err(cannot("run rbac-sudo")(
        command.arg("--").args(&args.files).exec(),
    ))
}
