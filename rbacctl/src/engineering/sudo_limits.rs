//! What limits sudo from outside sudoers. A policy made from sudoers alone would lift such limits.
//!
//! `etc` is the folder that holds sudoers, so a copy of another host's /etc is checked too.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use rbac_common::bus::{Error, Kind};
use rbac_engineering::import::Host;

use super::shown;

/// The stacks that every service includes, rbacd's own among them.
const SHARED_STACKS: [&str; 6] = [
    "common-auth",
    "common-account",
    "common-password",
    "common-session",
    "common-session-noninteractive",
    "system-auth",
];
/// Modules that check the caller's password and account, as `reauthenticate` does.
const PASSWORD_MODULES: [&str; 3] = ["pam_unix.so", "pam_sss.so", "pam_permit.so"];
/// Modules that prepare a session and turn nobody away.
const SETUP_MODULES: [&str; 5] = [
    "pam_env.so",
    "pam_keyinit.so",
    "pam_limits.so",
    "pam_systemd.so",
    "pam_umask.so",
];
const MAX_INCLUDE_DEPTH: usize = 16;

fn read_if_present(path: &Path) -> Result<Option<String>, Error> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::new(
            Kind::Refused,
            format!("cannot read {}: {error}", shown(path)),
        )),
    }
}

/// Why sudoers may not be all of sudo's rules, according to nsswitch.conf.
pub fn rule_sources(etc: &Path) -> Result<Option<String>, Error> {
    let path = etc.join("nsswitch.conf");
    let text = read_if_present(&path)?.unwrap_or_default().to_lowercase();
    Ok((1..).zip(text.lines()).find_map(|(number, line)| {
        let (database, sources) = line.split('#').next()?.split_once(':')?;
        let mut sources = sources.split_whitespace().filter(|_| database.trim() == "sudoers");
        let source = sources.find(|source| matches!(*source, "ldap" | "sss"))?;
        Some(format!(
            "{}:{number} says `sudoers: {source}`, so sudo also takes rules from a directory, and those may allow or forbid what the files do not; copy them into sudoers or the policy",
            shown(&path)
        ))
    }))
}

/// Why sudo's PAM stack may turn away someone whom sudoers allows.
pub fn pam_restrictions(etc: &Path, host: &Host) -> Result<Option<String>, Error> {
    let folder = etc.join("pam.d");
    for service in host.sudoers.pam_services() {
        let mut stack = Stack {
            folder: &folder,
            checks_password: false,
        };
        let path = folder.join(service);
        let found = match stack.first_restriction(&path, 0)? {
            None if path.exists() && !stack.checks_password => Some(format!(
                "{} does not accept the user's password",
                shown(&path)
            )),
            found => found,
        };
        if let Some(found) = found {
            return Ok(Some(format!(
                "{found}, and roles would not apply that restriction; add it to /etc/pam.d/rbacd, which roles with `reauthenticate` use, or express it in the policy"
            )));
        }
    }
    Ok(None)
}

struct Stack<'a> {
    folder: &'a Path,
    checks_password: bool,
}

impl Stack<'_> {
    fn first_restriction(&mut self, path: &Path, depth: usize) -> Result<Option<String>, Error> {
        let text = read_if_present(path)?.unwrap_or_default();
        let (mut lines, mut continued) = (Vec::new(), String::new());
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.split('#').next().unwrap_or_default().trim_end();
            continued += line.strip_suffix('\\').unwrap_or(line);
            continued.push(' ');
            if !line.ends_with('\\') {
                lines.push((number, std::mem::take(&mut continued)));
            }
        }
        for (number, line) in lines {
            let words: Vec<_> = line.split_whitespace().collect();
            let is_harmless = match words[..] {
                [] | ["password", ..] => true,
                ["@include", name] | [_, "include" | "substack", name] => {
                    let is_shared = SHARED_STACKS.contains(&name);
                    let is_auth = matches!(words.first(), Some(&("@include" | "auth")));
                    self.checks_password |= is_auth && is_shared && name.ends_with("-auth");
                    let included = self.folder.join(name);
                    if !is_shared
                        && depth < MAX_INCLUDE_DEPTH
                        && let Some(found) = self.first_restriction(&included, depth + 1)?
                    {
                        return Ok(Some(found));
                    }
                    is_shared || depth < MAX_INCLUDE_DEPTH && included.exists()
                }
                [kind, control, ..] => {
                    let module = words.iter().find(|word| word.ends_with(".so"));
                    let module = module
                        .and_then(|path| path.rsplit('/').next())
                        .unwrap_or_default();
                    let is_password = PASSWORD_MODULES.contains(&module);
                    self.checks_password |= kind == "auth" && is_password;
                    is_password
                        || SETUP_MODULES.contains(&module)
                        || matches!(control, "optional" | "sufficient")
                }
                _ => false,
            };
            if !is_harmless {
                return Ok(Some(format!(
                    "{}:{number} has `{}`",
                    shown(path),
                    words.join(" ")
                )));
            }
        }
        Ok(None)
    }
}
