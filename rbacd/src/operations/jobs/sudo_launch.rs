//! Making a listed command start as it would under sudo: its name, variables, group and directory.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::launch::Prepared;
use super::request::{CommandRequest, SudoLaunch};
use super::rule_options::{may_be_inherited, name_of, set_primary_group, set_variable};
use crate::keeper::protocol::TargetDirectory;

/// Variables that `-E` does not pass, since they make a shell, an interpreter or a library load code
/// or read files of the caller's choosing. They are those of sudo's default `env_delete`.
const NOT_PRESERVED: &str = "BASHOPTS BASH_ENV CDPATH ENV FPATH GLOBIGNORE HOSTALIASES IFS \
    JAVA_TOOL_OPTIONS LOCALDOMAIN NLSPATH NULLCMD PATH_LOCALE PERL5DB PERL5LIB PERL5OPT \
    PERLIO_DEBUG PERLLIB PS4 PYTHONHOME PYTHONINSPECT PYTHONPATH PYTHONUSERBASE READNULLCMD \
    RES_OPTIONS RUBYLIB RUBYOPT SHELLOPTS TERMCAP TERMINFO TERMINFO_DIRS TERMPATH TMPPREFIX ZDOTDIR";
/// sudo cuts `SUDO_COMMAND` short too, since execve(2) limits the length of one variable.
const COMMAND_CHARACTERS: usize = 4096;

pub fn apply(sudo: &SudoLaunch, command: &CommandRequest, prepared: &mut Prepared) {
    set_environment(sudo, command, prepared);
    let (launch, flags) = (&mut prepared.launch, &sudo.flags);
    if let Some(gid) = sudo.gid {
        set_primary_group(launch, gid);
    }
    launch.falls_back_to_shell = true;

    // A bare name is the last part of the rule's path, so it says no more than the path does.
    let file_name = Path::new(std::ffi::OsStr::from_bytes(&launch.program)).file_name();
    let file_name = file_name.unwrap_or_default().as_bytes();
    match launch.argv.first_mut() {
        Some(name) if flags.login => *name = [b"-", file_name].concat(),
        Some(name) if command.argv.first().is_some_and(|typed| typed == file_name) => {
            *name = file_name.to_vec();
        }
        _ => {}
    }

    let home = sudo.target.account.home.as_os_str().as_bytes();
    let path = match flags.directory.as_slice() {
        [] => flags.login.then(|| home.to_vec()),
        [b'~', rest @ ..] if matches!(rest, [] | [b'/', ..]) => Some([home, rest].concat()),
        path => Some(path.to_vec()),
    };
    launch.target_directory = path.map(|path| TargetDirectory {
        path,
        is_required: !flags.directory.is_empty(),
    });
    if flags.edit {
        let file = command.argv.last().cloned();
        prepared.command_line = [b"sudoedit".to_vec()].into_iter().chain(file).collect();
    }
    // The log shows the variables that the caller set, since they can change what a program does.
    let variables = flags
        .variables
        .iter()
        .map(|variable| variable.clone().into_bytes());
    prepared.command_line.splice(..0, variables);
}

fn set_environment(sudo: &SudoLaunch, command: &CommandRequest, prepared: &mut Prepared) {
    let (user, target, flags) = (&sudo.user.account, &sudo.target.account, &sudo.flags);
    let launch = &mut prepared.launch;
    if flags.preserve_environment {
        let preserved = command
            .environment
            .iter()
            .filter(|variable| is_preserved(variable));
        preserved.for_each(|variable| set_variable(launch, variable));
    }
    let has = |name| {
        launch
            .environment
            .iter()
            .any(|variable| name_of(variable) == name)
    };
    let text: String = sudo.command_text.chars().take(COMMAND_CHARACTERS).collect();
    let variables = [
        (!has("TERM")).then(|| "TERM=unknown".to_owned()),
        (!has("MAIL") && !flags.preserve_environment)
            .then(|| format!("MAIL=/var/mail/{}", target.name)),
        (flags.set_home || flags.login).then(|| format!("HOME={}", target.home.display())),
        Some(format!("SUDO_COMMAND={text}")),
        Some(format!("SUDO_USER={}", user.name)),
        Some(format!("SUDO_UID={}", user.uid)),
        Some(format!("SUDO_GID={}", user.gid)),
        Some(format!("SUDO_HOME={}", user.home.display())),
    ];
    for variable in variables.iter().flatten().chain(&flags.variables) {
        set_variable(launch, variable.as_bytes());
    }
}

fn is_preserved(variable: &[u8]) -> bool {
    let name = name_of(variable);
    may_be_inherited(variable)
        && !matches!(name, "USER" | "LOGNAME")
        && !name.starts_with("LD_")
        && !name.starts_with("_RLD")
        && !NOT_PRESERVED.split(' ').any(|listed| listed == name)
}
