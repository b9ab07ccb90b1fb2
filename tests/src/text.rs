//! Text on its way to a shell and on its way back from a terminal.

/// `text` as one word of a shell command.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Where `needle` first starts in `bytes`.
pub(crate) fn find(bytes: &[u8], needle: &[u8]) -> Option<usize> {
    bytes
        .windows(needle.len())
        .position(|window| window == needle)
}

/// The bytes that a person reads, each with its offset in `raw`: no escape sequences, no carriage returns.
pub(crate) fn visible(raw: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut bytes = raw.iter().copied().enumerate();
    std::iter::from_fn(move || {
        loop {
            match bytes.next()? {
                (_, b'\r') => continue,
                (_, 0x1b) => match bytes.next()?.1 {
                    b'[' => bytes.find(|(_, byte)| (b'@'..=b'~').contains(byte))?,
                    b']' => match bytes.find(|(_, byte)| matches!(byte, 0x07 | 0x1b))? {
                        (_, 0x1b) => bytes.next()?,
                        bell => bell,
                    },
                    b'(' | b')' => bytes.next()?,
                    _ => continue,
                },
                shown => return Some(shown),
            };
        }
    })
}

/// [`visible`] as a string.
pub(crate) fn plain(raw: &[u8]) -> String {
    let bytes: Vec<u8> = visible(raw).map(|(_, byte)| byte).collect();
    String::from_utf8_lossy(&bytes).into_owned()
}
