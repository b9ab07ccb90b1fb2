//! Rule 3: a session has exactly the permissions of its effective roles.
//!
//! A decision borrows the rule that made it from the policy, so checking allocates nothing.

use std::collections::BTreeSet;
use std::ffi::OsStr;

use super::reach::{Reach, Written};
use super::{Engine, SessionId};
use crate::permission::{Command, Permission, arguments_match};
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
    fn reaches_in(&self, session: SessionId) -> impl Iterator<Item = (&str, &Reach)> {
        self.activations(session)
            .iter()
            .filter_map(|active| Some((active.role.as_str(), active.reach.as_deref()?)))
    }

    /// The grant of `permission` by the oldest active role that has it.
    ///
    /// A command's arguments are taken as they stand. It is allowed by a rule that has at least its
    /// capabilities and, if it names one, its `run_as`.
    pub fn check(&self, session: SessionId, permission: &Permission) -> Option<Grant<'_>> {
        self.reaches_in(session).find_map(|(active_role, reach)| {
            let cite = |written: Written, list: fn(&Role) -> &[Name]| {
                let role = self.policy.role_at(written.role)?;
                Some(Grant {
                    active_role,
                    granting_role: &role.name,
                    at: &list(role).get(written.item)?.at,
                })
            };
            match permission {
                Permission::Group(name) => {
                    cite(*reach.groups.get(name.as_str())?, |role| &role.groups)
                }
                Permission::Service(name) => {
                    cite(*reach.services.get(name.as_str())?, |role| &role.services)
                }
                Permission::Action(name) => cite(reach.action(name)?, |role| &role.actions),
                Permission::Command(asked) => [asked.path.as_str(), Command::ANY_PROGRAM]
                    .into_iter()
                    .find_map(|path| {
                        let found = self
                            .matching(active_role, reach, path, &asked.args)
                            .find(|rule| rule.command.has_privileges_of(asked));
                        found.map(|rule| rule.grant)
                    }),
            }
        })
    }

    fn matching<'e, A: AsRef<OsStr>>(
        &'e self,
        active_role: &'e str,
        reach: &'e Reach,
        path: &str,
        arguments: &[A],
    ) -> impl Iterator<Item = CommandGrant<'e>> {
        let candidates = reach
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
            arguments_match(&rule.value.args, arguments).then_some(CommandGrant {
                grant,
                command: &rule.value,
            })
        })
    }

    /// The effective rules that allow a program, spelled as any of `paths`, with `arguments`.
    ///
    /// Rules that name the program come before those for `*`, then older activations before newer,
    /// then rules without wildcards before those with.
    pub fn commands_for<P: AsRef<OsStr>, A: AsRef<OsStr>>(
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
            for (active_role, reach) in self.reaches_in(session) {
                found.extend(
                    paths
                        .iter()
                        .flat_map(|path| self.matching(active_role, reach, path, arguments)),
                );
            }
        }
        found
    }

    /// The paths of effective command rules whose last component is `file_name`.
    pub fn command_paths(&self, session: SessionId, file_name: &str) -> BTreeSet<&str> {
        let lists = self
            .reaches_in(session)
            .filter_map(|(_, reach)| reach.paths_by_file_name.get(file_name));
        lists.flatten().map(|path| &**path).collect()
    }

    pub fn is_effective(&self, session: SessionId, role: &str) -> bool {
        self.reaches_in(session)
            .any(|(_, reach)| reach.footprint.names.contains(role))
    }

    /// The active roles of `session` and all that they contain.
    pub fn effective(&self, session: SessionId) -> BTreeSet<&str> {
        self.effective_roles(session)
            .map(|role| role.name.as_str())
            .collect()
    }

    fn effective_roles(&self, session: SessionId) -> impl Iterator<Item = &Role> {
        self.reaches_in(session)
            .flat_map(|(_, reach)| self.policy.roles_at(&reach.footprint.roles))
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
