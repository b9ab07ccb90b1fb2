//! A change keeps each file's encoding, and saves all its files or none.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use rbac_common::edit::encode_like;
use rbac_common::edit::store::{Error, Replacement, Store};
use rbac_common::policy::Trust;

use super::*;

#[test]
fn a_file_keeps_its_encoding() {
    let (before, after) = (
        "# café\r\n[role.a] # ü\r\n",
        "# café\r\n[role.a] # ü\r\ngroups = [\"GROUP\"]\r\n",
    );
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    type Encode<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let encodings: [Encode; 6] = [
        &|text| Vec::from(text),
        &|text| format!("\u{feff}{text}").into(),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        &|text| utf16(text, u16::to_le_bytes),
        // Latin-1 in one comment, and UTF-8 elsewhere.
        &|text| {
            text.split('é')
                .map(str::as_bytes)
                .collect::<Vec<_>>()
                .join(&0xe9)
        },
    ];
    for encode in encodings {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, encode(before)).unwrap();
        let old = Sources::read(&file, Trust::Any)
            .unwrap()
            .files
            .remove(0)
            .text;
        let new = changed(&[&old], &grant("a", "group:größe")).concat();
        assert_eq!(
            encode_like(&encode(before), &old, &new),
            Some(encode(&after.replace("GROUP", "größe")))
        );
        assert_eq!(
            encode_like(&encode(&before.replace("caf", "x")), &old, &new),
            None
        );
    }
}

fn open(folder: &Path) -> (Store, bool) {
    Store::open(folder, &folder.join("lock")).unwrap()
}

/// Files that hold `old`, and their replacement by `new`.
fn files(folder: &Path, names: &[&str]) -> Vec<Replacement> {
    let replacement = |name| {
        fs::write(folder.join(name), "old").unwrap();
        Replacement {
            path: folder.join(name),
            old: Some("old".into()),
            new: "new".into(),
        }
    };
    names.iter().map(replacement).collect()
}

fn listing(folder: &Path) -> String {
    let entry = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry.unwrap();
        format!(
            "{}={}",
            entry.file_name().display(),
            fs::read_to_string(entry.path()).unwrap()
        )
    };
    let mut entries: Vec<_> = fs::read_dir(folder).unwrap().map(entry).collect();
    entries.sort();
    entries.join(" ")
}

#[test]
fn a_link_and_a_mode_are_kept() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    symlink("target", folder.join("b")).unwrap();
    let replacements = files(folder, &["a", "b"]);
    fs::set_permissions(folder.join("a"), fs::Permissions::from_mode(0o440)).unwrap();
    open(folder)
        .0
        .prepare(replacements)
        .unwrap()
        .commit()
        .unwrap();
    assert_eq!(listing(folder), "a=new b=new lock= target=new");
    assert!(folder.join("b").is_symlink());
    assert_eq!(
        fs::metadata(folder.join("a")).unwrap().permissions().mode() & 0o777,
        0o440
    );
}

#[test]
fn a_save_by_an_editor_meanwhile_is_kept_and_the_rest_undone() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let (store, _) = open(folder);
    let prepared = store.prepare(files(folder, &["a", "b"])).unwrap();
    fs::write(folder.join("b"), "edited").unwrap();
    assert!(matches!(prepared.commit(), Err(Error::Changed(_))));
    assert_eq!(listing(folder), "a=old b=edited lock=");
}

#[test]
fn a_change_cut_short_after_any_rename_is_undone() {
    let names = ["a", "b", "c"];
    for renamed in 0..=names.len() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let (store, _) = open(folder);
        std::mem::forget(store.prepare(files(folder, &names)).unwrap());
        for name in &names[..renamed] {
            fs::rename(folder.join(format!(".{name}.rbac-new")), folder.join(name)).unwrap();
        }
        drop(store);
        assert!(open(folder).1);
        assert_eq!(listing(folder), "a=old b=old c=old lock=");
    }
}
