//! sudo's command line: short flags that can be joined, long ones that can be abbreviated, and
//! `NAME=value` words among them, up to the command.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Run,
    Edit,
    List,
    Validate,
    /// `-k` with nothing else to do.
    Forget,
    /// `-K`
    ForgetEverywhere,
    Help,
    Version,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub mode: Mode,
    pub user: Option<String>,
    pub group: Option<String>,
    pub role: Option<String>,
    pub other_user: Option<String>,
    pub prompt: Option<String>,
    pub directory: Option<OsString>,
    pub askpass: bool,
    pub background: bool,
    pub login: bool,
    pub shell: bool,
    /// `-l` was given twice.
    pub long_list: bool,
    pub no_update: bool,
    pub non_interactive: bool,
    pub preserve_environment: bool,
    pub reset_timestamp: bool,
    pub set_home: bool,
    pub stdin: bool,
    /// The names in `--preserve-env=`.
    pub preserved: Vec<String>,
    /// Each as `NAME=value`.
    pub variables: Vec<String>,
    pub command: Vec<OsString>,
}

/// Why the command line is wrong. It is empty where sudo prints nothing but its usage.
#[derive(Debug, PartialEq, Eq)]
pub struct UsageError(pub String);

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Switch,
    TakesValue,
    /// A flag of sudo's that we lack, with what to do instead.
    Lacking(&'static str),
}
use Kind::{Lacking, Switch, TakesValue};

/// `--host` has no letter here, since `-h` alone asks for help.
const FLAGS: &[(u8, &str, Kind)] = &[
    (b'A', "askpass", Switch),
    (
        b'a',
        "auth-type",
        Lacking("/etc/pam.d/rbacd decides how you authenticate"),
    ),
    (
        b'B',
        "bell",
        Lacking("put a bell character in the prompt of -p"),
    ),
    (b'b', "background", Switch),
    (
        b'C',
        "close-from",
        Lacking("a command gets only stdin, stdout and stderr"),
    ),
    (b'c', "login-class", Lacking("Linux has no login classes")),
    (b'D', "chdir", TakesValue),
    (b'E', "preserve-env", Switch),
    (b'e', "edit", Switch),
    (b'g', "group", TakesValue),
    (b'H', "set-home", Switch),
    (b'h', "help", Switch),
    (0, "host", Lacking("run the command on that host")),
    (b'i', "login", Switch),
    (b'K', "remove-timestamp", Switch),
    (b'k', "reset-timestamp", Switch),
    (b'l', "list", Switch),
    (b'N', "no-update", Switch),
    (b'n', "non-interactive", Switch),
    (
        b'P',
        "preserve-groups",
        Lacking("a command has its target user's groups"),
    ),
    (b'p', "prompt", TakesValue),
    (b'R', "chroot", Lacking("run chroot(8) as the command")),
    (b'r', "role", TakesValue),
    (b'S', "stdin", Switch),
    (b's', "shell", Switch),
    (
        b'T',
        "command-timeout",
        Lacking("run timeout(1) before sudo"),
    ),
    (b't', "type", Lacking("SELinux types are not changed")),
    (b'U', "other-user", TakesValue),
    (b'u', "user", TakesValue),
    (b'V', "version", Switch),
    (b'v', "validate", Switch),
];

fn error<T>(message: impl Into<String>) -> Result<T, UsageError> {
    Err(UsageError(message.into()))
}

fn text(word: &[u8]) -> Result<String, UsageError> {
    String::from_utf8(word.to_vec())
        .or_else(|_| error(format!("{} is not UTF-8", word.escape_ascii())))
}

/// Parses the words after the program's name.
pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Flags, UsageError> {
    let (mut flags, mut words) = (Flags::default(), words.into_iter());
    while let Some(word) = words.next() {
        match word.as_bytes() {
            b"--" => break,
            [b'-', b'-', long @ ..] => flags.read_long(long, &mut words)?,
            [b'-', letters @ ..] if !letters.is_empty() => flags.read_short(letters, &mut words)?,
            variable @ [first, ..] if !b"/=".contains(first) && variable.contains(&b'=') => {
                flags.variables.push(text(variable)?);
            }
            _ => {
                flags.command.push(word);
                break;
            }
        }
    }
    flags.command.extend(words);
    let has_shell = flags.login || flags.shell;
    if flags.mode == Mode::Run && flags.reset_timestamp && !has_shell && flags.command.is_empty() {
        flags.mode = Mode::Forget;
    }
    flags.check().map(|()| flags)
}

impl Flags {
    fn read_long(
        &mut self,
        word: &[u8],
        words: &mut impl Iterator<Item = OsString>,
    ) -> Result<(), UsageError> {
        let mut parts = word.splitn(2, |byte| *byte == b'=');
        let (name, value) = (text(parts.next().unwrap_or_default())?, parts.next());
        let mut matches: Vec<_> = FLAGS
            .iter()
            .filter(|flag| flag.1.starts_with(&name))
            .collect();
        if matches.iter().any(|flag| flag.1 == name) {
            matches.retain(|flag| flag.1 == name);
        }
        let &(letter, long, kind) = match matches.as_slice() {
            [flag] => *flag,
            [] => return error(format!("unrecognized option '--{name}'")),
            _ => return error(format!("option '--{name}' is ambiguous")),
        };
        match (kind, value) {
            (Lacking(advice), _) => error(format!("rbac-sudo does not support --{long}; {advice}")),
            (Switch, None) => self.switch_on(letter),
            (Switch, Some(names)) if letter == b'E' => {
                let names = text(names)?;
                self.preserved.extend(names.split(',').map(str::to_owned));
                match names.split(',').find(|name| name.contains('=')) {
                    Some(name) => error(format!("invalid environment variable name: {name}")),
                    None => Ok(()),
                }
            }
            (Switch, Some(_)) => error(format!("option '--{long}' doesn't allow an argument")),
            (TakesValue, Some(value)) => self.set(letter, value),
            (TakesValue, None) => match words.next() {
                Some(value) => self.set(letter, value.as_bytes()),
                None => error(format!("option '--{long}' requires an argument")),
            },
        }
    }

    fn read_short(
        &mut self,
        mut letters: &[u8],
        words: &mut impl Iterator<Item = OsString>,
    ) -> Result<(), UsageError> {
        while let [letter, rest @ ..] = letters {
            let shown = letter.escape_ascii();
            match FLAGS
                .iter()
                .find(|flag| flag.0 == *letter)
                .map(|flag| flag.2)
            {
                None => return error(format!("invalid option -- '{shown}'")),
                Some(Lacking(advice)) => {
                    return error(format!("rbac-sudo does not support -{shown}; {advice}"));
                }
                Some(Switch) if *letter == b'h' && (!rest.is_empty() || words.next().is_some()) => {
                    return error(
                        "rbac-sudo does not support -h with a host; run the command on that host",
                    );
                }
                Some(Switch) => self.switch_on(*letter)?,
                Some(TakesValue) if !rest.is_empty() => return self.set(*letter, rest),
                Some(TakesValue) => {
                    return match words.next() {
                        Some(value) => self.set(*letter, value.as_bytes()),
                        None => error(format!("option requires an argument -- '{shown}'")),
                    };
                }
            }
            letters = rest;
        }
        Ok(())
    }

    fn switch_on(&mut self, letter: u8) -> Result<(), UsageError> {
        let switch = match letter {
            b'A' => &mut self.askpass,
            b'b' => &mut self.background,
            b'E' => &mut self.preserve_environment,
            b'H' => &mut self.set_home,
            b'i' => &mut self.login,
            b'k' => &mut self.reset_timestamp,
            b'N' => &mut self.no_update,
            b'n' => &mut self.non_interactive,
            b'S' => &mut self.stdin,
            b's' => &mut self.shell,
            b'l' if self.mode == Mode::List => &mut self.long_list,
            b'l' => return self.set_mode(Mode::List),
            b'e' => return self.set_mode(Mode::Edit),
            b'K' => return self.set_mode(Mode::ForgetEverywhere),
            b'V' => return self.set_mode(Mode::Version),
            b'v' => return self.set_mode(Mode::Validate),
            _ => return self.set_mode(Mode::Help),
        };
        *switch = true;
        Ok(())
    }

    fn set_mode(&mut self, mode: Mode) -> Result<(), UsageError> {
        if ![Mode::Run, mode].contains(&self.mode) {
            return error(
                "Only one of the -e, -h, -i, -K, -l, -s, -v or -V options may be specified",
            );
        }
        self.mode = mode;
        Ok(())
    }

    /// As in sudo, giving a value twice is an error, so that a wrapper's choice cannot be overridden.
    fn set(&mut self, letter: u8, value: &[u8]) -> Result<(), UsageError> {
        let was_set = match letter {
            b'D' => self
                .directory
                .replace(OsStr::from_bytes(value).into())
                .is_some(),
            b'g' => self.group.replace(text(value)?).is_some(),
            b'p' => self.prompt.replace(text(value)?).is_some(),
            b'r' => self.role.replace(text(value)?).is_some(),
            b'U' => self.other_user.replace(text(value)?).is_some(),
            _ => self.user.replace(text(value)?).is_some(),
        };
        if was_set || (value.is_empty() && letter != b'p') {
            return error("");
        }
        Ok(())
    }

    fn check(&self) -> Result<(), UsageError> {
        let (has_shell, has_command) = (self.login || self.shell, !self.command.is_empty());
        let has_target = self.user.is_some() || self.group.is_some();
        let has_run_flag = has_shell
            || self.background
            || self.preserve_environment
            || self.set_home
            || !self.variables.is_empty();
        let fits_mode = match self.mode {
            Mode::Run => has_command || has_shell,
            Mode::Edit => has_command && !has_run_flag && self.directory.is_none(),
            Mode::List => !has_run_flag && (has_command || !has_target),
            Mode::Validate => !has_run_flag && !has_command,
            _ => !has_run_flag && !has_command && !has_target,
        };
        if self.login && self.shell {
            error("you may not specify both the -i and -s options")
        } else if self.login && self.preserve_environment {
            error("you may not specify both the -i and -E options")
        } else if self.askpass && self.stdin {
            error("the -A and -S options may not be used together")
        } else if self.other_user.is_some() && self.mode != Mode::List {
            error("the -U option may only be used with the -l option")
        } else if !fits_mode {
            error("")
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<Flags, UsageError> {
        parse(line.split_whitespace().map(OsString::from))
    }

    #[test]
    fn flags_end_at_the_command() {
        let flags = parsed("-nHuledger A=1 --gr adm B=2 env -u C=3").unwrap();
        assert_eq!(
            (flags.user.as_deref(), flags.group.as_deref()),
            (Some("ledger"), Some("adm"))
        );
        assert!(flags.non_interactive && flags.set_home);
        assert_eq!(flags.variables, ["A=1", "B=2"]);
        assert_eq!(flags.command, ["env", "-u", "C=3"]);
        assert_eq!(parsed("/opt/a=b").unwrap().command, ["/opt/a=b"]);
    }

    #[test]
    fn each_flag_that_we_lack_is_refused_by_name() {
        for (letter, long, _) in FLAGS.iter().filter(|flag| matches!(flag.2, Lacking(_))) {
            let short = (*letter != 0).then(|| format!("-{}", char::from(*letter)));
            for flag in short.into_iter().chain([format!("--{long}")]) {
                let UsageError(message) = parsed(&format!("{flag} x id")).unwrap_err();
                assert!(
                    message.contains(&format!("does not support {flag};")),
                    "{message}"
                );
            }
        }
    }

    #[test]
    fn the_help_and_the_man_page_have_each_flag_that_works() {
        let page = include_str!("../../man/rbac-sudo.1").replace(r"\-", "-");
        for (letter, long, _) in FLAGS.iter().filter(|flag| !matches!(flag.2, Lacking(_))) {
            let both = format!("-{}, --{long}", char::from(*letter));
            assert!(
                include_str!("help.txt").contains(&both) && page.contains(&both),
                "{both}"
            );
        }
    }
}
