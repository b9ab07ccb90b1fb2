//! A PAM stack as Linux-PAM would run it, with its includes put in place.

use std::collections::BTreeSet;
use std::fs;

use super::{Finding, problem, read};

const FOLDERS: [&str; 2] = ["/etc/pam.d", "/usr/lib/pam.d"];
/// More than any real stack includes: files that include each other reach it.
const MOST_INCLUDES: usize = 64;

/// From a service's or included file's name to its path and text.
pub type Files<'a> = &'a dyn Fn(&str) -> Option<(String, String)>;

pub fn read_installed(name: &str) -> Option<(String, String)> {
    FOLDERS.iter().find_map(|folder| {
        let path = if name.starts_with('/') {
            name.to_owned()
        } else {
            format!("{folder}/{name}")
        };
        read(&path).map(|text| (path, text))
    })
}

pub fn installed_services() -> BTreeSet<String> {
    let entries = FOLDERS
        .iter()
        .filter_map(|folder| fs::read_dir(folder).ok())
        .flatten()
        .flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    // The others are backups, such as `sshd.dpkg-old`.
    names.filter(|name| !name.contains(['.', '~'])).collect()
}

/// One module's line.
pub struct Line {
    /// `file:line`.
    pub at: String,
    pub control: String,
    /// Without its folder.
    pub module: String,
    /// The substacks that it stands in, outermost first, and then its own number.
    pub position: Vec<usize>,
}

impl Line {
    /// What the stack does when the module returns `result`.
    pub fn action(&self, result: &str) -> &str {
        let actions = match self.control.as_str() {
            "required" => "success=ok new_authtok_reqd=ok ignore=ignore default=bad",
            "requisite" => "success=ok new_authtok_reqd=ok ignore=ignore default=die",
            "sufficient" => "success=done new_authtok_reqd=done default=ignore",
            "optional" => "success=ok new_authtok_reqd=ok default=ignore",
            other => other.trim_matches(['[', ']']),
        };
        let action = |wanted| {
            actions
                .split_whitespace()
                .find_map(|item| item.split_once('=').filter(|(key, _)| *key == wanted))
        };
        action(result)
            .or(action("default"))
            .map_or("bad", |(_, action)| action)
    }
}

/// The lines of `service` for `kind`, which is `auth`, `account` or `session`.
pub fn load(files: Files, service: &str, kind: &str) -> Result<Vec<Line>, Finding> {
    let mut loader = Loader {
        files,
        kind,
        lines: Vec::new(),
        includes: 0,
        numbers: 0,
    };
    loader.include(service, service, &[])?;
    Ok(loader.lines)
}

struct Loader<'a> {
    files: Files<'a>,
    kind: &'a str,
    lines: Vec<Line>,
    includes: usize,
    numbers: usize,
}

impl Loader<'_> {
    fn include(&mut self, name: &str, from: &str, within: &[usize]) -> Result<(), Finding> {
        self.includes += 1;
        if self.includes > MOST_INCLUDES {
            return Err(problem(
                format!("{from}: the includes go round in a circle"),
                "remove one of them",
            ));
        }
        let missing = || {
            problem(
                format!("{from}: the PAM file {name} cannot be read"),
                "restore it with mode 644, or remove the line that includes it",
            )
        };
        let (path, text) = (self.files)(name).ok_or_else(missing)?;
        for (number, line) in logical_lines(&text) {
            let at = format!("{path}:{number}");
            let (kind, rest) = field(&line);
            let (control, rest) = field(rest);
            let (module, _) = field(rest);
            self.numbers += 1;
            let position = [within, &[self.numbers]].concat();
            if kind == "@include" {
                self.include(control, &at, within)?;
            } else if kind.trim_start_matches('-').eq_ignore_ascii_case(self.kind) {
                match control.to_ascii_lowercase().as_str() {
                    "include" => self.include(module, &at, within)?,
                    "substack" => self.include(module, &at, &position)?,
                    control => self.lines.push(Line {
                        at,
                        control: control
                            .split('=')
                            .map(str::trim)
                            .collect::<Vec<_>>()
                            .join("="),
                        module: module.rsplit('/').next().unwrap_or(module).to_owned(),
                        position,
                    }),
                }
            }
        }
        Ok(())
    }
}

/// Without comments, and joined where a backslash continues them.
fn logical_lines(text: &str) -> Vec<(usize, String)> {
    let mut lines: Vec<(usize, String)> = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        match lines.last_mut().filter(|(_, last)| last.ends_with('\\')) {
            Some((_, last)) => *last = format!("{} {line}", last.trim_end_matches('\\')),
            None => lines.push((number, line.to_owned())),
        }
    }
    lines
}

/// The first word or `[bracketed list]`, and the rest.
fn field(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    let end = if text.starts_with('[') {
        text.find(']').map(|at| at + 1)
    } else {
        text.find(char::is_whitespace)
    };
    text.split_at(end.unwrap_or(text.len()))
}
