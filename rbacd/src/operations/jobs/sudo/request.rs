//! What a caller of `rbac-sudo` asks for, with its user, group and program looked up.
//!
//! The errors here are in sudo's words, since scripts match on them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use rbac_common::bus::is_passed_on;
use rbac_common::calls::{JobOptions, SudoOptions};
use rbac_common::permission::{ANY, ANY_FURTHER, Command};
use rbac_directory::Member;

use crate::audit::{Limit, Rule};
use crate::daemon::Daemon;
use crate::errors::CallError;
use crate::limits::{COMMAND_BYTES, TEXT_BYTES, check_lengths};
use crate::operations::jobs::program::{self, shell_of};
use crate::operations::jobs::request::CommandRequest;
use crate::operations::jobs::rule_options::{find_group, name_of};
use crate::sync::spawn_blocking;

pub struct SudoRequest {
    pub user: Arc<Member>,
    pub target: Arc<Member>,
    /// The group of `-g`.
    pub gid: Option<u32>,
    /// The program to run, or the file to edit.
    pub program: PathBuf,
    pub command: CommandRequest,
    pub flags: SudoOptions,
}

/// The account of a user who is given by name, or as `#` and a uid. This blocks.
pub fn find_user(daemon: &Daemon, user: &str) -> Result<Arc<Member>, CallError> {
    let name = match user.strip_prefix('#').map(str::parse) {
        None => Some(user.to_owned()),
        Some(Ok(uid)) => rbac_directory::account(uid)?.map(|account| account.name),
        Some(Err(_)) => None,
    };
    let member = name
        .map(|name| daemon.directory.member(&name))
        .transpose()?;
    let unknown = || CallError::refused(Rule::UnknownUser, format!("unknown user {user}"));
    member.flatten().ok_or_else(unknown)
}

impl SudoRequest {
    pub async fn resolve(
        daemon: &'static Daemon,
        user: Arc<Member>,
        mut argv: Vec<Vec<u8>>,
        options: JobOptions,
        flags: SudoOptions,
    ) -> Result<Self, CallError> {
        check_sizes(&options, &flags)?;
        let resolve = move || {
            let target = match (options.run_as.as_str(), flags.group.is_empty()) {
                ("", true) => find_user(daemon, "root")?,
                ("", false) => user.clone(),
                (name, _) => find_user(daemon, name)?,
            };
            let unknown =
                || CallError::refused(Rule::Command, format!("unknown group {}", flags.group));
            let gid = match flags.group.as_str() {
                "" => None,
                group => Some(find_group(daemon, group)?.ok_or_else(unknown)?),
            };
            let first = argv.first_mut();
            let first = first.ok_or_else(|| CallError::usage("name a command to run"))?;
            if first.is_empty() {
                let shell = shell_of(if flags.login { &target } else { &user });
                first.extend(shell.as_os_str().as_bytes());
            }
            let name = OsStr::from_bytes(first).to_owned();
            let command = CommandRequest::new(argv, options)?;
            let program = match flags.edit {
                true if command.argv.len() != 1 || !name.as_bytes().starts_with(b"/") => {
                    return Err(CallError::usage(
                        "name one file to edit, by its absolute path",
                    ));
                }
                true => name.into(),
                false => program::find(&name)?,
            };
            Ok(Self {
                user,
                target,
                gid,
                program,
                command,
                flags,
            })
        };
        spawn_blocking(resolve).await?
    }

    /// The program's path and its arguments, as sudo shows them.
    pub fn command_text(&self) -> String {
        let mut text = self.program.to_string_lossy().into_owned();
        if self.flags.edit {
            return format!("sudoedit {text}");
        }
        for argument in self.command.argv.iter().skip(1) {
            text.push(' ');
            text.push_str(&String::from_utf8_lossy(argument));
        }
        text
    }

    /// Fails if `rule` does not allow the variables or the directory that the caller asks for.
    pub fn check_flags(&self, rule: &Command) -> Result<(), CallError> {
        let options = rule.options();
        // Whoever may run anything could run `env`, so sudo's ALL implies SETENV as well.
        let allows_anything = rule.path == Command::ANY_PROGRAM
            && rule.patterns() == [ANY_FURTHER]
            && !options.noexec;
        let allows_any_variable = allows_anything || options.env.contains(ANY);
        let refused: Vec<&str> = (self.flags.variables.iter())
            .filter(|variable| !allows_any_variable && !is_passed_on(variable))
            .map(|variable| name_of(variable.as_bytes()))
            .filter(|name| !options.allows_variable(name))
            .collect();
        let message = if self.flags.preserve_environment && !allows_any_variable {
            "sorry, you are not allowed to preserve the environment".to_owned()
        } else if !refused.is_empty() {
            let names: String = refused.join(", ").chars().take(1000).collect();
            format!(
                "sorry, you are not allowed to set the following environment variables: {names}"
            )
        } else if !self.flags.directory.is_empty() && !allows_anything {
            let program = self.program.display();
            format!("you are not permitted to use the -D option with {program}")
        } else {
            return Ok(());
        };
        Err(CallError::refused(Rule::Command, message))
    }
}

fn check_sizes(options: &JobOptions, flags: &SudoOptions) -> Result<(), CallError> {
    check_lengths(&[&options.run_as, &flags.group, &flags.role])?;
    let size: usize = flags
        .variables
        .iter()
        .map(|variable| variable.len() + 1)
        .sum();
    if size > COMMAND_BYTES || flags.variables.len() > 1024 || flags.directory.len() > TEXT_BYTES {
        let message = "the variables or the directory are too long; pass the data in a file";
        return Err(CallError::limit(Limit::Command, message));
    }
    if options.seconds != 0
        || flags
            .variables
            .iter()
            .any(|variable| !variable.contains('='))
    {
        return Err(CallError::usage(
            "leave out seconds, and give each variable as NAME=value",
        ));
    }
    Ok(())
}
