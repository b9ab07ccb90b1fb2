//! A working copy of the policy's files, which one change edits.

use std::sync::Arc;

use jiff::Timestamp;

use super::error::{EditError, refuse};
use super::splice;
use crate::engine::{Host, Identity, Rule};
use crate::policy::{Location, Policy, Role, Sources};

/// The current policy, and the facts that a change is checked against.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub sources: &'a Sources,
    /// Compiled from `sources`.
    pub policy: &'a Arc<Policy>,
    pub host: &'a Host,
    pub now: Timestamp,
    /// The user whom the change names, if the host knows them.
    pub subject: Option<&'a Identity>,
    /// For a change that [concerns groups](super::Change::concerns_groups), every user that the
    /// directory lists or that has a session.
    pub everyone: &'a [Identity],
}

/// The files while a change is being made to them.
pub(super) struct Draft<'a> {
    pub from: Situation<'a>,
    pub sources: Sources,
    /// The subject, with any entry that the change adds for them.
    pub subject: Option<Identity>,
    pub notices: Vec<String>,
}

impl<'a> Draft<'a> {
    /// Edits the file that holds `at`. What is written nowhere yet goes into the first file.
    pub fn edit(&mut self, at: Option<&Location>, edit: impl FnOnce(&mut String)) {
        let mut files = self.sources.files.iter_mut();
        if let Some(file) = files.find(|file| at.is_none_or(|at| *at.file == file.path)) {
            edit(&mut file.text);
        }
    }

    pub fn remove_everywhere(&mut self, selector: splice::Selector) {
        for file in &mut self.sources.files {
            splice::remove(&mut file.text, selector);
        }
    }

    pub fn role(&self, name: &str) -> Result<&'a Role, EditError> {
        let policy = self.from.policy;
        policy.role(name).map(Ok).unwrap_or_else(|| {
            let help = match policy.suggest_role(name) {
                Some(near) => format!("did you mean `{near}`?"),
                None => "root can add it with `rbacctl role add`".to_owned(),
            };
            refuse(Rule::UnknownRole, format!("unknown role `{name}`; {help}"))
        })
    }
}
