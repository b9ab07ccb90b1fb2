//! Finds the groups whose members sudoers restricts. Emptying such a group would widen access.

use std::collections::BTreeSet;

use super::commands;
use super::host::Host;
use super::syntax::{Item, Kind};

impl Host {
    /// Warns of restrictions on unknown groups. A group may be unknown only because its directory
    /// is down, and its members would then be imported without the restriction.
    pub(crate) fn unknown_restrictions(&self) -> impl Iterator<Item = String> {
        let groups = self
            .sudoers
            .users_and_groups()
            .filter_map(|item| item.name.strip_prefix('%'));
        let unknown: BTreeSet<_> = groups
            .filter(|name| {
                !name.starts_with(['#', ':']) && !self.directory.groups.contains_key(*name)
            })
            .collect();
        unknown.into_iter().filter_map(|name| {
            let at = self.restricts(name, None)?;
            Some(format!("{at} restricts the group {name}, which the host does not know; if its directory is down, import again later"))
        })
    }

    /// The `file:line` of a rule or setting that restricts the members of this group, if there is
    /// one.
    pub(crate) fn restricts(&self, name: &str, gid: Option<u32>) -> Option<&str> {
        let is_it = |item: &&Item| self.directory.names_group(item, name, gid);
        let rule = self.sudoers.rules.iter().find(|rule| {
            let confined = rule
                .flags
                .iter()
                .any(|(flag, on)| *on && commands::confines(flag));
            let forbids = confined || rule.commands.iter().any(|command| command.negated);
            let targets = rule.runas.iter().flat_map(|runas| &runas.users);
            rule.users
                .iter()
                .filter(is_it)
                .any(|item| item.negated || forbids)
                || targets.filter(is_it).any(|item| item.negated)
        });
        let setting = self.sudoers.settings.iter().find(|setting| {
            let Some((Kind::User | Kind::Runas, list)) = &setting.binding else {
                return false;
            };
            let holds_back = commands::confines(&setting.name)
                || setting.value.is_some() && commands::adds_requirement(&setting.name);
            list.iter()
                .filter(is_it)
                .any(|item| item.negated || holds_back)
        });
        rule.map(|rule| rule.at.as_str())
            .or(setting.map(|setting| setting.at.as_str()))
    }
}
