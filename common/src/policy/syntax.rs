//! Feeds TOML to `toml_parser` one statement at a time and builds the [tree](super::tree).
//!
//! The `toml` crate holds all tokens, all events and a map for each table at once, which is many
//! times the memory that a large policy may take. Going by statement also finds every faulty line.

use std::borrow::Cow;
use std::sync::Arc;

use toml_parser::decoder::ScalarKind;
use toml_parser::lexer::{Token, TokenKind};
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{Expected, ParseError, Raw, Source};

use super::tree::{Key, Node, Origin, Position, Redefined, Table, Value, push_tight};
use super::{Diagnostics, Location};

/// How deep brackets, and the parts of a dotted key, may go. The language needs five.
pub const MAX_NESTING: usize = 16;
/// The most words and punctuation marks in one `key = value`.
const MAX_STATEMENT_TOKENS: usize = 4_000_000;

/// Turns byte offsets into positions, in linear time as long as they mostly go forward.
pub(super) struct Cursor<'i> {
    text: &'i [u8],
    offset: usize,
    position: Position,
}

impl<'i> Cursor<'i> {
    pub fn new(text: &'i str) -> Self {
        Self {
            text: text.as_bytes(),
            offset: 0,
            position: (1, 1),
        }
    }

    pub fn at(&mut self, offset: usize) -> Position {
        if offset < self.offset {
            (self.offset, self.position) = (0, (1, 1));
        }
        let (line, column) = &mut self.position;
        for byte in self.text.iter().take(offset).skip(self.offset) {
            match byte {
                b'\n' => (*line, *column) = (line.saturating_add(1), 1),
                0x80..=0xbf => {}
                _ => *column = column.saturating_add(1),
            }
        }
        self.offset = offset;
        self.position
    }
}

struct Fault {
    at: Position,
    message: String,
    help: String,
}

impl Fault {
    fn new(at: Position, message: impl Into<String>) -> Self {
        Self {
            at,
            message: message.into(),
            help: String::new(),
        }
    }
}

impl From<Redefined<'_>> for Fault {
    fn from(Redefined(key, line): Redefined) -> Self {
        let message = format!("`{}` is already defined on line {line}", key.text);
        Self {
            at: key.at,
            message,
            help: "join the two, or remove one".to_owned(),
        }
    }
}

/// Parses a file. Faulty statements are reported and left out; then the second value is false.
pub(super) fn parse<'i>(
    file: &Arc<str>,
    text: &'i str,
    errors: &mut Diagnostics,
) -> (Table<'i>, bool) {
    let source = Source::new(text);
    let mut parser = Parser {
        source,
        cursor: Cursor::new(text),
        events: Vec::new(),
    };
    let (mut root, mut route) = (Table::default(), Some(Vec::new()));
    let mut whole = true;
    let mut report = |Fault {
                          at: (line, column),
                          message,
                          help,
                      }| {
        whole = false;
        errors.add(
            &Location {
                file: file.clone(),
                line,
                column,
            },
            message,
            help,
        );
    };
    let mut statement = Vec::new();
    // The parser recurses at each bracket, so one counts as closed only by its own kind.
    let mut awaited = Vec::new();
    for token in source.lex() {
        statement.push(token);
        match token.kind() {
            TokenKind::LeftSquareBracket => awaited.push(TokenKind::RightSquareBracket),
            TokenKind::LeftCurlyBracket => awaited.push(TokenKind::RightCurlyBracket),
            kind if awaited.last() == Some(&kind) => drop(awaited.pop()),
            // A header ends with its line, closed or not.
            TokenKind::Newline if !awaited.is_empty() && !is_header(&statement) => {}
            TokenKind::Newline | TokenKind::Eof => {
                if let Err(fault) = parser.statement(&statement, &mut root, &mut route) {
                    report(parser.blame_invisible(&statement, fault));
                }
                statement.clear();
                awaited.clear();
            }
            _ => {}
        }
        if awaited.len() > MAX_NESTING || statement.len() > MAX_STATEMENT_TOKENS {
            let message = match awaited.len() {
                0..=MAX_NESTING => {
                    format!("one value is limited to {MAX_STATEMENT_TOKENS} words and signs")
                }
                _ => format!("brackets are nested more than {MAX_NESTING} deep"),
            };
            report(Fault::new(parser.cursor.at(token.span().start()), message));
            break;
        }
    }
    (root, whole)
}

fn is_header(statement: &[Token]) -> bool {
    let first = statement
        .iter()
        .find(|token| token.kind() != TokenKind::Whitespace);
    first.is_some_and(|token| token.kind() == TokenKind::LeftSquareBracket)
}

struct Parser<'i> {
    source: Source<'i>,
    cursor: Cursor<'i>,
    /// What is left of the present statement, last first.
    events: Vec<Event>,
}

impl<'i> Parser<'i> {
    /// `route` leads to the table of the latest header, unless that header was faulty.
    fn statement(
        &mut self,
        tokens: &[Token],
        root: &mut Table<'i>,
        route: &mut Option<Vec<usize>>,
    ) -> Result<(), Fault> {
        if is_header(tokens) {
            *route = None;
        }
        self.events.clear();
        let mut keep = |event: Event| {
            use EventKind::{Comment, KeySep, Newline, ValueSep, Whitespace};
            if !matches!(
                event.kind(),
                Whitespace | Comment | Newline | KeySep | ValueSep
            ) {
                self.events.push(event);
            }
        };
        let mut error = None;
        let mut checked = ValidateWhitespace::new(&mut keep, self.source);
        // While it recovers from an error, the parser may pass over a closing bracket.
        let mut guarded = RecursionGuard::new(&mut checked, 2 * MAX_NESTING as u32);
        parse_document(tokens, &mut guarded, &mut error);
        self.check(error)?;
        self.events.reverse();
        match self.events.last().map(Event::kind) {
            None => {}
            Some(kind @ (EventKind::StdTableOpen | EventKind::ArrayTableOpen)) => {
                self.events.pop();
                *route = Some(root.open(self.keys()?, kind == EventKind::ArrayTableOpen)?);
            }
            Some(_) => {
                let (keys, value) = (self.keys()?, self.value()?);
                if let Some(table) = route.as_ref().and_then(|route| root.follow(route)) {
                    table.define(keys, value)?;
                }
            }
        }
        Ok(())
    }

    /// Text pasted from a web page or a word processor has spaces that only look like spaces.
    fn blame_invisible(&self, tokens: &[Token], fault: Fault) -> Fault {
        let bare = tokens
            .iter()
            .filter(|token| token.kind() == TokenKind::Atom);
        let mut chars = bare
            .filter_map(|token| self.source.get(token))
            .flat_map(|raw| raw.as_str().chars());
        match chars
            .find(|c| !c.is_ascii() && c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
        {
            Some(c) => Fault {
                help: format!(
                    "replace the invisible U+{:04X} with a plain space",
                    u32::from(c)
                ),
                ..fault
            },
            None => fault,
        }
    }

    fn check(&mut self, error: Option<ParseError>) -> Result<(), Fault> {
        let Some(error) = error else { return Ok(()) };
        let offset = error
            .unexpected()
            .or(error.context())
            .map_or(0, |span| span.start());
        let expected: Vec<_> = (error.expected().unwrap_or_default().iter())
            .filter_map(|expected| match expected {
                Expected::Literal("\n") => Some("a new line".to_owned()),
                Expected::Literal(text) => Some(format!("`{text}`")),
                Expected::Description(text) => Some((*text).to_owned()),
                _ => None,
            })
            .collect();
        let mut fault = Fault::new(
            self.cursor.at(offset.max(self.cursor.offset)),
            error.description(),
        );
        if !expected.is_empty() {
            fault.help = format!("expected {}", expected.join(" or "));
        }
        Err(fault)
    }

    fn take(&mut self, kind: EventKind) -> Option<Event> {
        self.events.pop_if(|event| event.kind() == kind)
    }

    fn raw(&mut self, event: Event) -> Result<Raw<'i>, Fault> {
        self.source.get(event).ok_or_else(|| self.incomplete())
    }

    fn incomplete(&self) -> Fault {
        Fault::new(self.cursor.position, "expected `key = value`")
    }

    /// A dotted key, and the `=` after it if there is one.
    fn keys(&mut self) -> Result<Vec<Key<'i>>, Fault> {
        let mut keys = Vec::new();
        while let Some(event) = self.take(EventKind::SimpleKey) {
            let at = self.cursor.at(event.span().start());
            if keys.len() == MAX_NESTING {
                return Err(Fault::new(
                    at,
                    format!("a key has more than {MAX_NESTING} parts"),
                ));
            }
            let (mut text, mut error) = (Cow::Borrowed(""), None);
            self.raw(event)?.decode_key(&mut text, &mut error);
            self.check(error).map_err(|fault| Fault {
                help: r#"quote a name with other signs than - and _, as in [user.'CORP\alice']"#
                    .to_owned(),
                ..fault
            })?;
            keys.push(Key { text, at });
        }
        self.take(EventKind::KeyValSep);
        if keys.is_empty() {
            Err(self.incomplete())
        } else {
            Ok(keys)
        }
    }

    /// Recurses no deeper than [`MAX_NESTING`].
    fn value(&mut self) -> Result<Node<'i>, Fault> {
        let event = self.events.pop().ok_or_else(|| self.incomplete())?;
        let at = self.cursor.at(event.span().start());
        match event.kind() {
            EventKind::Scalar => Ok(Node {
                value: self.scalar(event, at)?,
                at,
            }),
            EventKind::ArrayOpen => {
                let mut items = Vec::new();
                while self.take(EventKind::ArrayClose).is_none() {
                    push_tight(&mut items, self.value()?);
                }
                Ok(Node {
                    value: Value::List(items),
                    at,
                })
            }
            EventKind::InlineTableOpen => {
                let mut node = Node::table(Origin::Inline, at);
                while self.take(EventKind::InlineTableClose).is_none() {
                    let (keys, value) = (self.keys()?, self.value()?);
                    node.open_table()
                        .ok_or_else(|| self.incomplete())?
                        .define(keys, value)?;
                }
                Ok(node)
            }
            _ => Err(self.incomplete()),
        }
    }

    fn scalar(&mut self, event: Event, at: Position) -> Result<Value<'i>, Fault> {
        let (mut text, mut error) = (Cow::Borrowed(""), None);
        let raw = self.raw(event)?;
        let kind = raw.decode_scalar(&mut text, &mut error);
        self.check(error).map_err(|mut fault| {
            if raw.as_str().starts_with(['“', '”', '„', '‘', '’']) {
                fault.help = "replace the typographic quotes with straight ones".to_owned();
            } else if event.encoding().is_none() && !raw.is_empty() {
                fault.help = format!("if this is text, write it in quotes: \"{}\"", raw.as_str());
            }
            fault
        })?;
        Ok(match kind {
            ScalarKind::String => Value::Text(text),
            ScalarKind::Boolean(value) => Value::Boolean(value),
            ScalarKind::DateTime => match text.parse::<toml_datetime::Datetime>() {
                Ok(_) => Value::Date(text),
                Err(error) => {
                    let help = "write a date as 2027-03-31; other spellings need quotes".to_owned();
                    return Err(Fault {
                        at,
                        message: error.to_string(),
                        help,
                    });
                }
            },
            ScalarKind::Float => Value::Float,
            ScalarKind::Integer(radix) => Value::Integer(
                i64::from_str_radix(&text, radix.value())
                    .map_err(|_| Fault::new(at, "this number is too large"))?,
            ),
        })
    }
}
