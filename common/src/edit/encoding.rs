//! Turns edited text back into bytes, in the encoding that its file had.

use super::outline::comments;

const BOM: &str = "\u{feff}";

/// Encodes `new` in the same way as `bytes`, the file whose decoded text is `old`: with the same
/// encoding and byte order bom. Returns `None` if `bytes` do not decode to `old`.
pub fn encode_like(bytes: &[u8], old: &str, new: &str) -> Option<Vec<u8>> {
    let encoders: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.as_bytes().to_vec(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for encode in encoders {
        let (boms, body) = split_boms(bytes, &encode(BOM));
        if body == encode(old) {
            return Some([boms, &encode(new)].concat());
        }
    }
    let (boms, body) = split_boms(bytes, BOM.as_bytes());
    Some([boms, &with_legacy_comments(body, old, new)?].concat())
}

fn split_boms<'b>(bytes: &'b [u8], bom: &[u8]) -> (&'b [u8], &'b [u8]) {
    let boms = bytes.chunks(bom.len()).take_while(|chunk| *chunk == bom);
    bytes.split_at(boms.count() * bom.len())
}

/// Encodes `new` for a file whose comments are in a code page such as Latin-1. An edit keeps every
/// comment, in order, so each one's original bytes can be copied back without knowing the code
/// page.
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
