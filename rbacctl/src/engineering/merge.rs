//! `rbacctl merge`: two organisations' policies as one.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use rbac_common::bus::{Error, Kind};
use rbac_common::spelling::check_name;
use rbac_common::text::printable;
use rbac_engineering::merge::{
    self, MergeError, Organisation, Relation, RelationKind, Report, Which,
};
use serde_json::json;

use super::output_file::{Format as FileFormat, OutputFile};
use super::{MAX_LINES_SHOWN, counted, read_policy, section, shown};
use crate::failure::{NO, Outcome, YES};
use crate::output::{self, Format};

#[derive(clap::Args)]
pub struct Args {
    /// A policy file or folder; its roles keep their names
    #[arg(value_name = "A")]
    first: PathBuf,
    /// The other policy
    #[arg(value_name = "B")]
    second: PathBuf,
    /// The policy to write
    #[arg(short, long, value_name = "POLICY.toml")]
    output: PathBuf,
    /// Replace the output even if it was edited, or rbacctl did not write it
    #[arg(long)]
    force: bool,
    /// The word added to B's names where A uses them too [default: from B's file name]
    #[arg(long, value_name = "WORD", value_parser = |word: &str| check_name("a label", word).map(|()| word.to_owned()))]
    label: Option<String>,
    /// Whose settings hold where they differ
    #[arg(long)]
    settings: Option<Settings>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Settings {
    First,
    Second,
}

/// A short name for the policy at `path`: the last component that is not `policy`, `rbac` or `etc`.
fn label(path: &Path) -> Option<String> {
    let stems = path
        .ancestors()
        .filter_map(|part| part.file_stem()?.to_str());
    let mut distinctive = stems.filter(|stem| !matches!(*stem, "policy" | "rbac" | "etc"));
    Some(
        distinctive
            .next()?
            .replace(|c: char| !c.is_alphanumeric(), "-"),
    )
}

pub fn merge(args: &Args, format: Format) -> Outcome {
    let target = OutputFile::new(
        &args.output,
        FileFormat::Policy,
        &[&args.first, &args.second],
        args.force,
    )?;
    let (first, second) = (read_policy(&args.first)?, read_policy(&args.second)?);
    let ours = label(&args.first).unwrap_or_else(|| "a".to_owned());
    let theirs = args
        .label
        .clone()
        .or_else(|| label(&args.second).filter(|theirs| *theirs != ours))
        .unwrap_or_else(|| "b".to_owned());
    let settings = args.settings.map(|whose| match whose {
        Settings::First => Which::First,
        Settings::Second => Which::Second,
    });
    let merged = merge::merge(
        &Organisation {
            label: &ours,
            policy: &first,
        },
        &Organisation {
            label: &theirs,
            policy: &second,
        },
        settings,
    );
    let merged = match merged {
        Ok(merged) => merged,
        Err(MergeError::Clashes(clashes)) => {
            clashes
                .iter()
                .for_each(|clash| output::notice(&printable(&clash.to_string())));
            let message = "nothing was written: the merge would break a separation set";
            output::notice(message);
            format.show(
                &json!({ "error": "Refused", "message": message, "clashes": clashes }),
                |_| String::new(),
            )?;
            return Ok(NO);
        }
        Err(error @ MergeError::Inexact(_)) => {
            return Err(Error::fault(format!("nothing was written: {error}")));
        }
        Err(error) => {
            return Err(Error::new(
                Kind::Refused,
                format!("nothing was written: {error}"),
            ));
        }
    };
    target.write(&merged.text)?;
    format.show(&merged.report, |report| {
        describe(report, &args.output, &ours, &theirs)
    })?;
    Ok(YES)
}

fn describe(report: &Report, path: &Path, ours: &str, theirs: &str) -> String {
    let [mut joined, mut apart, mut contained, mut overlapping] = [const { Vec::new() }; 4];
    for Relation {
        first,
        second,
        shared_permissions,
        all_permissions,
        kind,
    } in &report.relations
    {
        let (one, other) = (format!("{first} ({ours})"), format!("{second} ({theirs})"));
        let share = format!("{shared_permissions} of {all_permissions} permissions");
        match kind {
            RelationKind::Joined => joined.push(format!("{one} = {other}")),
            RelationKind::EqualButApart { reason } => {
                apart.push(format!("{one} = {other}: {reason}"))
            }
            RelationKind::Contained {
                senior: Which::First,
            } => contained.push(format!("{other} is within {one}: {share}")),
            RelationKind::Contained {
                senior: Which::Second,
            } => contained.push(format!("{one} is within {other}: {share}")),
            RelationKind::Overlapping => {
                overlapping.push(format!("{one} and {other} share {share}"))
            }
        }
    }
    let renamed = [
        ("role", &report.renamed_roles),
        ("separation", &report.renamed_separations),
    ];
    let renamed = renamed.into_iter().flat_map(|(kind, names)| {
        names
            .iter()
            .map(move |(old, new)| format!("{kind} {old} ({theirs}) is now {new}"))
    });
    let alike = report
        .users_alike
        .iter()
        .map(|(one, other)| format!("{one} ({ours}) and {other} ({theirs})"));
    [
        format!(
            "Wrote {}: {} for {}, each with the permissions they had. Comments are not carried over.\n",
            shown(path),
            counted(report.roles, "role"),
            counted(report.users, "user")
        ),
        section(
            "Equal roles, joined under the first name",
            joined,
            usize::MAX,
        ),
        section("Equal permissions, kept apart", apart, MAX_LINES_SHOWN),
        section("Contained roles", contained, MAX_LINES_SHOWN),
        section("Overlapping roles", overlapping, MAX_LINES_SHOWN),
        section("Renamed, since the name is taken", renamed, usize::MAX),
        section(
            "Users in both, taken to be one person",
            report.users_in_both.iter().cloned(),
            MAX_LINES_SHOWN,
        ),
        section("Similar names, taken to be two people", alike, MAX_LINES_SHOWN),
    ]
    .concat()
}
