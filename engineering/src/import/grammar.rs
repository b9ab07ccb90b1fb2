//! The grammar of sudoers(5). What it does not know is an error: a line that was skipped might be
//! the one that forbids something.

use std::net::Ipv6Addr;

use super::scanner::{Scanned, Scanner};
use super::syntax::{Item, Kind, Operator, Rule, Runas, Setting, Statement};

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

impl Scanner<'_> {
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
        let mut name = match address {
            Some(address) => address,
            None if self.is_comment() => return self.expected("a name"),
            None => {
                let prefix = ["%:#", "%:", "%#", "#"]
                    .into_iter()
                    .find(|prefix| self.take(prefix));
                prefix.unwrap_or_default().to_owned() + &self.word("#>!=:,()\"")?
            }
        };
        if start.starts_with('\\') && name.starts_with(['%', '+']) {
            // sudo reads `\%name` as a user's name, not a group. The backslash is kept so that it
            // matches nobody.
            name.insert(0, '\\');
        }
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

    /// An option such as `CWD=/tmp` or a tag such as `NOPASSWD:`: its name, whether it is on, and an
    /// option's value.
    fn flag(&mut self) -> Option<(&'static str, bool, String)> {
        self.blanks();
        let word = self.take_while(|c| c.is_ascii_uppercase() || c == '_');
        if let Some((_, name)) = OPTIONS.iter().find(|(option, _)| *option == word) {
            self.sign("=").then(|| self.blanks())?;
            // `*` leaves the choice to the caller, which restricts nothing.
            let value = self.word(",:").ok()?;
            return Some((name, value != "*", value));
        }
        let tag = word.strip_prefix("NO").unwrap_or(word);
        let (_, name, value) = TAGS.iter().find(|(known, ..)| *known == tag)?;
        self.sign(":")
            .then_some((name, *value == (tag == word), String::new()))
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
                while let Some((name, on, value)) = scanner.attempt(Self::flag) {
                    rule.flags.insert(name, on);
                    if matches!(name, "notbefore" | "notafter") {
                        rule.dates.insert(name, value);
                    }
                }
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
            let operators = [
                ("=", Operator::Set),
                ("+=", Operator::Add),
                ("-=", Operator::Remove),
            ];
            let operator = operators.into_iter().find(|(sign, _)| scanner.sign(sign));
            if operator.is_some() {
                scanner.blanks();
                value = Some(scanner.word(",#")?);
            }
            Ok(Setting {
                at: scanner.at(),
                binding: binding.clone(),
                name,
                operator: operator.map_or(Operator::Set, |(_, operator)| operator),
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

    pub fn statement(&mut self) -> Scanned<Option<Statement>> {
        let statement = loop {
            // `#include` counts only at the very start of a line. Anywhere else it is a comment.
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
                    at: self.at(),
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

pub fn is_alias_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_uppercase())
        && name
            .chars()
            .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
}
