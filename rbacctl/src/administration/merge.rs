//! Joins an admin's edit with what was saved to the same file while the editor was open.

/// A three-way merge of `ours` and `theirs`, which were both edited from `base`. On a conflict, the
/// error holds the text with conflict markers, which cannot load as a policy.
pub fn merge(base: &[u8], ours: &[u8], theirs: &[u8]) -> Result<Vec<u8>, Vec<u8>> {
    if ours == theirs {
        return Ok(ours.to_vec());
    }
    diffy::merge_bytes(base, ours, theirs).or_else(|conflict| {
        // The usual conflict is that both sides appended. If theirs appended whole `[sections]`,
        // those mean the same after our text, so keep both.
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
