//! Decodes a policy file: UTF-8 or UTF-16, with or without a byte order mark.
//!
//! Code pages such as Latin-1 cannot be told apart, and a wrong guess would change a name. So bytes
//! that are not UTF-8 are accepted only in comments.

use toml_parser::lexer::TokenKind;

use super::{Diagnostics, Location};

const SAVE_AS_UTF8: &str = "save the file as UTF-8";

pub(super) fn decode(file: &str, bytes: Vec<u8>) -> Result<String, Diagnostics> {
    let refuse = |message| Diagnostics::about_file(file, message, SAVE_AS_UTF8);
    let utf16 = |unit| from_utf16(&bytes, unit).ok_or_else(|| refuse("the file is damaged UTF-16"));
    let text = match bytes.as_slice() {
        [0, 0, 0, 0, ..] => {
            let help = "restore it: a crash while saving leaves such a file";
            return Err(Diagnostics::about_file(
                file,
                "the file starts with NUL bytes",
                help,
            ));
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..] => {
            return Err(refuse("the file is encoded as UTF-32"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes)
            .or_else(|error| with_legacy_comments(file, error.as_bytes()))?,
    };
    Ok(without_bom(text))
}

pub(super) fn without_bom(mut text: String) -> String {
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    text
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return None;
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .map(Result::ok)
        .collect()
}

/// Decodes invalid UTF-8 as Latin-1 inside comments, and reports it anywhere else.
fn with_legacy_comments(file: &str, bytes: &[u8]) -> Result<String, Diagnostics> {
    let mut text = String::new();
    let mut guessed = Vec::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if !chunk.invalid().is_empty() {
            guessed.push(text.len());
            text.extend(chunk.invalid().iter().copied().map(char::from));
        }
    }
    let mut tokens = toml_parser::Source::new(&text).lex().peekable();
    let outside_comments = guessed.into_iter().find(|&offset| {
        while tokens
            .next_if(|token| token.span().end() <= offset)
            .is_some()
        {}
        tokens
            .peek()
            .is_none_or(|token| token.kind() != TokenKind::Comment)
    });
    let Some(offset) = outside_comments else {
        return Ok(text);
    };
    let (line, column) = super::syntax::Cursor::new(&text).at(offset);
    let mut errors = Diagnostics::default();
    errors.add(
        &Location {
            file: file.into(),
            line,
            column,
        },
        "this is not UTF-8: it is in a code page such as Latin-1 or Windows-1252, which only comments may use",
        SAVE_AS_UTF8,
    );
    Err(errors)
}
