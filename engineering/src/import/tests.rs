use std::fs;

use proptest::prelude::*;

use super::*;
use rbac_common::permission::Permission;

const PASSWD: &str = "root:x:0:0:::\npg:x:100:100:::\nann:x:1001:1001:::\nbo:x:1002:50:::\n";
const GROUP: &str = "root:x:0:\nstaff:x:50:ann,bo\nadm:x:4:ann,pg,root,ghost\n";

/// Imports from a folder with these files, the first being the main sudoers.
fn import_files(files: &[(&str, &str)]) -> Result<Import, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::create_dir(path("d")).unwrap();
    for (name, text) in [("passwd", PASSWD), ("group", GROUP)].iter().chain(files) {
        fs::write(path(name), text).unwrap();
    }
    let sudoers = Sudoers::read(&path(files[0].0), "web1").map_err(|error| error.to_string())?;
    let directory = Directory::read(Some(&path("passwd")), Some(&path("group")), &sudoers).unwrap();
    Ok(Host {
        name: "web1".into(),
        directory,
        sudoers,
    }
    .import(1000))
}

fn commands(import: &Import) -> Vec<String> {
    let command = |(user, one): (&str, &Permission)| {
        Some(format!(
            "{user} {}",
            one.to_string().strip_prefix("command:")?
        ))
    };
    import.access.pairs().filter_map(command).collect()
}

/// Checks the commands that are imported, and a word from the reason for each that is not.
#[track_caller]
fn check(sudoers: &str, expected: &[&str], reasons: &[&str]) {
    let import = import_files(&[("sudoers", sudoers)]).unwrap();
    assert_eq!(commands(&import), expected, "{sudoers}");
    let said: Vec<_> = import
        .left_out
        .iter()
        .filter(|one| one.at != "groups")
        .map(|one| &one.reason)
        .collect();
    assert!(
        said.len() == reasons.len()
            && said
                .iter()
                .zip(reasons)
                .all(|(said, word)| said.contains(word)),
        "{sudoers}: {said:?}"
    );
}

#[test]
fn supplementary_groups_of_people_are_imported_with_their_steps() {
    let import = import_files(&[("sudoers", "")]).unwrap();
    assert_eq!(
        import.access.to_csv(),
        "user,permission\nann,group:adm\nann,group:staff\n"
    );
    assert_eq!(import.steps, ["gpasswd -d ann adm", "gpasswd -d ann staff"]);
    assert_eq!(
        import
            .left_out
            .iter()
            .flat_map(|one| &one.users)
            .collect::<Vec<_>>(),
        ["ghost", "pg", "root"]
    );
}

#[test]
fn no_step_empties_a_group_that_holds_its_members_back() {
    for rule in [
        "ALL, !%adm ALL = /bin/x",
        "%#4 ALL = !/bin/x",
        "%adm ALL = NOEXEC: /bin/x",
        "Defaults:%adm rootpw",
        "Defaults:%adm log_output",
        "Defaults:%#04 authenticate",
        "Defaults:ALL,!%adm !authenticate",
    ] {
        let import = import_files(&[("sudoers", rule)]).unwrap();
        assert_eq!(import.steps, ["gpasswd -d ann staff"], "{rule}");
        assert!(import.cautions[0].contains("group adm"));
    }
}

#[test]
fn a_restriction_on_an_unknown_group_is_pointed_out() {
    let import = import_files(&[(
        "sudoers",
        "%admin ALL = ALL\nann, !%temps ALL = NOPASSWD: /bin/x",
    )])
    .unwrap();
    assert!(
        matches!(&import.cautions[..], [only] if only.contains("sudoers:2 restricts the group temps"))
    );
}

#[test]
fn arguments_keep_their_meaning() {
    for (written, spelled) in [
        ("/bin/x", "/bin/x ..."),
        ("/bin/x *", "/bin/x ..."),
        ("/bin/x \"\"", "/bin/x"),
        ("/bin/x a  --b=c \\\n d # note", "/bin/x a --b=c d"),
        (r"/bin/x a\,b\:c \= \* ...", r"/bin/x a,b:c = '\*' '\...'"),
        (r"/opt/my\ dir/x y", "'/opt/my dir/x' y"),
        ("ALL", "* ..."),
    ] {
        check(
            &format!("ann ALL = {written}"),
            &[&format!("ann run_as=root {spelled}")],
            &[],
        );
    }
}

#[test]
fn what_a_role_cannot_say_is_listed() {
    for (written, reason) in [
        ("/bin/cat /var/log/*", "wildcards"),
        ("/bin/x status *", "wildcards"),
        ("/bin/x ^(a|b){1,2}$", "expressions"),
        ("/usr/sbin/", "folder"),
        ("/bin/l?", "pattern"),
        ("^/bin/(a|b)$", "pattern"),
        ("sudoedit /etc/motd", "editor"),
        ("/usr/bin/sudoedit /etc/motd", "editor"),
        ("sha224:d06a, sha256:ab+/= /bin/x", "digest"),
        ("NOEXEC: /bin/vi", "noexec"),
        ("CWD=/tmp /bin/x", "runcwd"),
        ("(:adm) /bin/x", "sudo -g"),
        ("(ALL, !root) /bin/x", "any other user"),
        ("(ghost) /bin/x", "ghost"),
        ("ALL, !/bin/su", "!/bin/su at"),
        ("UNDEFINED", "no such alias"),
        ("/bin/../bin/x", "plain path"),
    ] {
        check(&format!("ann ALL = {written}"), &[], &[reason]);
    }
    check("+ops ALL = /bin/x", &[], &["netgroup", "system accounts"]);
    check(
        "ann 10.0.0.0/8, fe80::1 = /bin/x",
        &[],
        &["network address"],
    );
    check(
        "ann, ghost db* = /bin/x\nghost ALL = /bin/y",
        &[],
        &["other hosts", "no user"],
    );
}

#[test]
fn targets_tags_and_options_carry_on_down_a_list() {
    check(
        "ann ALL = (pg) /bin/a, /bin/b, () /bin/c : web* = /bin/d",
        &[
            "ann run_as=pg /bin/a ...",
            "ann run_as=pg /bin/b ...",
            "ann /bin/c ...",
            "ann run_as=root /bin/d ...",
        ],
        &[],
    );
    check(
        "ann ALL = NOEXEC: /bin/a, /bin/b, EXEC: /bin/c",
        &["ann run_as=root /bin/c ..."],
        &["noexec"; 2],
    );
    check(
        "ann ALL = /bin/a, NOTAFTER=20200101000000Z /bin/b, /bin/c",
        &["ann run_as=root /bin/a ..."],
        &["notafter"; 2],
    );
    check(
        "ann ALL = (ALL:ALL) ALL",
        &["ann run_as=root * ..."],
        &["any other user", "sudo -g"],
    );
}

#[test]
fn the_last_match_wins() {
    let x = ["ann run_as=root /bin/x a"];
    check("ann ALL = !/bin/x, /bin/x a", &x, &[]);
    check(
        "ann ALL = /bin/x a, !/bin/x b*, !/bin/y, (pg) !/bin/x",
        &x,
        &[],
    );
    for later in [
        "%adm ALL = !/usr/bin/x",
        "ann ALL = !/bin/x a*",
        "ann ALL = (#0) !/bin/",
        "+ops ALL = !ALL",
        "ANN ALL = !ALL",
        "ann 10.0.0.1 = !ALL",
    ] {
        let import = import_files(&[("sudoers", &format!("ann ALL = /bin/x a\n{later}"))]).unwrap();
        assert_eq!(commands(&import), [""; 0], "{later}");
    }
    check(
        "ann ALL = ALL\nann ALL = NOEXEC: /bin/vi",
        &[],
        &["noexec at", "noexec at"],
    );
}

#[test]
fn defaults_restrict_the_rules_they_reach() {
    let rule = "\nann ALL = /bin/x";
    for defaults in [
        "Defaults targetpw",
        "Defaults:%adm noexec",
        "Defaults>root runchroot=/jail",
        "Defaults@web1 intercept",
        "Defaults!/usr/bin/x noexec\nDefaults !noexec",
        "Defaults>root noexec\nDefaults !noexec",
        "Defaults runas_check_shell",
    ] {
        check(&(defaults.to_owned() + rule), &[], &["sudoers:1"]);
    }
    for defaults in [
        "Defaults rootpw, !authenticate",
        "Defaults:bo noexec",
        "Defaults!/bin/y noexec",
        "Defaults noexec\nDefaults:ann !noexec",
        "Defaults env_keep += \"A \\\n B\", runcwd=*",
    ] {
        check(
            &(defaults.to_owned() + rule),
            &["ann run_as=root /bin/x ..."],
            &[],
        );
    }
    check(
        &format!("Defaults runas_default=pg{rule}"),
        &["ann run_as=pg /bin/x ..."],
        &[],
    );
    check(
        &format!("Defaults:ann runas_default=pg{rule}"),
        &[],
        &["runas_default"],
    );
}

#[test]
fn a_setting_for_a_target_does_not_lift_a_later_general_one() {
    let rule = "\nann ALL = /bin/vi";
    check(
        &format!("Defaults>root !noexec\nDefaults noexec{rule}"),
        &[],
        &["noexec at"],
    );
    check(
        &format!("Defaults noexec\nDefaults>root !noexec{rule}"),
        &["ann run_as=root /bin/vi ..."],
        &[],
    );
}

#[test]
fn what_sudo_asks_beside_the_rule_is_pointed_out() {
    let sudoers = "Defaults requiretty, log_input, log_output\nann ALL = NOPASSWD: /bin/x";
    let cautions = import_files(&[("sudoers", sudoers)]).unwrap().cautions;
    assert!(
        matches!(&cautions[..], [one, other] if one.contains("insists on a terminal at") && other.contains("records the terminal at")),
        "{cautions:?}"
    );
}

#[test]
fn an_exception_reaches_groups_that_share_its_name_or_number() {
    for group in [
        "temps:x:7:\ninterns:x:7:ann",
        "interns:x:7:ann\ntemps:x:7:",
        "temps:x:7:\ntemps:x:8:ann",
        "temps:x:7:\nTemps:x:8:ann",
    ] {
        let files = [
            ("sudoers", "ann, bo, !%temps ALL = /bin/x"),
            ("group", group),
        ];
        let import = import_files(&files).unwrap();
        assert_eq!(commands(&import), ["bo run_as=root /bin/x ..."], "{group}");
        assert_eq!(import.steps, [""; 0], "{group}");
    }
}

#[test]
fn memberships_that_csv_would_change_are_listed() {
    let import = import_files(&[
        ("sudoers", ""),
        ("passwd", "ann:x:1001:1:::\nann\u{200b}:x:1002:1:::"),
        ("group", "ops:x:7:ann\u{200b}\nops:x:8:ann\nops :x:9:ann"),
    ])
    .unwrap();
    assert_eq!(import.access.to_csv(), "user,permission\n");
    let reasons: Vec<_> = import.left_out.iter().map(|one| &one.reason).collect();
    assert_eq!(
        reasons,
        [
            "a policy cannot hold the user's name",
            "it ends in a space, which CSV does not keep",
            "its gid is 8, and the name stands for an earlier group",
        ]
    );
}

#[test]
fn names_are_matched_as_sudo_may_match_them() {
    check(r"\%adm ALL = /bin/x", &[], &["no user"]);
    check("ann ALL, !w*prod.com = /bin/x", &[], &["cannot be judged"]);
    check(
        "ann ALL, !db*prod.com = /bin/x",
        &["ann run_as=root /bin/x ..."],
        &[],
    );
    check("ann ALL = (ghost, shade) /bin/x", &[], &["ghost", "shade"]);
}

#[test]
fn a_copy_includes_the_files_beside_it() {
    let import = import_files(&[
        (
            "sudoers",
            "@include /etc/more\n@includedir /etc/d\n@includedir /etc/absent.d",
        ),
        ("more", "ann ALL = NOPASSWD: /bin/a, /bin/b"),
        ("d/10", "ann ALL = !/bin/b"),
    ])
    .unwrap();
    assert_eq!(commands(&import), ["ann run_as=root /bin/a ..."]);
    assert!(
        matches!(&import.cautions[..], [only] if only.contains("sudoers:3 includes /etc/absent.d, whose rules may forbid"))
    );
}

#[test]
fn a_full_path_within_a_copy_is_read_as_written() {
    let folder = tempfile::tempdir().unwrap();
    let (main, more) = (folder.path().join("sudoers"), folder.path().join("more"));
    fs::write(&main, format!("@include {}", more.display())).unwrap();
    fs::write(&more, "ann ALL = /bin/a").unwrap();
    let rules = Sudoers::read(&main, "web1").unwrap().rules;
    assert_eq!(rules[0].at, format!("{}:1", more.display()));
}

#[test]
fn includes_and_aliases_are_followed_in_order() {
    let import = import_files(&[
        ("sudoers", "User_Alias ALLOWED = %staff, !NEW : NEW = #1001\n#include rules.%h\n# include nothing\n@includedir d\n@includedir absent"),
        ("rules.web1", "Cmnd_Alias TOOLS = /bin/a, /bin/b\r\nRunas_Alias DB = \"pg\"\nHost_Alias WEB = web1\nALLOWED WEB = (DB) NOPASSWD: TOOLS"),
        ("d/10", "bo ALL = (pg) !/bin/b\n#1001 ALL = /bin/c"),
        ("d/20.bak", "bo ALL = ALL"),
        ("d/30~", "bo ALL = ALL"),
    ]).unwrap();
    assert_eq!(
        commands(&import),
        ["ann run_as=root /bin/c ...", "bo run_as=pg /bin/a ..."]
    );
    assert!(
        import.cautions[0].contains("d/10:2; the column `reauthenticate`"),
        "{:?}",
        import.cautions
    );
}

#[test]
fn what_sudo_would_not_read_is_an_error() {
    for (text, cause) in [
        ("\nann ALL /bin/x", "sudoers:2: expected `=`"),
        ("ann ALL = ls", "full path"),
        ("ann ALL = NEWTAG: /bin/x", "expected"),
        ("ann ALL = /bin/x a = b", "backslash"),
        ("\"ann ALL = /bin/x", "closing quote"),
        ("\n@include absent", "sudoers:2: cannot read"),
        ("@include sudoers", "includes itself"),
        (
            "User_Alias A = B : B = A, A\nA ALL = ALL",
            "contains itself",
        ),
        ("User_Alias A = ann : A = bo", "defined twice"),
    ] {
        let error = import_files(&[("sudoers", text)]).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_csv_says_which_commands_ask_for_a_password() {
    let sudoers = "ann ALL = NOPASSWD: /bin/a, /bin/b, PASSWD: /bin/c, /bin/d\n\
                   ann ALL = /bin/b x, NOPASSWD: /bin/d";
    let access = import_files(&[("sudoers", sudoers), ("group", "")])
        .unwrap()
        .access;
    let csv = access.to_csv();
    assert_eq!(
        csv.replace("ann,command:run_as=root /bin/", ""),
        "user,permission,reauthenticate\na ...,\nb ...,yes\nb x,yes\nc ...,yes\nd ...,\n"
    );
    let read = crate::intake::read(csv.as_bytes(), &Default::default());
    assert_eq!(read.unwrap().access, access);
}

proptest! {
    #[test]
    fn the_scanner_ends_on_any_text(text in "(ann|ALL|Defaults|User_Alias|/bin/x|NOEXEC|CWD|sha224|[ =,:!()#%\"^$\\\\\n\ré]){0,25}") {
        let mut scanner = scanner::Scanner::new("", &text);
        let statements = std::iter::from_fn(|| scanner.statement().ok().flatten());
        prop_assert!(statements.take(text.len() + 1).count() <= text.lines().count());
    }
}
