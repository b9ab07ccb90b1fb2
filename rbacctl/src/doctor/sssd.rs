//! Whether SSSD lets Active Directory users through the PAM service `rbacd`.
//!
//! With `access_provider = ad`, SSSD maps each PAM service to a group policy logon right, and by
//! default its account check denies a service that it has no mapping for. See sssd-ad(5).

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use super::stack::{self, Files};
use super::{Finding, note, problem};

const SERVICE: &str = "rbacd";
const CONFIG: &str = "/etc/sssd/sssd.conf";
const SNIPPETS: &str = "/etc/sssd/conf.d";

/// One section's keys and values.
type Section<'a> = BTreeMap<&'a str, &'a str>;

pub fn check(files: Files) -> Vec<Finding> {
    let lines = stack::load(files, SERVICE, "account").unwrap_or_default();
    if !lines.iter().any(|line| line.module == "pam_sss.so") {
        return Vec::new();
    }
    let mut config = String::new();
    for path in config_files() {
        match fs::read(&path) {
            Ok(bytes) => config += &(String::from_utf8_lossy(&bytes) + "\n"),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                let message = format!(
                    "{} was not checked, because you may not read it",
                    path.display()
                );
                return vec![note(message, "run `rbacctl doctor` as root")];
            }
            Err(_) => {}
        }
    }
    let finding = |domain: &str| {
        problem(
            format!(
                "SSSD's [{domain}] enforces Active Directory's group policy and denies the PAM service {SERVICE}, \
                 so its users fail rbacd's account and password checks"
            ),
            format!(
                "add `ad_gpo_map_permit = +{SERVICE}` to [{domain}] in {CONFIG}, then run `systemctl restart sssd`"
            ),
        )
    };
    denying_domains(&config).into_iter().map(finding).collect()
}

/// In the order in which SSSD reads them. A later file overrides an earlier one.
fn config_files() -> Vec<PathBuf> {
    let entries = fs::read_dir(SNIPPETS).into_iter().flatten().flatten();
    let mut paths: Vec<PathBuf> = entries
        .filter(|entry| {
            let name = entry.file_name();
            let name = name.to_string_lossy();
            name.ends_with(".conf") && !name.starts_with('.')
        })
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    paths.insert(0, CONFIG.into());
    paths
}

/// The names of the sections, such as `domain/corp.example`, that deny our service.
fn denying_domains(config: &str) -> Vec<&str> {
    let mut sections = BTreeMap::<&str, Section>::new();
    let mut current = "";
    for line in config.lines().map(str::trim) {
        if let Some(name) = line
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            current = name.trim();
        } else if let Some((key, value)) = line.split_once('=') {
            // A comment keeps its `#` or `;`, and so matches no key that we look for.
            sections
                .entry(current)
                .or_default()
                .insert(key.trim(), value.trim());
        }
    }
    sections.retain(|name, section| name.starts_with("domain/") && denies_service(section));
    sections.into_keys().collect()
}

fn denies_service(domain: &Section) -> bool {
    let is = |key: &str, default: &str, wanted: &str| {
        domain
            .get(key)
            .copied()
            .unwrap_or(default)
            .eq_ignore_ascii_case(wanted)
    };
    let mapping = domain.iter().find_map(|(key, services)| {
        let right = key.strip_prefix("ad_gpo_map_")?;
        let mut added = services
            .split(',')
            .filter_map(|item| item.trim().strip_prefix('+'));
        added.any(|service| service == SERVICE).then_some(right)
    });
    let is_denied = match mapping {
        Some(right) => right == "deny",
        None => is("ad_gpo_default_right", "deny", "deny"),
    };
    is_denied
        && is("access_provider", "", "ad")
        && is("ad_gpo_access_control", "enforcing", "enforcing")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_enforcing_ad_domain_without_a_mapping_denies() {
        for (more, denies) in [
            ("", true),
            ("# ad_gpo_map_permit = +rbacd", true),
            ("ad_gpo_map_permit = +rbacd-other", true),
            ("ad_gpo_map_deny = +rbacd", true),
            ("[domain/other]\nad_gpo_map_permit = +rbacd", true),
            ("ad_gpo_map_permit = -sudo, +rbacd", false),
            ("ad_gpo_map_interactive=+rbacd", false),
            ("[sssd]\n[domain/corp]\nad_gpo_map_permit = +rbacd", false),
            ("ad_gpo_access_control = Permissive", false),
            ("ad_gpo_default_right = permit", false),
            ("access_provider = simple", false),
        ] {
            let config = format!("[domain/corp]\r\naccess_provider = ad\n{more}\n");
            assert_eq!(
                denying_domains(&config) == ["domain/corp"],
                denies,
                "{more}"
            );
        }
    }
}
