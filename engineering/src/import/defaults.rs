//! Which `Defaults` settings and tags hold for one use of a sudo rule.

use std::collections::BTreeSet;

use super::host::Host;
use super::matching::{Answer, Who, list_matches, may_overlap};
use super::syntax::{Item, Kind, Operator, Rule, Setting};

/// Settings that confine a command, beside those that an option such as `CWD=` also sets.
const CONFINING: [&str; 3] = ["noexec", "intercept", "runas_check_shell"];
/// Settings under which sudo asks for somebody else's password.
pub const OTHER_PASSWORDS: [&str; 3] = ["rootpw", "targetpw", "runaspw"];

/// The settings, tags and options that limit what a command can do.
pub fn confining() -> impl Iterator<Item = &'static str> {
    let options = super::grammar::OPTIONS.map(|(_, name)| name);
    CONFINING.into_iter().chain(options)
}

/// Settings for commands are applied last. Versions of sudo differ on whether those for target
/// users count where they are written or after the general ones, so either order may hold.
const APPLIED_LATE: [&[Kind]; 2] = [&[Kind::Command], &[Kind::Runas, Kind::Command]];

/// One command of one rule, run by `caller` as `target`.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub host: &'a Host,
    pub rule: &'a Rule,
    pub item: &'a Item,
    pub caller: Who<'a>,
    pub target: Who<'a>,
    /// The hosts to answer for, or `None` for this host alone.
    pub hosts: Option<&'a [Item]>,
}

impl<'a> Invocation<'a> {
    fn applies(&self, setting: &Setting) -> Answer {
        match &setting.binding {
            None => Answer::Yes,
            Some((Kind::User, list)) => self.host.matches(list, self.caller),
            Some((Kind::Runas, list)) => self.host.matches(list, self.target),
            Some((Kind::Host, list)) => self.host.matches_hosts(list, self.hosts),
            Some((Kind::Command, list)) => list_matches(list, |bound| {
                let is_same = bound.name == self.item.name && !bound.digest;
                match may_overlap(bound, self.item) {
                    true if is_same && bound.args.is_none() => Answer::Yes,
                    true => Answer::Maybe,
                    false => Answer::No,
                }
            }),
        }
    }

    /// The settings of this name that may apply, in the order in which sudo applies them.
    fn settings(&self, name: &str, late: &[Kind]) -> Vec<(&'a Setting, Answer)> {
        let all = self.host.sudoers.settings.iter();
        let mut settings: Vec<_> = (all.filter(|setting| setting.name == name))
            .map(|setting| (setting, self.applies(setting)))
            .filter(|(_, applies)| *applies != Answer::No)
            .collect();
        settings.sort_by_key(|(setting, _)| {
            let kind = setting.binding.as_ref().map(|(kind, _)| *kind);
            kind.filter(|kind| late.contains(kind))
        });
        settings
    }

    /// If the setting `name` may be on, the `file:line` that turns it on.
    pub fn enabled_at(&self, name: &str) -> Option<&'a str> {
        if let Some(&on) = self.rule.flags.get(name) {
            return on.then_some(&self.rule.at);
        }
        let by_default = (name == "authenticate").then_some(self.rule.at.as_str());
        APPLIED_LATE.into_iter().find_map(|late| {
            let settings = self.settings(name, late).into_iter();
            settings.fold(by_default, |found, (setting, applies)| {
                match setting.value.as_deref().filter(|value| *value != "*") {
                    Some(_) => Some(setting.at.as_str()),
                    None if applies == Answer::Yes => None,
                    None => found,
                }
            })
        })
    }

    pub fn asks_password(&self) -> bool {
        self.enabled_at("authenticate").is_some()
    }

    /// The first restriction that may hold, as `NAME at FILE:LINE`, other than those in `except`.
    pub fn restriction(&self, except: &[&str]) -> Option<String> {
        let asks = self.asks_password();
        let passwords = OTHER_PASSWORDS.into_iter().filter(|_| asks);
        (confining().chain(passwords))
            .filter(|name| !except.contains(name))
            .find_map(|name| Some(format!("{name} at {}", self.enabled_at(name)?)))
    }

    /// Whether the caller may certainly set any variable. `ALL` implies `SETENV`.
    pub fn may_set_environment(&self) -> bool {
        let by_setting = |late| {
            let settings = self.settings("setenv", late).into_iter();
            settings.fold(false, |on, (setting, applies)| {
                setting.value.is_some() && (on || applies == Answer::Yes)
            })
        };
        let tag = self.rule.flags.get("setenv").copied();
        tag.unwrap_or_else(|| self.item.is_all() || APPLIED_LATE.into_iter().all(by_setting))
    }

    /// The entries that sudoers certainly adds to `env_keep`.
    pub fn kept_variables(&self) -> BTreeSet<&'a str> {
        let [one, other] = APPLIED_LATE.map(|late| {
            let mut kept = BTreeSet::new();
            for (setting, applies) in self.settings("env_keep", late) {
                let value = setting.value.as_deref().unwrap_or_default();
                let listed: BTreeSet<_> = value.split_whitespace().collect();
                match (setting.operator, applies) {
                    (Operator::Set, Answer::Yes) => kept = listed,
                    (Operator::Set, _) => kept = &kept & &listed,
                    (Operator::Add, Answer::Yes) => kept.extend(listed),
                    (Operator::Add, _) => {}
                    (Operator::Remove, _) => kept = &kept - &listed,
                }
            }
            kept
        });
        &one & &other
    }
}
