//! A TOML file as a compact tree, with TOML's rules on what may be defined where.
//!
//! Most tables hold one or two keys and a few hold 100,000, so a table is a list that gains an
//! index when it grows.

use std::borrow::Cow;

use super::index::Index;

/// Line and column.
pub(super) type Position = (u32, u32);

/// The number of entries from which a table has an index.
const INDEXED_FROM: usize = 16;

pub(super) struct Key<'i> {
    pub text: Cow<'i, str>,
    pub at: Position,
}

pub(super) struct Node<'i> {
    pub value: Value<'i>,
    pub at: Position,
}

pub(super) enum Value<'i> {
    Text(Cow<'i, str>),
    Integer(i64),
    Boolean(bool),
    Date(Cow<'i, str>),
    Float,
    List(Vec<Node<'i>>),
    /// Made by `[[headers]]`.
    Tables(Vec<Node<'i>>),
    Table(Box<Table<'i>>),
}

/// How a table came to be, which decides how it may be extended.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Origin {
    /// Created as the parent in a header, as `a` is by `[a.b]`.
    #[default]
    Implied,
    Header,
    Dotted,
    Inline,
}

#[derive(Default)]
pub(super) struct Table<'i> {
    pub entries: Vec<(Key<'i>, Node<'i>)>,
    index: Option<Box<Index>>,
    origin: Origin,
}

/// A key that is defined a second time, and the line of the first.
pub(super) struct Redefined<'i>(pub Key<'i>, pub u32);

/// Like `push`, but grows a short list one item at a time. `Vec` would reserve room for four, and a
/// policy has very many lists of one.
pub(super) fn push_tight<T>(list: &mut Vec<T>, item: T) {
    if list.len() < 4 {
        list.reserve_exact(1);
    }
    list.push(item);
}

impl<'i> Node<'i> {
    pub fn table(origin: Origin, at: Position) -> Self {
        Self {
            value: Value::Table(Box::new(Table {
                origin,
                ..Table::default()
            })),
            at,
        }
    }

    /// The table that keys go into: this one, or the latest of a `[[list]]`.
    pub fn open_table(&mut self) -> Option<&mut Table<'i>> {
        match &mut self.value {
            Value::Table(table) => Some(table),
            Value::Tables(tables) => tables.last_mut()?.open_table(),
            _ => None,
        }
    }

    fn origin(&self) -> Option<Origin> {
        match &self.value {
            Value::Table(table) => Some(table.origin),
            Value::Tables(_) => Some(Origin::Header),
            _ => None,
        }
    }
}

impl<'i> Table<'i> {
    fn find(&self, key: &str) -> Option<usize> {
        let is_it = |slot: &usize| {
            self.entries
                .get(*slot)
                .is_some_and(|(known, _)| known.text == key)
        };
        match &self.index {
            Some(index) => index.candidates(key).find(is_it),
            None => (0..self.entries.len()).find(is_it),
        }
    }

    fn add(&mut self, key: Key<'i>, node: Node<'i>) -> usize {
        push_tight(&mut self.entries, (key, node));
        if self.entries.len() >= INDEXED_FROM {
            let index = self.index.get_or_insert_default();
            let unindexed = self.entries.iter().skip(index.len());
            unindexed.for_each(|(key, _)| index.push(&key.text));
        }
        self.entries.len() - 1
    }

    /// The index of the entry `key`. If there is none, `new` makes it. If there is one, `reusable`
    /// must accept it, or the key counts as defined twice.
    fn subtable(
        &mut self,
        key: Key<'i>,
        new: impl FnOnce(Position) -> Node<'i>,
        reusable: impl FnOnce(&mut Node<'i>) -> bool,
    ) -> Result<usize, Redefined<'i>> {
        match self
            .find(&key.text)
            .and_then(|slot| Some((slot, self.entries.get_mut(slot)?)))
        {
            Some((slot, (first, node))) => {
                if reusable(node) {
                    Ok(slot)
                } else {
                    Err(Redefined(key, first.at.0))
                }
            }
            None => {
                let node = new(key.at);
                Ok(self.add(key, node))
            }
        }
    }

    /// The table that `route`, a path of entry indexes from [`Self::open`], leads to.
    pub fn follow(&mut self, route: &[usize]) -> Option<&mut Self> {
        route.iter().try_fold(self, |table, &slot| {
            table.entries.get_mut(slot)?.1.open_table()
        })
    }

    /// Handles `[a.b]`, or `[[a.b]]` if `repeated`, and gives the route to that table.
    pub fn open(
        &mut self,
        keys: Vec<Key<'i>>,
        repeated: bool,
    ) -> Result<Vec<usize>, Redefined<'i>> {
        let mut route = Vec::with_capacity(keys.len());
        let mut table = Some(self);
        let mut keys = keys.into_iter().peekable();
        while let (Some(key), Some(parent)) = (keys.next(), table) {
            let at = key.at;
            let header = || Node::table(Origin::Header, at);
            let slot = if keys.peek().is_some() {
                let passable =
                    |node: &mut Node| node.origin().is_some_and(|origin| origin != Origin::Inline);
                parent.subtable(key, |at| Node::table(Origin::Implied, at), passable)?
            } else if repeated {
                let first = |at| Node {
                    value: Value::Tables(vec![header()]),
                    at,
                };
                parent.subtable(key, first, |node| {
                    let Value::Tables(tables) = &mut node.value else {
                        return false;
                    };
                    push_tight(tables, header());
                    true
                })?
            } else {
                parent.subtable(
                    key,
                    |_| header(),
                    |node| {
                        let Value::Table(table) = &mut node.value else {
                            return false;
                        };
                        std::mem::replace(&mut table.origin, Origin::Header) == Origin::Implied
                    },
                )?
            };
            route.push(slot);
            table = parent.follow(&[slot]);
        }
        Ok(route)
    }

    /// Handles `a.b = node`.
    pub fn define(&mut self, mut keys: Vec<Key<'i>>, node: Node<'i>) -> Result<(), Redefined<'i>> {
        let last = keys.pop();
        let mut table = Some(self);
        for key in keys {
            let Some(parent) = table else { break };
            let dotted = |node: &mut Node| match &mut node.value {
                Value::Table(table) if matches!(table.origin, Origin::Dotted | Origin::Implied) => {
                    table.origin = Origin::Dotted;
                    true
                }
                _ => false,
            };
            let slot = parent.subtable(key, |at| Node::table(Origin::Dotted, at), dotted)?;
            table = parent.follow(&[slot]);
        }
        match table.zip(last) {
            Some((table, key)) => table.subtable(key, |_| node, |_| false).map(drop),
            None => Ok(()),
        }
    }
}
