//! From the flags to the arguments of the daemon's calls.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use rbac_common::bus::{Client, Error, Kind};
use rbac_common::calls::{FindCommand, FoundCommand, JobOptions, Sudo, SudoOptions};

use crate::flags::Flags;

pub struct Request {
    /// The program as it was typed, for messages.
    name: String,
    argv: Vec<Vec<u8>>,
    user: String,
    sudo: SudoOptions,
}

impl Request {
    /// With `-D`, this also changes our own directory, which the command then starts in.
    pub fn new(flags: &Flags) -> Result<Self, Error> {
        let mut words = command_words(flags);
        let mut request = Self {
            name: words
                .first()
                .map(|name| name.display().to_string())
                .unwrap_or_default(),
            argv: Vec::new(),
            user: flags.user.clone().unwrap_or_default(),
            sudo: sudo_options(flags)?,
        };
        if let Some(program) = words.first_mut() {
            // To the daemon, an empty name stands for a shell.
            if program.is_empty() && !flags.login && !flags.shell {
                return Err(request.not_found());
            }
            let located = rbac_job::locate(Path::new(program)).map_err(|_| request.not_found())?;
            // The daemon knows where these two lead, and a shell shows its spelling in `$0`.
            let folder = Path::new(program).parent();
            if !folder
                .is_some_and(|folder| folder.as_os_str() == "/bin" || folder.as_os_str() == "/sbin")
            {
                *program = located;
            }
        }
        request.argv = words.into_iter().map(OsString::into_vec).collect();
        // Anyone may start a command where they could have gone with `cd`. Any other directory is
        // entered as the target, which the rule has to allow.
        if let Some(directory) = &flags.directory
            && (flags.login
                || directory.as_bytes().starts_with(b"~")
                || env::set_current_dir(directory).is_err())
        {
            request.sudo.directory = directory.as_bytes().to_vec();
        }
        Ok(request)
    }

    pub fn for_editing(flags: &Flags, file: &Path) -> Result<Self, Error> {
        let mut sudo = sudo_options(flags)?;
        sudo.edit = true;
        Ok(Self {
            name: "sudoedit".to_owned(),
            argv: vec![file.as_os_str().as_bytes().to_vec()],
            user: flags.user.clone().unwrap_or_default(),
            sudo,
        })
    }

    fn not_found(&self) -> Error {
        Error::new(Kind::NotFound, format!("{}: command not found", self.name))
    }

    /// Puts a missing program in sudo's words.
    pub fn reword(&self, error: Error) -> Error {
        match error.kind {
            Kind::NotFound => self.not_found(),
            _ => error,
        }
    }

    fn job_options(&self) -> JobOptions {
        let mut options = JobOptions::default();
        options.run_as.clone_from(&self.user);
        options
    }

    pub fn find(&self, client: &mut Client) -> Result<FoundCommand, Error> {
        let found = client.send(&FindCommand {
            argv: self.argv.clone(),
            options: self.job_options(),
            sudo: self.sudo.clone(),
        });
        found.map_err(|error| self.reword(error))?.parse()
    }

    /// The daemon is offered every variable, and passes on those that the rule allows.
    pub fn call(&self, role: Option<&str>) -> Sudo {
        let assignment =
            |(name, value): (OsString, OsString)| [name.as_bytes(), value.as_bytes()].join(&b'=');
        let (mut options, mut sudo) = (self.job_options(), self.sudo.clone());
        options.environment = env::vars_os().map(assignment).collect();
        if let Some(role) = role {
            role.clone_into(&mut sudo.role);
        }
        let argv = self.argv.clone();
        Sudo {
            argv,
            options,
            sudo,
        }
    }
}

fn sudo_options(flags: &Flags) -> Result<SudoOptions, Error> {
    let mut sudo = SudoOptions::default();
    sudo.group = flags.group.clone().unwrap_or_default();
    sudo.role = flags.role.clone().unwrap_or_default();
    sudo.other_user = flags.other_user.clone().unwrap_or_default();
    sudo.login = flags.login;
    sudo.preserve_environment = flags.preserve_environment;
    sudo.set_home = flags.set_home;
    sudo.no_update = flags.no_update || flags.reset_timestamp;
    for name in &flags.preserved {
        match env::var(name) {
            Ok(value) => sudo.variables.push(format!("{name}={value}")),
            Err(env::VarError::NotPresent) => {}
            Err(_) => {
                return Err(Error::new(
                    Kind::Usage,
                    format!("the value of {name} is not UTF-8"),
                ));
            }
        }
    }
    sudo.variables.extend(flags.variables.iter().cloned());
    Ok(sudo)
}

/// The command, or with `-i` or `-s` the shell that runs it.
fn command_words(flags: &Flags) -> Vec<OsString> {
    if !flags.login && !flags.shell {
        return flags.command.clone();
    }
    let mut words = vec![
        env::var_os("SHELL")
            .filter(|_| flags.shell)
            .unwrap_or_default(),
    ];
    if !flags.command.is_empty() {
        words.extend(["-c".into(), shell_text(&flags.command)]);
    }
    words
}

/// Joins words for a shell's `-c`. As in sudo, `$` is the one special character that keeps its meaning.
fn shell_text(words: &[OsString]) -> OsString {
    let escape = |word: &OsString| {
        let mut escaped = Vec::new();
        for &byte in word.as_bytes() {
            if byte.is_ascii() && !byte.is_ascii_alphanumeric() && !b"_-$".contains(&byte) {
                escaped.push(b'\\');
            }
            escaped.push(byte);
        }
        escaped
    };
    OsString::from_vec(words.iter().map(escape).collect::<Vec<_>>().join(&b' '))
}
