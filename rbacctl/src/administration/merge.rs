//! Joins an admin's edit with what was saved to the same file while the editor was open.

/// `ours` and `theirs` both come from `base`. The error has conflict markers, which no policy accepts.
pub fn merge(base: &[u8], ours: &[u8], theirs: &[u8]) -> Result<Vec<u8>, Vec<u8>> {
    if ours == theirs {
        return Ok(ours.to_vec());
    }
    diffy::merge_bytes(base, ours, theirs).or_else(|conflict| {
        // Both adding to the end is the usual case, and a new section means the same anywhere.
        let appended = theirs.strip_prefix(base);
        match appended.filter(|added| added.trim_ascii_start().starts_with(b"[")) {
            Some(added) if ours.ends_with(b"\n") => Ok([ours, added].concat()),
            Some(added) => Ok([ours, b"\n", added].concat()),
            None => Err(conflict),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sections_that_both_append_are_both_kept() {
        let merged = merge(b"[a]\n", b"[a]\nx = 1\n", b"[a]\n\n[b]\n");
        assert_eq!(merged.unwrap(), b"[a]\nx = 1\n\n[b]\n");
    }

    #[test]
    fn keys_that_both_append_conflict_and_show_both() {
        let conflict = merge(b"[a]\n", b"[a]\n[b]\n", b"[a]\nx = 1\n").unwrap_err();
        let conflict = String::from_utf8(conflict).unwrap();
        assert!(
            ["<<<<<<<", "[b]", "x = 1"]
                .iter()
                .all(|part| conflict.contains(part))
        );
    }
}
