//! Takes typed values out of the tree. A value that does not fit is reported, and reading goes on.
//!
//! There is no separate list of valid keys. Any key that the reader does not ask for is reported as
//! unknown, so none can be accepted and then ignored.

use std::fmt::Display;
use std::sync::Arc;

use super::diagnostics::listed;
use super::tree::{Key, Node, Position, Value};
use super::{Diagnostics, Located, Location, Name};
use crate::spelling::{Invalid, check_name, closest};

/// The file being read, and where its faults go.
pub(super) struct Values<'e> {
    pub file: Arc<str>,
    pub errors: &'e mut Diagnostics,
}

/// A table whose keys are fixed by the language.
pub(super) struct Fields<'i> {
    entries: Vec<(Key<'i>, Node<'i>)>,
    asked: Vec<&'static str>,
}

impl<'i> Fields<'i> {
    pub fn new(entries: Vec<(Key<'i>, Node<'i>)>) -> Self {
        Self {
            entries,
            asked: Vec::new(),
        }
    }

    pub fn take(&mut self, key: &'static str) -> Option<Node<'i>> {
        self.asked.push(key);
        let slot = self
            .entries
            .iter()
            .position(|(written, _)| written.text == key)?;
        Some(self.entries.remove(slot).1)
    }

    /// Reports the keys that were never taken. The help text comes from `advice`, or else suggests
    /// a similar key, or else lists the valid keys.
    pub fn finish(
        self,
        values: &mut Values,
        place: impl Display,
        advice: impl Fn(&Key, &Node) -> Option<String>,
    ) {
        for (key, node) in &self.entries {
            let at = values.location(key.at);
            values.errors.add_with(|| {
                let near = || closest(&key.text, self.asked.iter().copied());
                let help = advice(key, node)
                    .or_else(|| near().map(|near| format!("did you mean `{near}`?")))
                    .unwrap_or_else(|| format!("the keys here are {}", self.asked.join(", ")));
                (at, format!("unknown key `{}` in {place}", key.text), help)
            });
        }
    }
}

impl Values<'_> {
    pub fn location(&self, (line, column): Position) -> Location {
        Location {
            file: self.file.clone(),
            line,
            column,
        }
    }

    pub fn located<T>(&self, value: T, at: Position) -> Located<T> {
        Located {
            value,
            at: self.location(at),
        }
    }

    pub fn refuse<T>(
        &mut self,
        at: Position,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Option<T> {
        self.errors.add(&self.location(at), message, help);
        None
    }

    pub fn accept<T>(&mut self, at: Position, result: Result<T, Invalid>) -> Option<Located<T>> {
        match result {
            Ok(value) => Some(self.located(value, at)),
            Err(invalid) => self.refuse(at, invalid.to_string(), ""),
        }
    }

    fn mismatch<T>(&mut self, node: &Node, expected: &str) -> Option<T> {
        let found = match node.value {
            Value::Text(_) => "text",
            Value::Integer(_) => "a number",
            Value::Float => "a fraction",
            Value::Boolean(_) => "true or false",
            Value::Date(_) => "a date or time",
            Value::List(_) => "a list",
            Value::Tables(_) => "a [[list of tables]]",
            Value::Table(_) => "a table",
        };
        self.refuse(node.at, format!("expected {expected}, found {found}"), "")
    }

    pub fn entries<'i>(&mut self, node: Option<Node<'i>>) -> Vec<(Key<'i>, Node<'i>)> {
        match node {
            Some(Node {
                value: Value::Table(table),
                ..
            }) => table.entries,
            Some(other) => self.mismatch(&other, "a table").unwrap_or_default(),
            None => Vec::new(),
        }
    }

    pub fn fields<'i>(&mut self, node: Node<'i>) -> Option<Fields<'i>> {
        match node.value {
            Value::Table(table) => Some(Fields::new(table.entries)),
            _ => self.mismatch(&node, "a table"),
        }
    }

    pub fn items<'i>(&mut self, node: Option<Node<'i>>) -> Vec<Node<'i>> {
        let Some(node) = node else { return Vec::new() };
        match node.value {
            Value::List(items) | Value::Tables(items) => Some(items),
            Value::Text(text) => self.refuse(
                node.at,
                "expected a list, found text",
                format!("write [{text:?}]"),
            ),
            Value::Table(_) => self.refuse(
                node.at,
                "expected a list, found a table",
                "a list of tables has [[double brackets]]",
            ),
            _ => self.mismatch(&node, "a list"),
        }
        .unwrap_or_default()
    }

    /// A quoted value, understood by `parse`.
    pub fn text<T>(
        &mut self,
        node: Option<Node>,
        parse: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Option<Located<T>> {
        let node = node?;
        match &node.value {
            Value::Text(text) => self.accept(node.at, parse(text)),
            // Try to parse a bare number too, so that `grace = 5` is told to add a unit and not
            // only quotes.
            Value::Integer(number) => match parse(&number.to_string()) {
                Ok(_) => self.mismatch(&node, "text in quotes"),
                invalid => self.accept(node.at, invalid),
            },
            _ => self.mismatch(&node, "text in quotes"),
        }
    }

    pub fn texts<T>(
        &mut self,
        node: Option<Node>,
        parse: impl Fn(&str) -> Result<T, Invalid>,
    ) -> Vec<Located<T>> {
        let items = self.items(node);
        let mut parsed = Vec::with_capacity(items.len());
        parsed.extend(
            items
                .into_iter()
                .filter_map(|item| self.text(Some(item), &parse)),
        );
        parsed
    }

    /// A list of names of `what`, such as "a role".
    pub fn names(&mut self, node: Option<Node>, what: &str) -> Vec<Name> {
        self.texts(node, |name| {
            check_name(what, name).map(|()| name.to_owned())
        })
    }

    pub fn key_name(&mut self, key: Key, what: &str) -> Option<Name> {
        self.accept(
            key.at,
            check_name(what, &key.text).map(|()| key.text.into_owned()),
        )
    }

    /// Refuses an empty list. For keys such as `hours`, one could mean either "always" or "never".
    pub fn not_empty<'i>(&mut self, node: Option<Node<'i>>) -> Option<Node<'i>> {
        match node? {
            Node {
                value: Value::List(items),
                at,
            } if items.is_empty() => self.refuse(
                at,
                "this list cannot be empty",
                "add an entry, or remove the rule",
            ),
            node => Some(node),
        }
    }

    pub fn flag(&mut self, node: Option<Node>) -> Option<Located<bool>> {
        match node? {
            Node {
                value: Value::Boolean(value),
                at,
            } => Some(self.located(value, at)),
            other => self.mismatch(&other, "true or false"),
        }
    }

    pub fn count(&mut self, node: Option<Node>, least: u32) -> Option<Located<u32>> {
        match node? {
            Node {
                value: Value::Integer(number),
                at,
            } => match u32::try_from(number) {
                Ok(count) if count >= least => Some(self.located(count, at)),
                _ => self.refuse(
                    at,
                    format!(
                        "expected a number from {least} to {}, found {number}",
                        u32::MAX
                    ),
                    "",
                ),
            },
            other => self.mismatch(&other, "a whole number"),
        }
    }

    pub fn choice<T: Copy>(
        &mut self,
        node: Option<Node>,
        choices: &[(&str, T)],
    ) -> Option<Located<T>> {
        self.text(node, |text| {
            let chosen = choices.iter().find(|(name, _)| *name == text);
            chosen.map(|(_, value)| *value).ok_or_else(|| {
                let names = listed(choices.iter().map(|(name, _)| format!("\"{name}\"")));
                Invalid::new(format!(
                    "\"{text}\" is not a choice here; the choices are {names}"
                ))
            })
        })
    }
}
