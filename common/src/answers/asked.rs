//! The permission that `why` or `review permission` asks about, matched in the same way as by a
//! real check.

use crate::permission::{Command, Permission};

#[derive(Clone, Debug)]
pub struct Asked {
    pub permission: Permission,
    alias: Option<Permission>,
}

impl Asked {
    /// `usrmerge_alias` returns a program's other path on a host where /bin is a link to /usr/bin,
    /// such as `/bin/id` for `/usr/bin/id`.
    pub fn new(
        permission: Permission,
        usrmerge_alias: impl FnOnce(&str) -> Option<String>,
    ) -> Self {
        let alias = match &permission {
            Permission::Command(command) => usrmerge_alias(&command.path).map(|path| {
                Permission::Command(Command {
                    path,
                    ..command.clone()
                })
            }),
            _ => None,
        };
        Self { permission, alias }
    }

    /// The permission, and the same one under the program's other path if it has one.
    pub(super) fn variants(&self) -> impl Iterator<Item = &Permission> {
        [&self.permission].into_iter().chain(&self.alias)
    }

    /// Whether a session that holds `held` passes a check for this.
    pub(super) fn is_given_by(&self, held: &Permission) -> bool {
        self.variants().any(|asked| match (held, asked) {
            (Permission::Command(rule), Permission::Command(asked)) => rule.allows(asked),
            (Permission::Action(name), Permission::Command(asked)) => {
                asked.is_edit() && *name == asked.to_string()
            }
            _ => held.covers(asked),
        })
    }

    /// Whether `held` is narrower than this permission, or is another rule for the same program.
    pub(super) fn is_related_to(&self, held: &Permission) -> bool {
        self.variants().any(|asked| match (held, asked) {
            (Permission::Command(rule), Permission::Command(asked))
                if rule.path == asked.path && !rule.is_edit() =>
            {
                true
            }
            _ => asked.covers(held),
        })
    }
}
