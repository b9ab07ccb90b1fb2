//! What `migrate` prints: the losses, the comparison with sudo, and the steps that finish the move.

use std::path::Path;

use rbac_common::policy::listed;
use rbac_common::spelling::shell_word;
use rbac_common::text::printable;
use rbac_engineering::migrate::Report;
use serde::Serialize;

use super::verify::Verification;
use crate::engineering::{counted, left_out_line, section, shown};

const ALL: usize = usize::MAX;

#[derive(Serialize)]
pub struct Summary {
    pub written: bool,
    /// The file of the installed policy that the output is to become.
    pub destination: String,
    #[serde(flatten)]
    pub report: Report,
    pub verification: Option<Verification>,
    /// Shell commands that install and load the output.
    pub install: Vec<String>,
    /// Shell commands that take users out of the groups that roles now give.
    pub steps: Vec<String>,
    /// The services that those steps take groups from.
    pub affected: Vec<String>,
}

pub fn install_steps(output: &Path, destination: &str, is_in_place: bool) -> Vec<String> {
    let output = std::path::absolute(output).unwrap_or_else(|_| output.to_owned());
    let install = format!(
        "install -m 644 {} {}",
        shell_word(&output.to_string_lossy()),
        shell_word(destination)
    );
    let steps = [
        (!is_in_place).then_some(install),
        Some("rbacctl policy reload".to_owned()),
    ];
    steps.into_iter().flatten().collect()
}

pub fn removal_steps(report: &Report) -> Vec<String> {
    let mut steps = Vec::new();
    for (user, groups) in &report.replaced_groups {
        let step =
            |group: &String| format!("gpasswd -d {} {}", shell_word(user), shell_word(group));
        steps.extend(groups.iter().map(step));
    }
    steps
}

impl Summary {
    pub fn text(&self, output: &Path) -> String {
        let report = &self.report;
        let static_groups = report.static_groups.iter();
        let findings = [
            section(
                "Service accounts",
                report.service_accounts.iter().cloned(),
                ALL,
            ),
            section("Narrowed", report.narrowed.iter().map(left_out_line), ALL),
            section("Left out", report.left_out.iter().map(left_out_line), ALL),
            section(
                "Groups that keep their members",
                static_groups.map(|(group, reason)| format!("{group}: {reason}")),
                ALL,
            ),
            section("Take care", report.cautions.iter().cloned(), ALL),
            self.verification
                .as_ref()
                .map(comparison)
                .unwrap_or_default(),
        ]
        .concat();
        if !self.written {
            return findings;
        }
        [
            format!(
                "Wrote {} with {}. It keeps all that the installed policy gives.\n",
                shown(output),
                counted(report.new_roles.len(), "new role")
            ),
            findings,
            section("Review it, then load it as root", self.install.iter().cloned(), ALL),
            section(
                "Keep a root shell open. Once a new login shows its roles, take users out of the static groups",
                self.steps.iter().cloned(),
                ALL,
            ),
            section("That takes groups from what runs outside a login", self.affected.iter().cloned(), ALL),
            "\nLast, once the roles work for everyone, make sure that root can log in without sudo, and install\n\
             the rbac-sudo package, which removes sudo. Leave the groups that sudoers names as they are:\n\
             roles are assigned to them.\n"
                .to_owned(),
        ]
        .concat()
    }
}

fn comparison(found: &Verification) -> String {
    if !found.sudo_installed {
        return "\nNothing was verified, since sudo is not installed.\n".to_owned();
    }
    let missing = match found.not_asked.is_empty() {
        true => String::new(),
        false => format!(
            "`sudo -l` cannot answer for sudoedit or for a missing program, so these were not compared: {}.\n",
            printable(&listed(&found.not_asked))
        ),
    };
    format!(
        "\nAsked sudo and the policy {}: sudo allows {}, and the policy allows {} of those. {}.\n{missing}{}",
        counted(found.questions, "question"),
        found.allowed_by_sudo,
        found.allowed_by_both,
        counted(found.differences.len(), "difference"),
        section(
            "Differences",
            found.differences.iter().map(ToString::to_string),
            ALL
        )
    )
}
