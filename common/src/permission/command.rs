//! A rule that allows a program to be run or a file to be edited, and what it matches.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::pattern::{fixed_part, only_match};
use super::{ANY, ANY_ARGUMENT, ANY_FURTHER, Capability, Glob, Options, argument_matches};
use crate::spelling::{Invalid, check_name};

/// The user that an edit rule is for, unless it names another.
pub(super) const ROOT: &str = "root";

/// A rule that allows a program to be run, or a file to be edited.
///
/// A program's rule is written `[run_as=USER] [capabilities=A,B] [run_as_group=GROUP] [env=A,B]
/// [noexec] [glob] PATH [PATTERN…]`, with a shell's quoting. A file's is `edit:[run_as=USER ]PATH`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Command {
    /// An absolute path, `*` for any program, or [`Self::EDIT`].
    pub path: String,
    /// One pattern for each argument; a last `...` allows any further ones. This list also
    /// stores the rule's [`Options`], so read it through [`Self::patterns`].
    pub args: Vec<String>,
    /// `None` runs it as the caller, and `*` as any user whom the caller names.
    pub run_as: Option<String>,
    pub capabilities: BTreeSet<Capability>,
}

impl Command {
    /// The path that stands for any program.
    pub const ANY_PROGRAM: &str = "*";

    /// The `path` of a rule that allows editing the files that its one pattern matches.
    pub const EDIT: &str = "edit";

    /// The rule that allows editing, as root, the files that the [`Glob`] `pattern` matches.
    pub fn edit(pattern: &str) -> Self {
        Self {
            path: Self::EDIT.to_owned(),
            args: vec![pattern.to_owned()],
            run_as: Some(ROOT.to_owned()),
            capabilities: BTreeSet::new(),
        }
    }

    pub fn is_edit(&self) -> bool {
        self.path == Self::EDIT
    }

    /// The pattern of an edit rule.
    pub fn edited_path(&self) -> Option<&str> {
        let pattern = self.args.first().filter(|_| self.is_edit());
        pattern.map(String::as_str)
    }

    pub fn options(&self) -> Options {
        Options::unpack(&self.args).0
    }

    /// One pattern for each argument.
    pub fn patterns(&self) -> &[String] {
        Options::unpack(&self.args).1
    }

    /// The same rule with `options` in place of its own.
    #[must_use]
    pub fn with_options(mut self, options: &Options) -> Self {
        self.args = options.pack(self.patterns());
        self
    }

    fn is_glob(&self) -> bool {
        self.is_edit() || self.options().glob
    }

    /// The one argument that `pattern`, which is one of this rule's, matches if it has no wildcard.
    pub(crate) fn only_match(&self, pattern: &str) -> Option<String> {
        match self.is_glob() && pattern != ANY_FURTHER {
            true => Glob::parse(pattern).ok()?.literal(),
            false => only_match(pattern),
        }
    }

    fn allows_argument(&self, pattern: &str, argument: &[u8]) -> bool {
        match self.is_glob() {
            true => Glob::parse(pattern).is_ok_and(|glob| glob.matches(argument)),
            false => argument_matches(pattern, argument),
        }
    }

    /// Whether `arguments`, without the program's name, match the patterns one for one.
    pub fn allows_arguments<A: AsRef<OsStr>>(&self, arguments: &[A]) -> bool {
        let (fixed, open) = fixed_part(self.patterns());
        (arguments.len() == fixed.len() || open && arguments.len() > fixed.len())
            && (fixed.iter().zip(arguments))
                .all(|(pattern, one)| self.allows_argument(pattern, one.as_ref().as_bytes()))
    }

    /// Whether it allows any program with any arguments, and so can write any file of its target.
    fn allows_anything(&self) -> bool {
        self.path == Self::ANY_PROGRAM && self.patterns() == [ANY_FURTHER]
    }

    /// Whether it allows editing `file`, which must be absolute and have no empty, `.` or `..` part.
    pub fn allows_editing(&self, file: &Path) -> bool {
        is_plain_path(file.as_os_str().as_bytes())
            && (self.allows_anything() || self.is_edit() && self.allows_arguments(&[file]))
    }

    /// Whether this rule passes a check for `asked`, whose arguments are literal text. The rule must
    /// have the capabilities and variables of `asked`, and its user and group if it names them.
    pub(crate) fn allows(&self, asked: &Self) -> bool {
        let is_listed = match asked.edited_path() {
            Some(file) => self.allows_editing(Path::new(file)),
            None => {
                (self.path == asked.path || self.path == Self::ANY_PROGRAM)
                    && self.allows_arguments(asked.patterns())
            }
        };
        if !is_listed {
            return false;
        }
        let (options, wanted) = (self.options(), asked.options());
        (asked.run_as.is_none() || includes(&self.run_as, &asked.run_as))
            && (wanted.run_as_group.is_none()
                || includes(&options.run_as_group, &wanted.run_as_group))
            && wanted.env.iter().all(|name| options.allows_variable(name))
            && asked.capabilities.is_subset(&self.capabilities)
    }

    /// Whether `self` allows everything that `other` does. Two different patterns with wildcards
    /// are not compared, so the answer can be a false no, but never a false yes.
    pub fn covers(&self, other: &Self) -> bool {
        if self.path != Self::ANY_PROGRAM && self.path != other.path {
            return false;
        }
        let (wide, narrow) = (self.options(), other.options());
        let covers_use = match other.is_edit() && !self.is_edit() {
            true => self.allows_anything(),
            false => self.covers_arguments(other) && (narrow.noexec || !wide.noexec),
        };
        covers_use
            && includes(&self.run_as, &other.run_as)
            && includes(&wide.run_as_group, &narrow.run_as_group)
            && narrow.env.iter().all(|name| wide.allows_variable(name))
            && self.capabilities.is_superset(&other.capabilities)
    }

    /// Whether every list of arguments that `other` allows is one that `self` allows.
    pub(crate) fn covers_arguments(&self, other: &Self) -> bool {
        let (wide, wide_open) = fixed_part(self.patterns());
        let (narrow, narrow_open) = fixed_part(other.patterns());
        let lengths_fit = if wide_open {
            narrow.len() >= wide.len()
        } else {
            !narrow_open && narrow.len() == wide.len()
        };
        lengths_fit
            && wide.iter().zip(narrow).all(|(wide, narrow)| {
                wide == narrow && self.is_glob() == other.is_glob()
                    || wide == ANY_ARGUMENT && self.is_glob()
                    || (other.only_match(narrow))
                        .is_some_and(|only| self.allows_argument(wide, only.as_bytes()))
            })
    }

    pub(crate) fn checked_edit(pattern: &str, run_as: Option<&str>) -> Result<Self, Invalid> {
        if !is_plain_path(pattern.as_bytes()) || pattern.contains(char::is_control) {
            return Err(Invalid::new(format!(
                "`{pattern}` cannot be edited; write a file's absolute path, without an empty, `.` or `..` part"
            )));
        }
        Glob::parse(pattern)?;
        let user = run_as.unwrap_or(ROOT);
        check_name("a user", user)?;
        if user.contains('/') {
            return Err(Invalid::new(format!("`{user}` is not the name of a user")));
        }
        Ok(Self {
            run_as: Some(user.to_owned()),
            ..Self::edit(pattern)
        })
    }

    pub(crate) fn check_path(path: &str) -> Result<(), Invalid> {
        let fault = if path == Self::ANY_PROGRAM {
            return Ok(());
        } else if !path.starts_with('/') {
            "is not absolute; write it in full, as in `/usr/bin/systemctl`"
        } else if path.contains('*') {
            "has a wildcard; name one program, or write `*` alone for any"
        } else if path
            .split('/')
            .skip(1)
            .any(|part| matches!(part, "" | "." | ".."))
        {
            "has an empty, `.` or `..` part; write the program's plain path"
        } else if path.contains(char::is_control) {
            "has a control character"
        } else {
            return Ok(());
        };
        Err(Invalid::new(format!("the command path `{path}` {fault}")))
    }

    pub(crate) fn check_args(args: &[String], glob: bool) -> Result<(), Invalid> {
        if fixed_part(args)
            .0
            .iter()
            .any(|pattern| pattern == ANY_FURTHER)
        {
            return Err(Invalid::new(
                r"`...` must be the last argument; write `\...` for three plain dots",
            ));
        }
        if args.iter().any(|pattern| pattern.contains('\0')) {
            return Err(Invalid::new("an argument cannot hold a NUL character"));
        }
        let mut globs = args.iter().filter(|_| glob);
        globs.try_for_each(|pattern| Glob::parse(pattern).map(drop))
    }
}

/// Whether a rule's user or group is the same as another's, or is `*`.
fn includes(wide: &Option<String>, narrow: &Option<String>) -> bool {
    wide == narrow || wide.as_deref() == Some(ANY)
}

fn is_plain_path(path: &[u8]) -> bool {
    let parts = path
        .strip_prefix(b"/")
        .map(|rest| rest.split(|byte| *byte == b'/'));
    parts.is_some_and(|mut parts| parts.all(|part| !matches!(part, b"" | b"." | b"..")))
}
