//! The grammar of sudoers(5). What it does not know is an error: a line that was skipped might be
//! the one that forbids something.

use std::net::Ipv6Addr;

use super::ImportError;
use super::sudoers::{Item, Kind, Rule, Runas, Setting, Statement};

/// Each tag, the setting that it stands for, and the value; `NO` before it gives the opposite.
const TAGS: [(&str, &str, bool); 8] = [
    ("PASSWD", "authenticate", true),
    ("EXEC", "noexec", false),
    ("INTERCEPT", "intercept", true),
    ("SETENV", "setenv", true),
    ("LOG_INPUT", "log_input", true),
    ("LOG_OUTPUT", "log_output", true),
    ("MAIL", "mail_all_cmnds", true),
    ("FOLLOW", "sudoedit_follow", true),
];

pub const OPTIONS: [(&str, &str); 10] = [
    ("CWD", "runcwd"),
    ("CHROOT", "runchroot"),
    ("TIMEOUT", "command_timeout"),
    ("NOTBEFORE", "notbefore"),
    ("NOTAFTER", "notafter"),
    ("ROLE", "role"),
    ("TYPE", "type"),
    ("APPARMOR_PROFILE", "apparmor_profile"),
    ("PRIVS", "privs"),
    ("LIMITPRIVS", "limitprivs"),
];

const ALIASES: [(&str, Kind); 5] = [
    ("User_Alias", Kind::User),
    ("Runas_Alias", Kind::Runas),
    ("Host_Alias", Kind::Host),
    ("Cmnd_Alias", Kind::Command),
    ("Cmd_Alias", Kind::Command),
];

type Scanned<T> = Result<T, ImportError>;

#[derive(Clone, Copy)]
pub struct Scanner<'a> {
    file: &'a str,
    rest: &'a str,
    line: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(file: &'a str, text: &'a str) -> Self {
        Self {
            file,
            rest: text,
            line: 1,
        }
    }

    fn at(&self) -> String {
        format!("{}:{}", self.file, self.line)
    }

    fn expected<T>(&self, what: &str) -> Scanned<T> {
        let found: String = self
            .rest
            .lines()
            .next()
            .unwrap_or_default()
            .chars()
            .take(30)
            .collect();
        Err(ImportError::syntax(
            &self.at(),
            &format!("expected {what} at `{found}`"),
        ))
    }

    /// Takes `text` if it comes next.
    fn take(&mut self, text: &str) -> bool {
        self.rest
            .strip_prefix(text)
            .inspect(|rest| self.rest = rest)
            .is_some()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self
            .rest
            .split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn line_end(&mut self) -> bool {
        let found = self.take("\n") || self.take("\r\n");
        self.line += usize::from(found);
        found
    }

    /// Takes a backslash that ends the line, and the blanks around it.
    fn continuation(&mut self) -> bool {
        self.attempt(|ahead| {
            ahead.take("\\").then_some(())?;
            ahead.take_while(is_blank);
            ahead.line_end().then_some(())
        })
        .is_some()
    }

    fn blanks(&mut self) -> bool {
        let mut found = false;
        while !self.take_while(is_blank).is_empty() || self.continuation() {
            found = true;
        }
        found
    }

    /// Like `take`, after any blanks.
    fn sign(&mut self, text: &str) -> bool {
        self.blanks();
        self.take(text)
    }

    fn require(&mut self, text: &str) -> Scanned<()> {
        if self.sign(text) {
            Ok(())
        } else {
            self.expected(&format!("`{text}`"))
        }
    }

    /// Keeps what `scan` takes only if it succeeds.
    fn attempt<T>(&mut self, scan: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        scan(&mut ahead).inspect(|_| *self = ahead)
    }

    fn keyword(&mut self, word: &str) -> bool {
        self.attempt(|ahead| (ahead.take(word) && ahead.blanks()).then_some(()))
            .is_some()
    }

    fn separated<T>(
        &mut self,
        separator: &str,
        mut scan: impl FnMut(&mut Self) -> Scanned<T>,
    ) -> Scanned<Vec<T>> {
        let mut items = vec![scan(self)?];
        while self.sign(separator) {
            items.push(scan(self)?);
        }
        Ok(items)
    }

    /// Text up to a blank or one of `ends`. `escaped` is given each character after a backslash.
    fn until(&mut self, ends: &str, escaped: impl Fn(&mut Self, char, &mut String)) -> String {
        let mut text = String::new();
        loop {
            text += self.take_while(|c| !is_blank(c) && !"\\\r\n".contains(c) && !ends.contains(c));
            let mut chars = self.rest.chars();
            match (chars.next(), chars.next()) {
                (Some('\\'), Some(c)) if !self.clone().continuation() => {
                    self.rest = chars.as_str();
                    escaped(self, c, &mut text);
                }
                _ => return text,
            }
        }
    }

    /// A name or value, in quotes or up to one of `ends`.
    fn word(&mut self, ends: &str) -> Scanned<String> {
        let unescape = |scanner: &mut Self, c: char, text: &mut String| {
            let hex = scanner.rest.split_at_checked(2).filter(|_| c == 'x');
            match hex.and_then(|(digits, rest)| Some((u8::from_str_radix(digits, 16).ok()?, rest)))
            {
                Some((byte, rest)) => {
                    scanner.rest = rest;
                    text.push(if byte.is_ascii() {
                        char::from(byte)
                    } else {
                        char::REPLACEMENT_CHARACTER
                    });
                }
                None => text.push(c),
            }
        };
        if !self.take("\"") {
            let word = self.until(ends, unescape);
            return if word.is_empty() {
                self.expected("a name")
            } else {
                Ok(word)
            };
        }
        let mut word = String::new();
        while !self.take("\"") {
            let before = self.rest.len();
            // In quotes, a backslash stays unless it stands before a quote.
            word += &self.until("\"", |_, c, text| {
                text.extend((c != '"').then_some('\\').into_iter().chain([c]))
            });
            word += self.take_while(is_blank);
            if self.continuation() {
                self.take_while(is_blank);
            }
            if self.rest.len() == before {
                return self.expected("a closing quote");
            }
        }
        Ok(word)
    }

    fn negation(&mut self) -> bool {
        let mut negated = false;
        while self.sign("!") {
            negated = !negated;
        }
        negated
    }

    fn member(&mut self) -> Scanned<Item> {
        let negated = self.negation();
        let address = self.attempt(|ahead| {
            let text = ahead.take_while(|c| c.is_ascii_hexdigit() || ":./".contains(c));
            text.split('/')
                .next()?
                .parse::<Ipv6Addr>()
                .ok()
                .map(|_| text.to_owned())
        });
        let start = self.rest;
        let name = match address {
            Some(address) => address,
            None if self.is_comment() => return self.expected("a name"),
            None => {
                let prefix = ["%:#", "%:", "%#", "#"]
                    .into_iter()
                    .find(|prefix| self.take(prefix));
                prefix.unwrap_or_default().to_owned() + &self.word("#>!=:,()\"")?
            }
        };
        Ok(Item {
            negated,
            literal: !start.starts_with(&name),
            name,
            ..Item::default()
        })
    }

    fn digests(&mut self) -> bool {
        let digest = |ahead: &mut Self| {
            ahead.sign(",");
            (["sha224", "sha256", "sha384", "sha512"]
                .iter()
                .any(|kind| ahead.sign(kind))
                && ahead.sign(":"))
            .then_some(())?;
            ahead.blanks();
            Some(ahead.take_while(|c| c.is_ascii_alphanumeric() || "+/=".contains(c)))
        };
        std::iter::from_fn(|| self.attempt(digest)).count() > 0
    }

    /// A path or an argument. Escapes that belong to the wildcard pattern stay.
    fn command_word(&mut self, ends: &str) -> String {
        self.until(ends, |_, c, text| {
            text.extend((!":\\,= \t#".contains(c)).then_some('\\'));
            text.push(c);
        })
    }

    /// A regular expression, which runs from `^` to the first `$` without a backslash.
    fn expression(&mut self) -> Option<String> {
        let line = self
            .rest
            .lines()
            .next()
            .filter(|line| line.starts_with('^'))?;
        let end = line
            .match_indices('$')
            .find(|(at, _)| !line.split_at(*at).0.ends_with('\\'))?
            .0;
        let (expression, rest) = self.rest.split_at(end + 1);
        self.rest = rest;
        Some(expression.to_owned())
    }

    fn command(&mut self, takes_args: bool) -> Scanned<Item> {
        let (digest, negated) = (self.digests(), self.negation());
        let name = self
            .expression()
            .unwrap_or_else(|| self.command_word(",:=#"));
        let is_program = name.starts_with(['/', '^']) || name == "sudoedit";
        if !is_program && name != "list" && !is_alias_name(&name) {
            return self.expected("a command with its full path, or an alias,");
        }
        let mut args = Vec::new();
        while is_program && takes_args && self.blanks() {
            let bare_equals = self.rest.starts_with('=');
            let expression = if args.is_empty() {
                self.expression()
            } else {
                None
            };
            match expression.unwrap_or_else(|| self.command_word(",:#")) {
                arg if arg.is_empty() => break,
                arg if arg == "=" && bare_equals => return self.expected("a backslash before `=`"),
                arg => args.push(arg),
            }
        }
        Ok(Item {
            negated,
            name,
            literal: false,
            args: (!args.is_empty()).then(|| args.join(" ")),
            digest,
        })
    }

    fn list(&mut self, kind: Kind, takes_args: bool) -> Scanned<Vec<Item>> {
        self.separated(",", |scanner| {
            if kind == Kind::Command {
                scanner.command(takes_args)
            } else {
                scanner.member()
            }
        })
    }

    fn runas(&mut self) -> Scanned<Runas> {
        let list = |scanner: &mut Self| {
            scanner.blanks();
            if scanner.rest.starts_with([':', ')']) {
                Ok(Vec::new())
            } else {
                scanner.list(Kind::Runas, false)
            }
        };
        let users = list(self)?;
        let groups = if self.sign(":") {
            list(self)?
        } else {
            Vec::new()
        };
        self.require(")")?;
        Ok(Runas { users, groups })
    }

    /// An option such as `CWD=/tmp` or a tag such as `NOPASSWD:`.
    fn flag(&mut self) -> Option<(&'static str, bool)> {
        self.blanks();
        let word = self.take_while(|c| c.is_ascii_uppercase() || c == '_');
        if let Some((_, name)) = OPTIONS.iter().find(|(option, _)| *option == word) {
            self.sign("=").then(|| self.blanks())?;
            // `*` leaves the choice to the caller, which restricts nothing.
            return Some((name, self.word(",:").ok()? != "*"));
        }
        let tag = word.strip_prefix("NO").unwrap_or(word);
        let (_, name, value) = TAGS.iter().find(|(known, ..)| *known == tag)?;
        self.sign(":").then_some((name, *value == (tag == word)))
    }

    fn rules(&mut self) -> Scanned<Vec<Rule>> {
        let users = self.list(Kind::User, false)?;
        let sections = self.separated(":", |scanner| {
            let hosts = scanner.list(Kind::Host, false)?;
            scanner.require("=")?;
            let mut rule = Rule {
                users: users.clone(),
                hosts,
                ..Rule::default()
            };
            scanner.separated(",", |scanner| {
                if scanner.sign("(") {
                    rule.runas = Some(scanner.runas()?);
                }
                rule.flags
                    .extend(std::iter::from_fn(|| scanner.attempt(Self::flag)));
                rule.at = scanner.at();
                rule.commands = vec![scanner.command(true)?];
                Ok(rule.clone())
            })
        })?;
        Ok(sections.concat())
    }

    fn defaults(&mut self) -> Scanned<Vec<Setting>> {
        let signs = [
            (":", Kind::User),
            (">", Kind::Runas),
            ("@", Kind::Host),
            ("!", Kind::Command),
        ];
        let binding = match signs.into_iter().find(|(sign, _)| self.take(sign)) {
            Some((_, kind)) => Some((kind, self.list(kind, false)?)),
            None => None,
        };
        self.separated(",", |scanner| {
            let mut value = (!scanner.negation()).then(String::new);
            let name = scanner
                .take_while(|c| c.is_ascii_alphanumeric() || c == '_')
                .to_owned();
            if name.is_empty() {
                return scanner.expected("a setting");
            }
            if ["=", "+=", "-="].iter().any(|sign| scanner.sign(sign)) {
                scanner.blanks();
                value = Some(scanner.word(",#")?);
            }
            Ok(Setting {
                at: scanner.at(),
                binding: binding.clone(),
                name,
                value,
            })
        })
    }

    fn alias(&mut self, kind: Kind) -> Scanned<(String, Vec<Item>)> {
        self.blanks();
        let name = self.take_while(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_alias_name(name) || name == "ALL" {
            return self.expected("an alias name in capitals");
        }
        self.require("=")?;
        Ok((name.to_owned(), self.list(kind, true)?))
    }

    /// Whether a comment comes next, and not a user id.
    fn is_comment(&self) -> bool {
        let number = self
            .rest
            .strip_prefix('#')
            .map(|rest| rest.strip_prefix('-').unwrap_or(rest));
        number.is_some_and(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    /// Takes the rest of the line if it is blank or a comment.
    fn nothing_more(&mut self) -> bool {
        self.blanks();
        if self.is_comment() {
            self.take_while(|c| c != '\n');
        }
        self.line_end() || self.rest.is_empty()
    }

    pub fn statement(&mut self) -> Scanned<Option<Statement>> {
        let statement = loop {
            // The old spelling of an include is a comment unless it starts the line.
            let old = !self.blanks();
            let includes = [
                ("@includedir", true),
                ("@include", true),
                ("#includedir", old),
                ("#include", old),
            ];
            if let Some((word, _)) = includes
                .into_iter()
                .find(|(word, counts)| *counts && self.keyword(word))
            {
                break Statement::Include {
                    path: self.word("")?,
                    folder: word.ends_with("dir"),
                };
            }
            if self.rest.is_empty() {
                return Ok(None);
            }
            if self.nothing_more() {
                continue;
            }
            if let Some((_, kind)) = ALIASES.into_iter().find(|(word, _)| self.keyword(word)) {
                break Statement::Aliases(
                    kind,
                    self.separated(":", |scanner| scanner.alias(kind))?,
                );
            }
            let defaults = |ahead: &mut Self| {
                (ahead.take("Defaults")
                    && ahead
                        .rest
                        .starts_with([':', '>', '@', '!', ' ', '\t', '\\']))
                .then_some(())
            };
            break match self.attempt(defaults) {
                Some(()) => Statement::Defaults(self.defaults()?),
                None => Statement::Rules(self.rules()?),
            };
        };
        if self.nothing_more() {
            Ok(Some(statement))
        } else {
            self.expected("the end of the line")
        }
    }
}

fn is_blank(c: char) -> bool {
    c == ' ' || c == '\t'
}

pub fn is_alias_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_uppercase())
        && name
            .chars()
            .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
}
