//! Escapes untrusted text for terminals, logs, JSON and CSV, so that it cannot act as a control
//! sequence, start a new line or forge a field.

use std::borrow::Cow;
use std::fmt::Write;

/// Whether a terminal or a log reader would act on `c` instead of showing it.
fn needs_escape(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_visible(out: &mut String, c: char) {
    if needs_escape(c) {
        // Writing to a String cannot fail.
        let _ = write!(out, "{}", c.escape_default());
    } else {
        out.push(c);
    }
}

/// `text` on one line, with control and direction characters spelled out.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(needs_escape) {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len() + 8);
    text.chars().for_each(|c| push_visible(&mut out, c));
    Cow::Owned(out)
}

/// Like [`printable`], but keeps line breaks. Use it only if any untrusted part is known to have
/// none.
pub fn printable_lines(text: &str) -> String {
    text.split('\n')
        .map(printable)
        .collect::<Vec<_>>()
        .join("\n")
}

/// The same JSON, with the characters that JSON allows and a terminal would act on escaped too.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    // JSON escapes characters below U+0020 inside strings, so any that remain are whitespace
    // between values.
    let is_unescaped = |c: char| c > ' ' && needs_escape(c);
    if !json.contains(is_unescaped) {
        return Cow::Borrowed(json);
    }
    let spell = |c: char| match is_unescaped(c) {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.into(),
    };
    Cow::Owned(json.chars().map(spell).collect())
}

/// `text` as the value of a `key=value` log field.
///
/// Anything but a plain word is quoted, and `=` is escaped too, so that not even a search for
/// ` role=admin` can match inside a value.
pub fn log_value(text: &str) -> Cow<'_, str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_./:@,+*".contains(c);
    if !text.is_empty() && text.chars().all(plain) {
        return Cow::Borrowed(text);
    }
    let mut out = String::from('"');
    for c in text.chars() {
        match c {
            '"' => out.push_str("\\u{22}"),
            '=' => out.push_str("\\u{3d}"),
            '\\' => out.push_str("\\\\"),
            _ => push_visible(&mut out, c),
        }
    }
    out.push('"');
    Cow::Owned(out)
}

/// Whether our CSV reader trims `c` from the ends of a field.
pub fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// `text` as one CSV field. An apostrophe keeps a spreadsheet from running it as a formula.
pub fn csv_field(text: &str) -> Cow<'_, str> {
    let mut field = Cow::Borrowed(text);
    if text
        .trim_start_matches('\'')
        .starts_with(['=', '+', '-', '@'])
    {
        field.to_mut().insert(0, '\'');
    }
    if field.contains([',', ';', '\t', '"', '\r', '\n']) {
        field = format!("\"{}\"", field.replace('"', "\"\"")).into();
    }
    field
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_sequences_are_spelled_out() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é"), "a\\u{1b}[2J\\n\\u{202e}é");
        assert_eq!(printable_lines("a\r\nb"), "a\\r\nb");
    }

    #[test]
    fn a_log_value_cannot_forge_a_line_or_a_field() {
        assert_eq!(log_value("pts/1"), "pts/1");
        assert_eq!(log_value(""), "\"\"");
        assert_eq!(
            log_value("x\" role=root\n\\"),
            r#""x\u{22} role\u{3d}root\n\\""#
        );
    }
}
