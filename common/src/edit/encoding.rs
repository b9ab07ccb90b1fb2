//! Turns edited text back into bytes, in the encoding that its file had.

use super::outline::comments;

const MARK: &str = "\u{feff}";

/// `new` as it would be saved by whoever saved `old` as `bytes`. `None` if `bytes` are not `old`.
pub fn encode_like(bytes: &[u8], old: &str, new: &str) -> Option<Vec<u8>> {
    let encoders: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.as_bytes().to_vec(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encoders {
        let (marks, body) = split_marks(bytes, &encode(MARK));
        if body == encode(old) {
            return Some([marks, &encode(new)].concat());
        }
    }
    let (marks, body) = split_marks(bytes, MARK.as_bytes());
    Some([marks, &with_legacy_comments(body, old, new)?].concat())
}

fn split_marks<'b>(bytes: &'b [u8], mark: &[u8]) -> (&'b [u8], &'b [u8]) {
    let marks = bytes.chunks(mark.len()).take_while(|chunk| *chunk == mark);
    bytes.split_at(marks.count() * mark.len())
}

/// Only comments may be in a legacy code page, and an edit keeps all of them, in order. So each
/// gets its own bytes back, and nobody needs to know the code page.
fn with_legacy_comments(bytes: &[u8], old: &str, new: &str) -> Option<Vec<u8>> {
    let mut originals = Vec::new();
    let (mut rest, mut from) = (bytes, 0);
    for span in comments(old) {
        rest = rest.strip_prefix(old.get(from..span.start)?.as_bytes())?;
        let length = rest.iter().take_while(|b| !b"\r\n".contains(b)).count();
        let (original, later) = rest.split_at(length);
        let decoded = original.utf8_chunks().flat_map(|chunk| {
            let guessed = chunk.invalid().iter().copied().map(char::from);
            chunk.valid().chars().chain(guessed)
        });
        (rest, from) = (later, span.end);
        decoded.eq(old.get(span)?.chars()).then_some(())?;
        originals.push(original);
    }
    (rest == old.get(from..)?.as_bytes()).then_some(())?;

    let (mut encoded, mut from) = (Vec::new(), 0);
    let mut originals = originals.into_iter();
    for span in comments(new) {
        encoded.extend(new.get(from..span.start)?.as_bytes());
        encoded.extend(originals.next()?);
        from = span.end;
    }
    encoded.extend(new.get(from..)?.as_bytes());
    Some(encoded)
}
