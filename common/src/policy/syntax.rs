//! Feeds TOML to `toml_parser` one statement at a time and builds the [tree](super::tree).
//!
//! The `toml` crate keeps all tokens, all events and a map for each table in memory at once, which
//! is many times what a large policy may use. Parsing each statement separately also reports every
//! faulty line, and not only the first.

use std::borrow::Cow;
use std::num::IntErrorKind;
use std::sync::Arc;

use toml_parser::decoder::ScalarKind;
use toml_parser::lexer::{Token, TokenKind};
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{Expected, ParseError, Raw, Source};

use super::tree::{Key, Node, Origin, Position, Redefined, Table, Value, push_tight};
use super::{Diagnostics, Location};

/// How deep brackets, and the parts of a dotted key, may go. The language needs five.
pub const MAX_NESTING: usize = 16;
/// The limit on the lexer's tokens in one `key = value`.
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

    fn with_help(self, help: impl Into<String>) -> Self {
        Self {
            help: help.into(),
            ..self
        }
    }
}

impl From<Redefined<'_>> for Fault {
    fn from(Redefined(key, line): Redefined) -> Self {
        let message = format!("`{}` is already defined on line {line}", key.text);
        Self::new(key.at, message).with_help("join the two, or remove one")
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
    let mut is_complete = true;
    let mut report = |Fault {
                          at: (line, column),
                          message,
                          help,
                      }| {
        is_complete = false;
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
    // The closing brackets that are still expected. Their number bounds the parser's recursion, so
    // a `}` must not count as closing a `[`.
    let mut unclosed = Vec::new();
    for token in source.lex() {
        statement.push(token);
        match token.kind() {
            TokenKind::LeftSquareBracket => unclosed.push(TokenKind::RightSquareBracket),
            TokenKind::LeftCurlyBracket => unclosed.push(TokenKind::RightCurlyBracket),
            kind if unclosed.last() == Some(&kind) => drop(unclosed.pop()),
            // A header ends with its line, closed or not.
            TokenKind::Newline if !unclosed.is_empty() && !is_header(&statement) => {}
            TokenKind::Newline | TokenKind::Eof => {
                let first_line = parser.first_line(&statement);
                if let Err(fault) = parser.statement(&statement, &mut root, &mut route) {
                    report(if !unclosed.is_empty() && fault.at.0 > first_line {
                        fault.with_help(unclosed_advice(first_line))
                    } else if let Some(help) = typing_advice(source, &statement) {
                        fault.with_help(help)
                    } else {
                        fault
                    });
                }
                statement.clear();
                unclosed.clear();
            }
            _ => {}
        }
        if unclosed.len() > MAX_NESTING || statement.len() > MAX_STATEMENT_TOKENS {
            let first_line = parser.first_line(&statement);
            let at = parser.cursor.at(token.span().start());
            report(if unclosed.len() > MAX_NESTING {
                Fault::new(
                    at,
                    format!("brackets are nested more than {MAX_NESTING} deep"),
                )
            } else {
                let message = format!(
                    "one value is limited to {MAX_STATEMENT_TOKENS} words and punctuation marks"
                );
                Fault::new(at, message).with_help(unclosed_advice(first_line))
            });
            break;
        }
    }
    (root, is_complete)
}

fn is_header(statement: &[Token]) -> bool {
    let first = statement
        .iter()
        .find(|token| token.kind() != TokenKind::Whitespace);
    first.is_some_and(|token| token.kind() == TokenKind::LeftSquareBracket)
}

fn unclosed_advice(line: u32) -> String {
    format!("see that the bracket on line {line} is closed")
}

/// Advice for common typing mistakes, for which the parser's own message would not help.
fn typing_advice(source: Source, tokens: &[Token]) -> Option<String> {
    use TokenKind::{Atom, Newline, RightSquareBracket, Whitespace};
    let texts = |kind| {
        let tokens = tokens.iter().filter(move |token| token.kind() == kind);
        tokens.filter_map(|token| Some(source.get(token)?.as_str()))
    };
    let bare = || texts(Atom).flat_map(str::chars);
    let is_invisible =
        |c: &char| c.is_whitespace() || c.is_control() || matches!(c, '\u{200b}' | '\u{feff}');
    let has_spaced_name = || {
        let name = tokens
            .split(|token| token.kind() == RightSquareBracket)
            .next();
        let mut runs = name.unwrap_or_default().windows(3);
        runs.any(|run| run.iter().map(Token::kind).eq([Atom, Whitespace, Atom]))
    };
    let advice = if bare().any(|c| c == '\0') {
        "restore the file: a crash while saving leaves NUL bytes in place of text"
    } else if let Some(c) = bare().find(is_invisible) {
        let code = u32::from(c);
        return Some(format!(
            "replace the invisible U+{code:04X} with a plain space"
        ));
    } else if texts(Newline).any(|end| end == "\r") {
        "save the file with LF or CRLF line ends"
    } else if texts(Atom)
        .next()
        .is_some_and(|word| word.starts_with(';') || word.starts_with("//"))
    {
        "a comment starts with #"
    } else if texts(Atom).any(|word| word.starts_with(['“', '”', '„', '‘', '’'])) {
        "replace the typographic quotes with straight ones"
    } else if is_header(tokens) && has_spaced_name() {
        r#"put a dot between the parts, and quote a name with spaces, as in [group."domain users"]"#
    } else {
        return None;
    };
    Some(advice.to_owned())
}

struct Parser<'i> {
    source: Source<'i>,
    cursor: Cursor<'i>,
    /// The unread events of the current statement, in reverse order so that `pop` gives the next.
    events: Vec<Event>,
}

impl<'i> Parser<'i> {
    /// Parses one statement into `root`. `route` is the path, as entry indexes, to the table of the
    /// latest `[header]`. It is `None` after a faulty header, whose keys are then parsed but
    /// dropped.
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
        // A second limit on recursion: while it recovers from an error, the parser may skip a
        // closing bracket, and so nest deeper than `parse` counted.
        let mut guarded = RecursionGuard::new(&mut checked, 2 * MAX_NESTING as u32);
        parse_document(tokens, &mut guarded, &mut error);
        self.check(error)?;
        self.check_comments(tokens)?;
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

    fn first_line(&mut self, tokens: &[Token]) -> u32 {
        let start = tokens.first().map_or(0, |token| token.span().start());
        self.cursor.at(start.max(self.cursor.offset)).0
    }

    /// Refuses U+2028 and U+2029 inside a comment. TOML allows them, but an editor may show a line
    /// break there, and a rule after it would seem to be in force while it is commented out.
    fn check_comments(&mut self, tokens: &[Token]) -> Result<(), Fault> {
        for token in tokens
            .iter()
            .filter(|token| token.kind() == TokenKind::Comment)
        {
            let text = self.source.get(token).map_or("", |raw| raw.as_str());
            if let Some(offset) = text.trim_end().find(['\u{2028}', '\u{2029}']) {
                let at = self.cursor.at(token.span().start() + offset);
                let message = "what follows may look like a new line, but is part of the comment";
                return Err(
                    Fault::new(at, message).with_help("replace this character with a line break")
                );
            }
        }
        Ok(())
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
            self.check(error).map_err(|fault| {
                fault.with_help(
                    r#"quote a name that has other punctuation than - and _, as in [user.'CORP\alice']"#,
                )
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
        self.check(error)
            .map_err(|fault| about_scalar(fault, raw.as_str(), at))?;
        Ok(match kind {
            ScalarKind::String => Value::Text(text),
            ScalarKind::Boolean(value) => Value::Boolean(value),
            ScalarKind::DateTime => match text.parse::<toml_datetime::Datetime>() {
                Ok(_) => Value::Date(text),
                Err(error) => {
                    let help = "write a date as 2027-03-31; other spellings need quotes";
                    return Err(Fault::new(at, error.to_string()).with_help(help));
                }
            },
            ScalarKind::Float => Value::Float,
            ScalarKind::Integer(radix) => {
                let number = i64::from_str_radix(&text, radix.value());
                Value::Integer(number.map_err(|error| match error.kind() {
                    IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => {
                        Fault::new(at, "this number is too large")
                    }
                    _ => about_scalar(Fault::new(at, "this is not a number"), raw.as_str(), at),
                })?)
            }
        })
    }
}

/// Restates the fault in the value `written` at `start` for someone who does not know TOML.
fn about_scalar(fault: Fault, written: &str, start: Position) -> Fault {
    let is_unclosed = |quotes: &&str| {
        let inside = written.strip_prefix(*quotes);
        inside.is_some_and(|inside| !inside.ends_with(*quotes))
    };
    let is_flag = |word: &&str| word.eq_ignore_ascii_case(written);
    if written.is_empty() {
        Fault::new(start, "the value is missing").with_help("write one after `=`, on the same line")
    } else if let Some(quotes) = [r#"""""#, "'''"].into_iter().find(is_unclosed) {
        Fault::new(start, "this text runs to the end of the file")
            .with_help(format!("close it with {quotes}"))
    } else if written.starts_with('"') && written.ends_with('"') && written.contains('\\') {
        fault.with_help(r"for a plain backslash, write \\ or put the text in single quotes")
    } else if written.starts_with(['"', '\'']) {
        fault
    } else if ["true", "false", "yes", "no", "on", "off"]
        .iter()
        .any(is_flag)
    {
        fault.with_help("write true or false, in lower case")
    } else {
        fault.with_help(format!(
            "if this is text, write it in quotes: \"{written}\""
        ))
    }
}
