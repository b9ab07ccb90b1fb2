//! Turns one user's sudo rules into command permissions.
//!
//! In sudoers the last match wins, so a later rule can take away; in a policy nothing can. A command
//! is carried over only if no later rule may forbid or restrict any part of it.

use std::collections::BTreeSet;

use rbac_common::permission::{Command, Permission};

use super::Host;
use super::grammar::OPTIONS;
use super::matching::{Answer, is_host, is_user, list_matches, may_overlap, translate};
use super::sudoers::{Item, Kind, Rule, Runas, Setting};

/// Settings that confine a command, beside the [`OPTIONS`].
const CONFINING: [&str; 2] = ["noexec", "intercept"];
/// Settings under which sudo asks for somebody else's password.
const OTHER_PASSWORDS: [&str; 3] = ["rootpw", "targetpw", "runaspw"];

fn confining() -> impl Iterator<Item = &'static str> {
    CONFINING.into_iter().chain(OPTIONS.map(|(_, name)| name))
}

/// Whether a setting of this name holds its users back.
pub fn confines(name: &str) -> bool {
    confining()
        .chain(OTHER_PASSWORDS)
        .any(|known| known == name)
}

pub enum Outcome {
    Granted {
        permission: Permission,
        asks_password: bool,
        is_recorded: bool,
    },
    LeftOut(String),
}

pub struct Caller<'a> {
    host: &'a Host,
    name: &'a str,
    /// The commands of each rule that may apply, in order, and whether it surely does.
    entries: Vec<(&'a Rule, &'a Item, Answer)>,
}

impl<'a> Caller<'a> {
    pub fn new(host: &'a Host, name: &'a str) -> Self {
        let mut caller = Self {
            host,
            name,
            entries: Vec::new(),
        };
        for rule in &host.sudoers.rules {
            let applies = caller
                .lists(&rule.users, name)
                .min(host.is_among(&rule.hosts));
            if applies != Answer::No {
                caller
                    .entries
                    .extend(rule.commands.iter().map(|item| (rule, item, applies)));
            }
        }
        caller
    }

    /// What becomes of each command that the user may be allowed.
    pub fn outcomes(&self) -> Vec<(&'a Rule, &'a Item, Outcome)> {
        let mut outcomes = Vec::new();
        for (at, &(rule, item, applies)) in self
            .entries
            .iter()
            .enumerate()
            .filter(|(_, (_, item, _))| !item.negated)
        {
            let mut add = |outcome| outcomes.push((rule, item, outcome));
            let command = match translate(item) {
                _ if applies == Answer::Maybe => Err(
                    "it depends on a netgroup, a network address or a name that cannot be judged here",
                ),
                translated => translated,
            };
            match command {
                Err(reason) => add(Outcome::LeftOut(reason.to_owned())),
                Ok(command) => {
                    let (targets, others) = self.targets(rule);
                    let granted = targets
                        .iter()
                        .map(|target| self.grant(at, (rule, item), &command, target));
                    granted
                        .chain(others.into_iter().map(Outcome::LeftOut))
                        .for_each(add);
                }
            }
        }
        outcomes
    }

    fn lists(&self, list: &[Item], user: &str) -> Answer {
        list_matches(list, |item| is_user(item, user, &self.host.directory))
    }

    /// Whom a rule surely lets the command run as, and what else it allows that a role cannot.
    fn targets(&self, rule: &'a Rule) -> (BTreeSet<&'a str>, Vec<String>) {
        let Some(Runas { users, groups }) = &rule.runas else {
            return match self.default_target() {
                Ok(target) => ([target].into(), Vec::new()),
                Err(at) => (
                    BTreeSet::new(),
                    vec![format!("its target user depends on runas_default at {at}")],
                ),
            };
        };
        let mut others = Vec::new();
        let allowed = || users.iter().filter(|item| !item.negated);
        let is_open = allowed().any(Item::is_all);
        let directory = &self.host.directory;
        let named = allowed().flat_map(|item| match directory.users.get_key_value(&item.name) {
            Some((user, _)) => vec![user.as_str()],
            None if item.is_all() => Vec::new(),
            None => {
                let everyone = directory.users.keys().map(String::as_str);
                everyone
                    .filter(|user| is_user(item, user, directory) == Answer::Yes)
                    .collect()
            }
        });
        let mut targets: BTreeSet<_> = named.chain(is_open.then_some("root")).collect();
        targets.retain(|target| self.lists(users, target) == Answer::Yes);
        if users.is_empty() && groups.is_empty() {
            targets.insert(self.name);
        }
        let unknown = |item: &Item| {
            !targets
                .iter()
                .any(|target| is_user(item, target, &self.host.directory) == Answer::Yes)
        };
        if is_open {
            others.push(
                "only the part that runs as any other user: a role names each target".to_owned(),
            );
        } else if let Some(item) = allowed().find(|item| unknown(item)) {
            others.push(format!(
                "only the part that runs as {}, which is no user here or is excluded",
                item.name
            ));
        }
        if !groups.is_empty() {
            others.push("only the part that chooses a group with `sudo -g`".to_owned());
        }
        (targets, others)
    }

    /// Whom a rule without a target list runs as, or the place of the setting that makes it vary.
    fn default_target(&self) -> Result<&'a str, &'a str> {
        let mut settings = self
            .host
            .sudoers
            .settings
            .iter()
            .filter(|setting| setting.name == "runas_default");
        settings.try_fold("root", |_, setting| {
            match (&setting.binding, setting.value.as_deref()) {
                (None, Some(user)) if self.host.directory.users.contains_key(user) => Ok(user),
                _ => Err(setting.at.as_str()),
            }
        })
    }

    fn may_run_as(&self, rule: &Rule, target: &str) -> bool {
        let same_uid = |user: &str| {
            let uid = |name: &str| self.host.directory.users.get(name).map(|user| user.uid);
            uid(user) == uid(target)
        };
        match &rule.runas {
            None => self.default_target().map_or(true, same_uid),
            Some(runas) if runas.users.is_empty() => same_uid(self.name),
            Some(runas) => self.lists(&runas.users, target) != Answer::No,
        }
    }

    /// Where a setting that may hold for this use of `rule` is written, if one does.
    fn in_force(
        &self,
        name: &str,
        (rule, item): (&'a Rule, &Item),
        target: &str,
    ) -> Option<&'a str> {
        if let Some(&on) = rule.flags.get(name) {
            return on.then_some(&rule.at);
        }
        let mut found = (name == "authenticate").then_some(rule.at.as_str());
        let mut settings: Vec<&Setting> = self
            .host
            .sudoers
            .settings
            .iter()
            .filter(|setting| setting.name == name)
            .collect();
        // sudo applies settings for targets, then those for commands, after all the others.
        settings.sort_by_key(|setting| {
            setting
                .binding
                .as_ref()
                .map(|(kind, _)| *kind)
                .filter(|kind| matches!(kind, Kind::Runas | Kind::Command))
        });
        for setting in settings {
            let applies = match &setting.binding {
                None => Answer::Yes,
                Some((Kind::User, list)) => self.lists(list, self.name),
                Some((Kind::Runas, list)) => self.lists(list, target),
                Some((Kind::Host, list)) => self.host.is_among(list),
                Some((Kind::Command, list)) => list_matches(list, |bound| {
                    if may_overlap(bound, item) {
                        Answer::Maybe
                    } else {
                        Answer::No
                    }
                }),
            };
            match setting.value.as_deref().filter(|value| *value != "*") {
                Some(_) if applies != Answer::No => found = Some(&setting.at),
                None if applies == Answer::Yes => found = None,
                _ => {}
            }
        }
        found
    }

    /// What sudo demands of this use that a role would not.
    fn restriction(&self, entry: (&'a Rule, &Item), target: &str) -> Option<String> {
        let asks = self.in_force("authenticate", entry, target).is_some();
        let passwords = OTHER_PASSWORDS.into_iter().filter(|_| asks);
        let mut names = confining().chain(passwords);
        names.find_map(|name| Some(format!("{name} at {}", self.in_force(name, entry, target)?)))
    }

    fn grant(
        &self,
        at: usize,
        entry: (&'a Rule, &Item),
        command: &Command,
        target: &str,
    ) -> Outcome {
        if let Some(restriction) = self.restriction(entry, target) {
            return Outcome::LeftOut(format!("a role cannot keep {restriction}"));
        }
        for &(rule, item, _) in self.entries.iter().skip(at + 1) {
            if may_overlap(entry.1, item) && self.may_run_as(rule, target) {
                if item.negated {
                    return Outcome::LeftOut(format!(
                        "a role cannot keep the exception !{} at {}",
                        item.name, rule.at
                    ));
                }
                if let Some(restriction) = self.restriction((rule, item), target) {
                    return Outcome::LeftOut(format!(
                        "a role cannot keep {restriction} for {}",
                        item.name
                    ));
                }
            }
        }
        let run_as = (target != self.name).then(|| target.to_owned());
        let spelled = Permission::Command(Command {
            run_as,
            ..command.clone()
        })
        .to_string();
        let is_on = |name| self.in_force(name, entry, target).is_some();
        match super::checked(&spelled) {
            Ok(permission) => Outcome::Granted {
                permission,
                asks_password: is_on("authenticate"),
                is_recorded: is_on("log_input") || is_on("log_output"),
            },
            Err(reason) => Outcome::LeftOut(reason),
        }
    }
}

impl Host {
    pub(super) fn is_among(&self, hosts: &[Item]) -> Answer {
        list_matches(hosts, |item| is_host(item, &self.name))
    }
}
