//! Reading the policy from disk. The tests of `Trust::RootOnly` need root, as the host tests do.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::Path;

use rbac_common::policy::{MAX_POLICY_BYTES, Policy, Sources, Trust};
use tempfile::TempDir;

use crate::lines;

fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// `etc/rbac` with one drop-in, which is a link into `store`.
fn installed() -> TempDir {
    let top = tempfile::tempdir().unwrap();
    chmod(&top, 0o755);
    for folder in ["etc", "etc/rbac", "etc/rbac/policy.d", "store"] {
        fs::create_dir(top.path().join(folder)).unwrap();
        chmod(top.path().join(folder), 0o755);
    }
    for file in ["etc/rbac/policy.toml", "store/linked"] {
        fs::write(top.path().join(file), "version = 1").unwrap();
        chmod(top.path().join(file), 0o644);
    }
    symlink(
        "../../../store/linked",
        top.path().join("etc/rbac/policy.d/linked.toml"),
    )
    .unwrap();
    top
}

fn read(top: &TempDir, trust: Trust) -> Result<Sources, String> {
    let shorten = |text: String| text.replace(&format!("{}/", top.path().display()), "");
    Sources::read(top.path().join("etc/rbac"), trust)
        .map_err(|errors| shorten(lines(errors).join("\n")))
}

fn read_bytes(bytes: &[u8]) -> Result<String, String> {
    let top = installed();
    fs::write(top.path().join("etc/rbac/policy.toml"), bytes).unwrap();
    let policy = Policy::compile(&read(&top, Trust::Any)?).unwrap();
    Ok(policy.document().users[0].name.clone())
}

#[test]
fn only_regular_toml_files_load_and_in_name_order() {
    let top = installed();
    let folder = top.path().join("etc/rbac/policy.d");
    for name in [
        "20.toml",
        "10.toml",
        "10.toml~",
        "#10.toml#",
        ".10.toml",
        "~$10.toml",
        "10.toml.dpkg-old",
    ] {
        fs::write(folder.join(name), "").unwrap();
    }
    symlink("root@host.123", folder.join(".#10.toml")).unwrap();
    fs::create_dir(folder.join("old.toml")).unwrap();
    nix::unistd::mkfifo(&folder.join("pipe.toml"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let sources = read(&top, Trust::Any).unwrap();
    let names: Vec<_> = sources
        .files
        .iter()
        .map(|file| file.path.rsplit('/').next().unwrap())
        .collect();
    assert_eq!(names, ["policy.toml", "10.toml", "20.toml", "linked.toml"]);
    assert_eq!(sources.skipped.len(), 8);
    let pipe = Sources::read(folder.join("pipe.toml"), Trust::Any).unwrap_err();
    assert_eq!(pipe.errors[0].message, "this is not a regular file");
}

#[test]
fn a_drop_in_that_leads_nowhere_is_an_error() {
    let top = installed();
    fs::remove_file(top.path().join("store/linked")).unwrap();
    assert!(
        read(&top, Trust::Any)
            .unwrap_err()
            .ends_with("restore the link's target, or remove the link")
    );
    symlink("linked", top.path().join("store/linked")).unwrap();
    assert!(
        read(&top, Trust::RootOnly)
            .unwrap_err()
            .contains("Too many levels of symbolic links")
    );
}

#[test]
fn anything_on_the_way_that_others_can_write_is_refused() {
    assert_eq!(
        read(&installed(), Trust::RootOnly).map(|sources| sources.files.len()),
        Ok(2)
    );
    for path in [
        "etc",
        "etc/rbac",
        "etc/rbac/policy.d",
        "etc/rbac/policy.toml",
        "store",
        "store/linked",
    ] {
        let name = path.rsplit('/').next().unwrap();
        for mode in [0o775, 0o757] {
            let top = installed();
            chmod(top.path().join(path), mode);
            let refusal = read(&top, Trust::RootOnly).unwrap_err();
            assert!(
                refusal.contains(&format!("{name}: only root may"))
                    && refusal.contains("chmod go-w"),
                "{refusal}"
            );
            assert!(read(&top, Trust::Any).is_ok());
        }
        let top = installed();
        chown(top.path().join(path), Some(1000), None).unwrap();
        assert!(
            read(&top, Trust::RootOnly)
                .unwrap_err()
                .contains("it belongs to uid 1000")
        );
    }
}

#[test]
fn a_sticky_folder_may_hold_roots_folders_but_not_the_files() {
    for (path, accepted) in [
        ("etc", true),
        ("etc/rbac", false),
        ("etc/rbac/policy.d", false),
        ("store", false),
    ] {
        let top = installed();
        chmod(top.path().join(path), 0o1777);
        assert_eq!(read(&top, Trust::RootOnly).is_ok(), accepted, "{path}");
    }
}

#[test]
fn an_interrupted_save_is_not_an_empty_policy() {
    let top = installed();
    let main = top.path().join("etc/rbac/policy.toml");
    fs::write(&main, "").unwrap();
    assert!(
        read(&top, Trust::RootOnly)
            .unwrap_err()
            .contains("the file is empty, as after an interrupted save")
    );
    fs::write(&main, [0; 64]).unwrap();
    assert!(
        read(&top, Trust::RootOnly)
            .unwrap_err()
            .contains("starts with NUL bytes")
    );
    fs::remove_file(&main).unwrap();
    assert!(
        read(&top, Trust::RootOnly)
            .unwrap_err()
            .starts_with("etc/rbac/policy.toml: cannot be read")
    );
    assert_eq!(read(&top, Trust::Any).unwrap().files.len(), 1);
}

#[test]
fn a_file_that_yields_more_than_its_size_has_changed() {
    // Files of /proc report a size of 0, like a file that is filled just after it was opened.
    let errors = Sources::read("/proc/self/status", Trust::Any).unwrap_err();
    assert_eq!(
        errors.errors[0].message,
        "the file changed while it was being read"
    );
}

#[test]
fn the_size_limit_counts_all_files() {
    let top = installed();
    fs::File::create(top.path().join("store/linked"))
        .unwrap()
        .set_len(MAX_POLICY_BYTES)
        .unwrap();
    assert!(
        read(&top, Trust::Any)
            .unwrap_err()
            .contains("with this file the policy exceeds 128 MiB")
    );
}

#[test]
fn thousands_of_drop_ins_load() {
    let top = installed();
    for n in 0..3000 {
        let text = format!("[role.r{n}]\n[user.u]\nroles = ['r{n}']");
        fs::write(top.path().join(format!("etc/rbac/policy.d/{n}.toml")), text).unwrap();
    }
    let policy = Policy::compile(&read(&top, Trust::Any).unwrap()).unwrap();
    assert_eq!(policy.user("u").unwrap().roles.len(), 3000);
}

#[test]
fn files_load_as_editors_save_them() {
    for text in ["# Büro\r\n[user.'zoë']\r\n", "\u{feff}[user.'zoë']"] {
        assert_eq!(read_bytes(text.as_bytes()).unwrap(), "zoë");
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(
                read_bytes(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()).unwrap(),
                "zoë"
            );
        }
    }
    assert_eq!(
        read_bytes(b"# B\xfcro \x96\n[user.'zo\xc3\xab'] # \xe9").unwrap(),
        "zoë"
    );
}

#[test]
fn an_encoding_that_could_change_a_name_is_named() {
    assert_eq!(
        read_bytes(b"# B\xfcro\n[user.'#zo\xeb']").unwrap_err(),
        "etc/rbac/policy.toml:2:11: this is not UTF-8: it is in a code page such as Latin-1 or Windows-1252, \
         which only comments may use; save the file as UTF-8"
    );
    assert!(
        read_bytes(b"\xff\xfe\0\0#\0\0\0")
            .unwrap_err()
            .contains("encoded as UTF-32")
    );
    assert!(
        read_bytes(b"\xff\xfe#\0#")
            .unwrap_err()
            .contains("damaged UTF-16")
    );
}
