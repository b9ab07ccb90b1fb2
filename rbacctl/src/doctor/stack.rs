//! A PAM stack as Linux-PAM would run it, with its includes put in place.

use std::collections::BTreeSet;
use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;

use super::{Finding, problem, read};

const FOLDERS: [&str; 2] = ["/etc/pam.d", "/usr/lib/pam.d"];
/// The limit on includes. No real stack reaches it, but files that include each other do.
const MOST_INCLUDES: usize = 64;
/// What separates fields. A carriage return does not.
const BLANKS: [char; 2] = [' ', '\t'];
/// The service whose lines Linux-PAM uses when a service has none of the needed type.
const FALLBACK: &str = "other";
/// What a control may name, from pam.conf(5).
const RESULTS: &str = "success open_err symbol_err service_err system_err buf_err perm_denied auth_err \
    cred_insufficient authinfo_unavail user_unknown maxtries new_authtok_reqd acct_expired session_err cred_unavail \
    cred_expired cred_err no_module_data conv_err authtok_err authtok_recover_err authtok_lock_busy \
    authtok_disable_aging try_again ignore abort authtok_expired module_unknown bad_item conv_again incomplete default";

/// From a service's or included file's name to its path and text.
pub type Files<'a> = &'a dyn Fn(&str) -> Option<(String, String)>;

/// The first file of that name counts, even if only root may read it.
pub fn read_installed(name: &str) -> Option<(String, String)> {
    let mut paths = FOLDERS.iter().map(|folder| Path::new(folder).join(name));
    let path = paths.find(|path| path.exists())?.to_str()?.to_owned();
    read(&path).map(|text| (path, text))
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

/// One module's line, or the line that opens a substack.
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
    /// Pairs of a result and its action. `None` if Linux-PAM cannot read the control.
    fn actions(&self) -> Option<Vec<(&str, &str)>> {
        let control = self.control.trim_matches(['[', ']']);
        let actions = match control.to_ascii_lowercase().as_str() {
            "required" => "success=ok new_authtok_reqd=ok ignore=ignore default=bad",
            "requisite" => "success=ok new_authtok_reqd=ok ignore=ignore default=die",
            "sufficient" => "success=done new_authtok_reqd=done default=ignore",
            "optional" => "success=ok new_authtok_reqd=ok default=ignore",
            "substack" => "default=ignore",
            _ => control,
        };
        let is_known = |(result, action): &(&str, &str)| {
            RESULTS.split(' ').any(|known| known == *result)
                && (["ignore", "ok", "done", "bad", "die", "reset"].contains(action)
                    || action.parse::<NonZeroUsize>().is_ok())
        };
        let items = actions.split_whitespace();
        items
            .map(|item| item.split_once('=').filter(is_known))
            .collect()
    }

    /// Whether Linux-PAM can parse the control. If not, the line fails whatever its module returns.
    pub fn has_valid_control(&self) -> bool {
        self.actions().is_some()
    }

    /// What the stack does when the module returns `result`.
    pub fn action(&self, result: &str) -> &str {
        let actions = self.actions().unwrap_or_default();
        // A later pair overrides an earlier one, but `default` applies only to results that have no
        // action yet.
        let named = actions.iter().rfind(|(key, _)| *key == result);
        named
            .or(actions.iter().find(|(key, _)| *key == "default"))
            .map_or("bad", |(_, action)| action)
    }

    /// The most lines that any result jumps over.
    pub fn longest_jump(&self) -> usize {
        let actions = self.actions().unwrap_or_default().into_iter();
        let jumps = actions.filter_map(|(_, action)| action.parse().ok());
        jumps.max().unwrap_or(0)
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
    if loader.lines.is_empty() && files(FALLBACK).is_some() {
        loader.include(FALLBACK, service, &[])?;
    }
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
            let is_include = kind.eq_ignore_ascii_case("@include");
            if !is_include && !kind.trim_start_matches('-').eq_ignore_ascii_case(self.kind) {
                continue;
            }
            if (if is_include { control } else { module }).ends_with('\r') {
                return Err(problem(
                    format!("{at}: PAM takes the Windows line end for part of the file's name"),
                    format!("save {path} with Unix line ends"),
                ));
            }
            if is_include {
                self.include(control, &at, within)?;
            } else if control.eq_ignore_ascii_case("include") {
                self.include(module, &at, within)?;
            } else {
                let pieces: Vec<_> = control.split('=').map(str::trim).collect();
                self.lines.push(Line {
                    at: at.clone(),
                    control: pieces.join("="),
                    module: module.rsplit('/').next().unwrap_or(module).to_owned(),
                    position: position.clone(),
                });
                if control.eq_ignore_ascii_case("substack") {
                    self.include(module, &at, &position)?;
                }
            }
        }
        Ok(())
    }
}

/// Without comments, and joined where they end in a backslash that no comment follows.
fn logical_lines(text: &str) -> Vec<(usize, String)> {
    let mut lines: Vec<(usize, String)> = Vec::new();
    let mut goes_on = false;
    for (number, line) in (1..).zip(text.split('\n')) {
        let (words, continued) = match line.split_once('#') {
            Some((words, _)) => (words, None),
            None => (line, line.trim_end_matches(BLANKS).strip_suffix('\\')),
        };
        let words = continued.unwrap_or(words);
        match lines.last_mut().filter(|_| goes_on) {
            Some((_, last)) => last.extend([" ", words]),
            None => lines.push((number, words.to_owned())),
        }
        goes_on = continued.is_some();
    }
    lines
}

/// The first word or `[bracketed list]`, and the rest.
fn field(text: &str) -> (&str, &str) {
    let text = text.trim_start_matches(BLANKS);
    let end = if text.starts_with('[') {
        text.find(']').map(|at| at + 1)
    } else {
        text.find(BLANKS)
    };
    text.split_at(end.unwrap_or(text.len()))
}
