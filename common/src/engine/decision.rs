//! Rule 3 in docs/model.md: a session has exactly the permissions of its effective roles.
//!
//! A decision borrows the rule that made it from the policy, so checking allocates nothing,
//! except for a command rule with `glob`, `env` or `run_as_group`.

use std::collections::BTreeSet;
use std::ffi::OsStr;

use super::permission_index::{PermissionIndex, RulePosition};
use super::{Engine, SessionId};
use crate::permission::{ANY, Command, Permission};
use crate::policy::{Location, Name, Role};

/// Why a session has a permission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant<'e> {
    pub active_role: &'e str,
    /// The active role, or its junior that lists the permission.
    pub granting_role: &'e str,
    pub at: &'e Location,
}

/// A command rule that matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandGrant<'e> {
    pub grant: Grant<'e>,
    pub command: &'e Command,
}

/// What the effective administrative roles of a session allow, added up. Changes to the policy
/// are judged role by role instead, in `edit::Delegate`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Powers<'e> {
    pub can_assign: BTreeSet<&'e str>,
    pub can_revoke: BTreeSet<&'e str>,
    pub can_review: bool,
}

impl Engine {
    fn indexes_in(&self, session: SessionId) -> impl Iterator<Item = (&str, &PermissionIndex)> {
        self.activations(session)
            .iter()
            .filter_map(|active| Some((active.role.as_str(), active.index.as_deref()?)))
    }

    /// The grant of `permission` by the oldest active role that has it.
    ///
    /// For a command, the arguments in `permission` are literal text and not patterns. A rule
    /// allows it if the rule has at least its capabilities and, if it names one, its `run_as`.
    pub fn check(&self, session: SessionId, permission: &Permission) -> Option<Grant<'_>> {
        self.indexes_in(session).find_map(|(active_role, index)| {
            let cite = |written: RulePosition, list: fn(&Role) -> &[Name]| {
                let role = self.policy.role_at(written.role)?;
                Some(Grant {
                    active_role,
                    granting_role: &role.name,
                    at: &list(role).get(written.item)?.at,
                })
            };
            match permission {
                Permission::Group(name) => {
                    cite(*index.groups.get(name.as_str())?, |role| &role.groups)
                }
                Permission::Service(name) => {
                    cite(*index.services.get(name.as_str())?, |role| &role.services)
                }
                Permission::Action(name) => cite(index.action(name)?, |role| &role.actions),
                Permission::Command(asked) => [asked.path.as_str(), Command::ANY_PROGRAM]
                    .into_iter()
                    .find_map(|path| {
                        self.candidates(active_role, index, path, asked.patterns())
                            .find(|rule| rule.command.allows(asked))
                    })
                    .map(|rule| rule.grant)
                    // A policy may have an action whose name is `edit:` and a path.
                    .or_else(|| {
                        let name = asked.is_edit().then(|| asked.to_string())?;
                        cite(*index.actions.get(name.as_str())?, |role| &role.actions)
                    }),
            }
        })
    }

    /// The rules for `path` that might match `arguments`.
    fn candidates<'e, A: AsRef<OsStr>>(
        &'e self,
        active_role: &'e str,
        index: &'e PermissionIndex,
        path: &str,
        arguments: &[A],
    ) -> impl Iterator<Item = CommandGrant<'e>> {
        let candidates = index
            .programs
            .get(path)
            .into_iter()
            .flat_map(move |program| program.candidates(arguments));
        candidates.filter_map(move |written| {
            let role = self.policy.role_at(written.role)?;
            let rule = role.commands.get(written.item)?;
            let grant = Grant {
                active_role,
                granting_role: &role.name,
                at: &rule.at,
            };
            Some(CommandGrant {
                grant,
                command: &rule.value,
            })
        })
    }

    /// The effective rules that allow a program to run with `arguments`. `paths` are the program's
    /// equivalent paths, such as `/bin/id` and `/usr/bin/id`.
    ///
    /// Rules that name the program come before those for `*`, then older activations before newer,
    /// then rules without wildcards before those with.
    ///
    /// Rules with `noexec` or a named `run_as_group` are left out, since ignoring those keys would
    /// grant more than the rule does. [`Self::effective_rules`] includes them.
    pub fn commands_for<P: AsRef<OsStr>, A: AsRef<OsStr>>(
        &self,
        session: SessionId,
        paths: &[P],
        arguments: &[A],
    ) -> Vec<CommandGrant<'_>> {
        let mut rules = self.candidates_for(session, paths, arguments);
        rules.retain(|rule| {
            let options = rule.command.options();
            rule.command.allows_arguments(arguments)
                && !rule.command.is_edit()
                && !options.noexec
                && options.run_as_group.is_none_or(|group| group == ANY)
        });
        rules
    }

    /// The effective rules for any of `paths`, then those for `*`, that might match `arguments`.
    pub(super) fn candidates_for<P: AsRef<OsStr>, A: AsRef<OsStr>>(
        &self,
        session: SessionId,
        paths: &[P],
        arguments: &[A],
    ) -> Vec<CommandGrant<'_>> {
        let mut named: Vec<_> = paths
            .iter()
            .filter_map(|path| path.as_ref().to_str())
            .collect();
        let mut seen = BTreeSet::from([Command::ANY_PROGRAM]);
        named.retain(|path| seen.insert(path));
        let mut found = Vec::new();
        for paths in [named.as_slice(), &[Command::ANY_PROGRAM]] {
            for (active_role, index) in self.indexes_in(session) {
                found.extend(
                    paths
                        .iter()
                        .flat_map(|path| self.candidates(active_role, index, path, arguments)),
                );
            }
        }
        found
    }

    /// The paths of effective command rules whose last component is `file_name`.
    pub fn command_paths(&self, session: SessionId, file_name: &str) -> BTreeSet<&str> {
        let lists = self
            .indexes_in(session)
            .filter_map(|(_, index)| index.paths_by_file_name.get(file_name));
        lists.flatten().map(|path| &**path).collect()
    }

    pub fn is_effective(&self, session: SessionId, role: &str) -> bool {
        self.indexes_in(session)
            .any(|(_, index)| index.closure.names.contains(role))
    }

    /// The active roles of `session` and all that they contain.
    pub fn effective(&self, session: SessionId) -> BTreeSet<&str> {
        self.effective_roles(session)
            .map(|role| role.name.as_str())
            .collect()
    }

    fn effective_roles(&self, session: SessionId) -> impl Iterator<Item = &Role> {
        self.indexes_in(session)
            .flat_map(|(_, index)| self.policy.roles_at(&index.closure.roles))
    }

    /// The administrative powers of `session`.
    pub fn powers(&self, session: SessionId) -> Powers<'_> {
        let mut powers = Powers::default();
        for role in self.effective_roles(session) {
            powers
                .can_assign
                .extend(role.can_assign.iter().map(|name| name.value.as_str()));
            powers
                .can_revoke
                .extend(role.can_revoke.iter().map(|name| name.value.as_str()));
            powers.can_review |= role.can_review.as_ref().is_some_and(|flag| flag.value);
        }
        powers
    }
}
