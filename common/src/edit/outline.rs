//! Finds the byte range of each key and value in a policy file that is known to be valid.
//!
//! Statements come one at a time, so a file of 100,000 users is never held as a tree.

use std::borrow::Cow;
use std::collections::HashMap;
use std::iter::Peekable;
use std::ops::Range;

use toml_parser::Source;
use toml_parser::lexer::{Lexer, Token, TokenKind};

/// The keys from the top of the file. A position in a list counts as a key, in decimal.
type Path<'t> = Vec<Cow<'t, str>>;

/// A `[header]`, a `key = value`, or an element of a list.
pub(super) struct Item<'t> {
    pub path: Path<'t>,
    /// How many leading keys of `path` are not written in the item itself, but come from the
    /// `[header]` or the brackets around it.
    pub inherited: usize,
    pub span: Range<usize>,
    pub value_start: usize,
    /// The offset of the comma after it, if it is in a list or an inline table.
    pub comma: Option<usize>,
    pub value: Value<'t>,
}

pub(super) enum Value<'t> {
    Header,
    Text(Cow<'t, str>),
    /// A number, a date, true or false.
    Plain,
    List(Vec<Item<'t>>),
    Table(Vec<Item<'t>>),
}

impl<'t> Item<'t> {
    pub fn is_header(&self) -> bool {
        matches!(self.value, Value::Header)
    }

    pub fn children(&self) -> &[Item<'t>] {
        match &self.value {
            Value::List(items) | Value::Table(items) => items,
            _ => &[],
        }
    }

    /// The keys that are written in the item itself: the position of each in `path`, and its span.
    pub fn written_keys(&self, text: &str) -> Vec<(usize, Range<usize>)> {
        let (first, end) = match self.is_header() {
            true => (0, self.span.end),
            false => (self.inherited, self.value_start),
        };
        let start = self.span.start;
        let tokens = Source::new(text.get(start..end).unwrap_or_default()).lex();
        let spans = tokens
            .filter(|token| is_key(token.kind()))
            .map(|token| start + token.span().start()..start + token.span().end());
        (first..).zip(spans).collect()
    }

    /// How many leading keys it has in common with `path`.
    pub fn shared(&self, path: &[&str]) -> usize {
        let pairs = self.path.iter().zip(path);
        pairs.take_while(|(own, other)| own == *other).count()
    }

    /// Whether its own path equals `path` or is a prefix of it.
    pub fn leads_to(&self, path: &[&str]) -> bool {
        self.shared(path) == self.path.len()
    }
}

fn is_key(kind: TokenKind) -> bool {
    kind == TokenKind::Atom || kind.encoding().is_some()
}

/// The statements of a file, in order.
pub(super) struct Statements<'t> {
    source: Source<'t>,
    tokens: Peekable<Lexer<'t>>,
    /// Where the last token that was taken ends.
    end: usize,
    section: Path<'t>,
    /// How often each `[[header]]` has appeared.
    repeats: HashMap<Path<'t>, usize>,
}

impl<'t> Statements<'t> {
    pub fn new(text: &'t str) -> Self {
        let source = Source::new(text);
        Self {
            source,
            tokens: source.lex().peekable(),
            end: 0,
            section: Path::new(),
            repeats: HashMap::new(),
        }
    }

    fn take_if(&mut self, wanted: impl Fn(TokenKind) -> bool) -> Option<Token> {
        let is_space = |token: &Token| token.kind() == TokenKind::Whitespace;
        while self.tokens.next_if(is_space).is_some() {}
        let token = self.tokens.next_if(|token| wanted(token.kind()))?;
        self.end = token.span().end();
        Some(token)
    }

    fn take_kind(&mut self, kind: TokenKind) -> Option<Token> {
        self.take_if(|found| found == kind)
    }

    /// Skips comments and line ends, and says where the next token starts.
    fn next_start(&mut self) -> Option<usize> {
        let is_gap = |kind| matches!(kind, TokenKind::Comment | TokenKind::Newline);
        while self.take_if(is_gap).is_some() {}
        Some(self.tokens.peek()?.span().start())
    }

    fn keys(&mut self, mut path: Path<'t>) -> Option<Path<'t>> {
        loop {
            let token = self.take_if(is_key)?;
            let mut key = Cow::Borrowed("");
            self.source.get(token)?.decode_key(&mut key, &mut ());
            path.push(key);
            if self.take_kind(TokenKind::Dot).is_none() {
                return Some(path);
            }
        }
    }

    fn header(&mut self, start: usize) -> Option<Item<'t>> {
        let is_repeated = self.take_kind(TokenKind::LeftSquareBracket).is_some();
        let mut path = self.keys(Path::new())?;
        while self.take_kind(TokenKind::RightSquareBracket).is_some() {}
        if is_repeated {
            let count = self.repeats.entry(path.clone()).or_default();
            path.push(count.to_string().into());
            *count += 1;
        }
        self.section.clone_from(&path);
        Some(Item {
            inherited: path.len(),
            path,
            span: start..self.end,
            value_start: start,
            comma: None,
            value: Value::Header,
        })
    }

    fn pair(&mut self, parent: Path<'t>) -> Option<Item<'t>> {
        let (start, inherited) = (self.next_start()?, parent.len());
        let path = self.keys(parent)?;
        self.take_kind(TokenKind::Equals)?;
        let mut item = self.value(path, inherited)?;
        item.span.start = start;
        Some(item)
    }

    fn value(&mut self, path: Path<'t>, inherited: usize) -> Option<Item<'t>> {
        let first = self.take_if(|_| true)?;
        let value = match first.kind() {
            TokenKind::LeftSquareBracket => {
                Value::List(self.items(TokenKind::RightSquareBracket, |this, position| {
                    let position = [Cow::Owned(position.to_string())];
                    this.value([path.as_slice(), &position].concat(), path.len())
                })?)
            }
            TokenKind::LeftCurlyBracket => {
                Value::Table(self.items(TokenKind::RightCurlyBracket, |this, _| {
                    this.pair(path.clone())
                })?)
            }
            TokenKind::Atom => {
                let goes_on = |kind| matches!(kind, TokenKind::Atom | TokenKind::Dot);
                while self.take_if(goes_on).is_some() {}
                Value::Plain
            }
            _ => {
                let mut text = Cow::Borrowed("");
                let _kind = self.source.get(first)?.decode_scalar(&mut text, &mut ());
                Value::Text(text)
            }
        };
        Some(Item {
            path,
            inherited,
            span: first.span().start()..self.end,
            value_start: first.span().start(),
            comma: None,
            value,
        })
    }

    fn items(
        &mut self,
        closing: TokenKind,
        read: impl Fn(&mut Self, usize) -> Option<Item<'t>>,
    ) -> Option<Vec<Item<'t>>> {
        let mut items = Vec::new();
        loop {
            self.next_start()?;
            if self.take_kind(closing).is_some() {
                return Some(items);
            }
            let mut item = read(self, items.len())?;
            self.next_start()?;
            item.comma = (self.take_kind(TokenKind::Comma)).map(|comma| comma.span().start());
            items.push(item);
        }
    }
}

impl<'t> Iterator for Statements<'t> {
    type Item = Item<'t>;

    fn next(&mut self) -> Option<Item<'t>> {
        let start = self.next_start()?;
        match self.take_kind(TokenKind::LeftSquareBracket) {
            Some(_) => self.header(start),
            None => self.pair(self.section.clone()),
        }
    }
}

/// Where the comments of `text` are.
pub(super) fn comments(text: &str) -> impl Iterator<Item = Range<usize>> {
    let tokens = Source::new(text).lex();
    let comments = tokens.filter(|token| token.kind() == TokenKind::Comment);
    comments.map(|token| token.span().start()..token.span().end())
}
