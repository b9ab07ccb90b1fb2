//! The parts of a sudoers file, as the parser returns them.

use std::collections::BTreeMap;

/// One entry of a list of users, hosts or commands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    pub negated: bool,
    /// With its prefix, such as `%`; for a command, its path.
    pub name: String,
    /// Whether it was in quotes or had an escape, and so is neither `ALL` nor an alias.
    pub literal: bool,
    /// A command's arguments as sudo matches them: one pattern, joined with spaces.
    pub args: Option<String>,
    pub digest: bool,
}

impl Item {
    pub fn is_all(&self) -> bool {
        self.name == "ALL" && !self.literal
    }

    /// A command with its arguments, for messages.
    pub fn text(&self) -> String {
        match &self.args {
            Some(args) => format!("{} {args}", self.name),
            None => self.name.clone(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    User,
    Runas,
    Host,
    Command,
}

#[derive(Clone, Debug, Default)]
pub struct Runas {
    pub users: Vec<Item>,
    pub groups: Vec<Item>,
}

/// One command of a user specification, with all that it inherits from those before it.
#[derive(Clone, Debug, Default)]
pub struct Rule {
    /// `file:line`.
    pub at: String,
    pub users: Vec<Item>,
    pub hosts: Vec<Item>,
    pub runas: Option<Runas>,
    /// Tags and options, by the names that `Defaults` has for them.
    pub flags: BTreeMap<&'static str, bool>,
    /// The values of `notbefore` and `notafter`.
    pub dates: BTreeMap<&'static str, String>,
    /// The command, or all commands of an alias after it is expanded.
    pub commands: Vec<Item>,
}

/// One setting of a `Defaults` line. The value is `Some("")` for a flag that is on, and `None` for
/// one that is off.
#[derive(Clone, Debug)]
pub struct Setting {
    pub at: String,
    pub binding: Option<(Kind, Vec<Item>)>,
    pub name: String,
    pub operator: Operator,
    pub value: Option<String>,
}

/// `=`, `+=` or `-=`. A flag counts as `=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Set,
    Add,
    Remove,
}

pub enum Statement {
    Include {
        at: String,
        path: String,
        folder: bool,
    },
    Aliases(Kind, Vec<(String, Vec<Item>)>),
    Defaults(Vec<Setting>),
    Rules(Vec<Rule>),
}
