//! `rbacctl import`: what this host grants today, as CSV for `rbacctl mine`. It changes nothing.

use std::io::{self, Write};
use std::path::PathBuf;

use rbac_engineering::import::Import;
use serde_json::json;

use super::host_args::HostArgs;
use super::output_file::{Format as FileFormat, OutputFile};
use super::{left_out_line, section, sudo_limits};
use crate::failure::{Outcome, YES};
use crate::output::{self, Format};

#[derive(clap::Args)]
pub struct Args {
    /// Write the CSV here instead of to standard output
    #[arg(short, long, value_name = "FILE.csv")]
    output: Option<PathBuf>,
    /// Replace the output even if it was edited, or rbacctl did not write it
    #[arg(long, requires = "output")]
    force: bool,
    #[command(flatten)]
    inputs: HostArgs,
}

pub fn import(args: &Args, format: Format) -> Outcome {
    let target = (args.output.as_deref())
        .map(|path| OutputFile::new(path, FileFormat::Csv, &args.inputs.files(), args.force))
        .transpose()?;
    let mut import = args.inputs.read()?.import(args.inputs.min_uid);
    if let Some(etc) = args.inputs.sudoers_folder() {
        import.cautions.extend(sudo_limits::rule_sources(&etc)?);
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
            .map(|(user, one)| json!({ "user": user, "permission": one.bare(), "reauthenticate": import.access.needs_password(user, one) }));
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
    let left_out = import.left_out.iter().map(left_out_line);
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
