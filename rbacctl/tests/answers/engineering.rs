//! `import`, `mine` and `merge`: their files, exit codes and reports.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use super::Folder;

const ACCESS: &str =
    "user,permission\n'@ops,group:adm\nZoë,group:adm\nZoë,post\n\"say \"\"hi\"\"\",post\n";

impl Folder {
    fn text(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.0.path().join(name)).ok()
    }
}

#[test]
fn a_mined_policy_reviews_as_the_file_it_came_from() {
    let folder = Folder::with(&[("in.csv", ACCESS)]);
    folder
        .exits(0, "mine in.csv -o p.toml")
        .says("2 roles, lower bound 2: optimal")
        .says("post (role post)");
    assert_eq!(
        folder.exits(0, "review matrix --policy p.toml").stdout,
        ACCESS
    );
    let report = folder.exits(0, "mine in.csv -o again.toml --json").json();
    assert_eq!(
        (&report["roles"], &report["optimal"]),
        (&2.into(), &true.into())
    );
    assert_eq!(folder.text("p.toml"), folder.text("again.toml"));
}

#[test]
fn options_reach_the_miner() {
    let lacking_one = (0..12).flat_map(|u| {
        (0..12)
            .filter(move |&p| p != u)
            .map(move |p| format!("u{u}~p{p}\n"))
    });
    let folder = Folder::with(&[
        ("in.csv", &lacking_one.collect::<String>()),
        ("keep.toml", "role.old.actions = ['p1']"),
    ]);
    folder
        .exits(1, "mine in.csv -o p.toml")
        .warns("--delimiter");
    let mine = "mine in.csv -o p.toml --delimiter ~ --no-header";
    folder
        .exits(0, &format!("{mine} --time-limit 0.01"))
        .says("within the time limit");
    folder
        .exits(
            0,
            &format!("{mine} --time-limit 0 --max-permissions 1 --keep keep.toml"),
        )
        .says("12 roles (1 kept)");
    for wrong in ["--time-limit soon", "--max-permissions 0", "--seed x"] {
        folder
            .exits(2, &format!("{mine} {wrong}"))
            .warns("invalid value");
    }
}

#[test]
fn nobodys_file_is_replaced_unasked() {
    let folder = Folder::with(&[
        ("in.csv", ACCESS),
        ("own.toml", "version = 1"),
        ("bad.csv", "user,permission\n,x"),
    ]);
    folder
        .exits(2, "mine in.csv -o in.csv")
        .warns("also an input");
    folder.exits(2, "mine in.csv -o own.toml").warns("--force");
    folder
        .exits(2, "mine in.csv -o absent/p.toml")
        .warns("does not exist");
    folder
        .exits(2, "mine absent.csv -o p.toml")
        .warns("cannot read absent.csv");
    folder
        .exits(1, "mine bad.csv -o own.toml --force")
        .warns("bad.csv: line 2");
    assert_eq!(folder.text("own.toml").unwrap(), "version = 1");

    let (own, link) = (
        folder.0.path().join("own.toml"),
        folder.0.path().join("link"),
    );
    fs::set_permissions(&own, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&own, &link).unwrap();
    folder.exits(0, "mine in.csv -o link --force");
    assert!(link.is_symlink() && folder.text("own.toml").unwrap().contains("[role.post]"));
    assert_eq!(own.metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_merge_is_reported_and_a_clash_writes_nothing() {
    let theirs = "role.checker.actions = ['audit']\nrole.keeper.actions = ['keys']\nuser.bo.roles = ['checker', 'keeper']";
    let folder = Folder::with(&[
        (
            "acme/policy.toml",
            "role.keeper.actions = ['post']\nrole.auditor.actions = ['audit']\nuser.ann.roles = ['keeper']",
        ),
        (
            "acme/policy.d/sets.toml",
            "separation.books = { kind = 'static', roles = ['keeper', 'auditor'] }",
        ),
        ("globex.toml", theirs),
        ("clash.toml", &theirs.replace("bo", "ann")),
    ]);
    folder
        .exits(0, "merge acme globex.toml -o p.toml")
        .says("Comments are not carried over.")
        .says("auditor (acme) = checker (globex)")
        .says("keeper (globex) is now keeper-globex");
    assert_eq!(
        folder.exits(0, "review matrix --policy p.toml").stdout,
        "user,permission\nann,post\nbo,audit\nbo,keys\n"
    );
    let refused = folder.exits(1, "merge acme clash.toml -o q.toml --json");
    refused.warns("separation books (acme/policy.d/sets.toml:1)");
    assert_eq!(refused.json()["clashes"][0]["name"], "ann");
    assert_eq!(folder.text("q.toml"), None);
}

#[test]
fn import_reads_copies_of_another_hosts_files() {
    let folder = Folder::with(&[
        ("passwd", "root:x:0:0:::\nann:x:1000:1000:::\n"),
        ("group", "adm:x:4:ann\n"),
        ("sudoers", "%adm db = /bin/a \"\", /bin/b \x1b*\n"),
    ]);
    let import = "import --passwd passwd --group group --sudoers sudoers --host db";
    let seen = folder.exits(0, import);
    assert_eq!(
        seen.stdout,
        "user,permission,reauthenticate\nann,group:adm,\nann,command:run_as=root /bin/a,yes\n"
    );
    seen.warns("sudoers:1: /bin/b \\u{1b}* (for ann): sudo's wildcards");
    seen.warns("  gpasswd -d ann adm\n");
    let json = folder
        .exits(0, &format!("{import} --json -o out.csv"))
        .json();
    assert_eq!(json["left_out"][0]["at"], "sudoers:1");
    assert_eq!(folder.text("out.csv"), Some(seen.stdout));
}

#[test]
fn no_command_replaces_an_output_that_was_edited() {
    let folder = Folder::with(&[
        ("passwd", "root:x:0:0:::\nann:x:1000:1000:::\n"),
        ("group", "adm:x:4:ann\n"),
        ("in.csv", ACCESS),
        ("a.toml", "role.a.actions = ['a']"),
    ]);
    let host = "--passwd passwd --group group --no-sudoers";
    for (name, command) in [
        ("migrated", format!("migrate {host}")),
        ("imported", format!("import {host}")),
        ("mined", "mine in.csv".to_owned()),
        ("merged", "merge a.toml a.toml".to_owned()),
    ] {
        let command = format!("{command} -o {name}");
        folder.exits(0, &command);
        folder.exits(0, &command);
        let written = folder.text(name).unwrap();
        let edited = format!("{written}# mine\n");
        fs::write(folder.0.path().join(name), &edited).unwrap();
        folder.exits(2, &command).warns("edited");
        assert_eq!(folder.text(name).unwrap(), edited);
        folder.exits(0, &format!("{command} --force"));
        assert_eq!(folder.text(name).unwrap(), written);
    }
    // Without its checksum, nothing shows that a file was not edited.
    fs::write(
        folder.0.path().join("old"),
        "# Written by rbacctl mine.\nversion = 1\n",
    )
    .unwrap();
    folder
        .exits(2, "mine in.csv -o old")
        .warns("may have been edited");
}

#[test]
fn migrate_checks_the_pam_stack_beside_a_copy_of_sudoers() {
    let stock = "session required pam_limits.so\n@include common-auth\n@include common-account\n";
    for (stack, refusal) in [
        (stock.to_owned(), None),
        (
            format!("auth sufficient pam_ssh_agent_auth.so\n{stock}"),
            None,
        ),
        (
            format!("{stock}auth required \\\n pam_oath.so # code\n"),
            Some("sudo:5 has `auth required pam_oath.so`"),
        ),
        (
            format!("{stock}account include extra\n"),
            Some("extra:1 has `account [default=die] pam_time.so`"),
        ),
        (
            "auth sufficient pam_u2f.so\n".to_owned(),
            Some("does not accept the user's password"),
        ),
    ] {
        let folder = Folder::with(&[
            ("passwd", "root:x:0:0:::\nann:x:1000:1000:::\n"),
            ("group", ""),
            ("sudoers", "ann ALL = /bin/a\n"),
            ("pam.d/sudo", &stack),
            ("pam.d/extra", "account [default=die] pam_time.so\n"),
        ]);
        let migrate = "migrate --passwd passwd --group group --sudoers sudoers -o p.toml";
        let seen = folder.exits(i32::from(refusal.is_some()), migrate);
        seen.warns(refusal.unwrap_or_default());
        assert_eq!(folder.text("p.toml").is_some(), refusal.is_none());
    }
}
