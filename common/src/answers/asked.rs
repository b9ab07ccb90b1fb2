//! The permission that a question is about, matched as a check matches it.

use crate::permission::{Command, Permission, arguments_match};

#[derive(Clone, Debug)]
pub struct Asked {
    pub permission: Permission,
    twin: Option<Permission>,
}

impl Asked {
    /// `twin` gives a program's other path on this host, as `/bin/id` for `/usr/bin/id`.
    pub fn new(permission: Permission, twin: impl FnOnce(&str) -> Option<String>) -> Self {
        let twin = match &permission {
            Permission::Command(command) => twin(&command.path).map(|path| {
                Permission::Command(Command {
                    path,
                    ..command.clone()
                })
            }),
            _ => None,
        };
        Self { permission, twin }
    }

    pub(super) fn spellings(&self) -> impl Iterator<Item = &Permission> {
        [&self.permission].into_iter().chain(&self.twin)
    }

    /// Whether a session that holds `held` passes a check for this.
    pub(super) fn is_given_by(&self, held: &Permission) -> bool {
        self.spellings().any(|asked| match (held, asked) {
            (Permission::Command(rule), Permission::Command(asked)) => {
                (rule.path == asked.path || rule.path == Command::ANY_PROGRAM)
                    && arguments_match(&rule.args, &asked.args)
                    && rule.has_privileges_of(asked)
            }
            _ => held.covers(asked),
        })
    }

    /// Whether `held` is a part of this, or another rule for the same program.
    pub(super) fn is_related_to(&self, held: &Permission) -> bool {
        self.spellings().any(|asked| match (held, asked) {
            (Permission::Command(rule), Permission::Command(asked)) if rule.path == asked.path => {
                true
            }
            _ => asked.covers(held),
        })
    }
}
