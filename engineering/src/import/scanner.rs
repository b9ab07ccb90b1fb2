//! The words of sudoers(5): blanks, continued lines, comments, quotes and escapes.

use super::error::ImportError;

pub type Scanned<T> = Result<T, ImportError>;

#[derive(Clone, Copy)]
pub struct Scanner<'a> {
    file: &'a str,
    pub rest: &'a str,
    line: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(file: &'a str, text: &'a str) -> Self {
        Self {
            file,
            rest: text,
            line: 1,
        }
    }

    pub fn at(&self) -> String {
        format!("{}:{}", self.file, self.line)
    }

    pub fn expected<T>(&self, what: &str) -> Scanned<T> {
        let found: String = self
            .rest
            .lines()
            .next()
            .unwrap_or_default()
            .chars()
            .take(30)
            .collect();
        Err(ImportError::syntax(
            &self.at(),
            &format!("expected {what} at `{found}`"),
        ))
    }

    /// Takes `text` if it comes next.
    pub fn take(&mut self, text: &str) -> bool {
        self.rest
            .strip_prefix(text)
            .inspect(|rest| self.rest = rest)
            .is_some()
    }

    pub fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self
            .rest
            .split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn line_end(&mut self) -> bool {
        let found = self.take("\n") || self.take("\r\n");
        self.line += usize::from(found);
        found
    }

    /// Takes a backslash that ends the line, and the blanks around it.
    fn continuation(&mut self) -> bool {
        self.attempt(|ahead| {
            ahead.take("\\").then_some(())?;
            ahead.take_while(is_blank);
            ahead.line_end().then_some(())
        })
        .is_some()
    }

    pub fn blanks(&mut self) -> bool {
        let mut found = false;
        while !self.take_while(is_blank).is_empty() || self.continuation() {
            found = true;
        }
        found
    }

    /// Like `take`, after any blanks.
    pub fn sign(&mut self, text: &str) -> bool {
        self.blanks();
        self.take(text)
    }

    pub fn require(&mut self, text: &str) -> Scanned<()> {
        if self.sign(text) {
            Ok(())
        } else {
            self.expected(&format!("`{text}`"))
        }
    }

    /// Runs `scan`, and goes back to the current position if it returns `None`.
    pub fn attempt<T>(&mut self, scan: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        scan(&mut ahead).inspect(|_| *self = ahead)
    }

    pub fn keyword(&mut self, word: &str) -> bool {
        self.attempt(|ahead| (ahead.take(word) && ahead.blanks()).then_some(()))
            .is_some()
    }

    pub fn separated<T>(
        &mut self,
        separator: &str,
        mut scan: impl FnMut(&mut Self) -> Scanned<T>,
    ) -> Scanned<Vec<T>> {
        let mut items = vec![scan(self)?];
        while self.sign(separator) {
            items.push(scan(self)?);
        }
        Ok(items)
    }

    /// Text up to a blank or one of `ends`. `escaped` is given each character after a backslash.
    pub fn until(&mut self, ends: &str, escaped: impl Fn(&mut Self, char, &mut String)) -> String {
        let mut text = String::new();
        loop {
            text += self.take_while(|c| !is_blank(c) && !"\\\r\n".contains(c) && !ends.contains(c));
            let mut chars = self.rest.chars();
            match (chars.next(), chars.next()) {
                (Some('\\'), Some(c)) if !self.clone().continuation() => {
                    self.rest = chars.as_str();
                    escaped(self, c, &mut text);
                }
                _ => return text,
            }
        }
    }

    /// A name or value, in quotes or up to one of `ends`.
    pub fn word(&mut self, ends: &str) -> Scanned<String> {
        let unescape = |scanner: &mut Self, c: char, text: &mut String| {
            let hex = scanner.rest.split_at_checked(2).filter(|_| c == 'x');
            match hex.and_then(|(digits, rest)| Some((u8::from_str_radix(digits, 16).ok()?, rest)))
            {
                Some((byte, rest)) => {
                    scanner.rest = rest;
                    text.push(if byte.is_ascii() {
                        char::from(byte)
                    } else {
                        char::REPLACEMENT_CHARACTER
                    });
                }
                None => text.push(c),
            }
        };
        if !self.take("\"") {
            let word = self.until(ends, unescape);
            return if word.is_empty() {
                self.expected("a name")
            } else {
                Ok(word)
            };
        }
        let mut word = String::new();
        while !self.take("\"") {
            let before = self.rest.len();
            // In quotes, a backslash stays unless it stands before a quote.
            word += &self.until("\"", |_, c, text| {
                text.extend((c != '"').then_some('\\').into_iter().chain([c]))
            });
            word += self.take_while(is_blank);
            if self.continuation() {
                self.take_while(is_blank);
            }
            if self.rest.len() == before {
                return self.expected("a closing quote");
            }
        }
        Ok(word)
    }

    /// A regular expression, which runs from `^` to the first `$` without a backslash.
    pub fn expression(&mut self) -> Option<String> {
        let line = self
            .rest
            .starts_with('^')
            .then(|| self.rest.lines().next())??;
        let end = line
            .match_indices('$')
            .find(|(at, _)| !line.split_at(*at).0.ends_with('\\'))?
            .0;
        let (expression, rest) = self.rest.split_at(end + 1);
        self.rest = rest;
        Some(expression.to_owned())
    }

    /// Whether a comment comes next, and not a user id.
    pub fn is_comment(&self) -> bool {
        let number = self
            .rest
            .strip_prefix('#')
            .map(|rest| rest.strip_prefix('-').unwrap_or(rest));
        number.is_some_and(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    /// Takes the rest of the line if it is blank or a comment.
    pub fn nothing_more(&mut self) -> bool {
        self.blanks();
        if self.is_comment() {
            self.take_while(|c| c != '\n');
        }
        self.line_end() || self.rest.is_empty()
    }
}

fn is_blank(c: char) -> bool {
    c == ' ' || c == '\t'
}
