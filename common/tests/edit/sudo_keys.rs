//! `grant` and `ungrant` with the keys that replace sudo's.

use super::*;

#[test]
fn each_new_permission_is_granted_and_taken_away_by_itself() {
    let before = "[role.a]\nedit = ['/first']\n\n[[role.a.command]]\npath = '/x'\n";
    for (permission, written) in [
        (
            "edit:/etc/my *.conf",
            "edit = ['/first', \"/etc/my *.conf\"]",
        ),
        (
            "edit:run_as=www /first",
            "{ path = \"/first\", run_as = \"www\" }]",
        ),
        ("command:noexec /x", "path = \"/x\"\nnoexec = true\n"),
        (
            "command:run_as=* run_as_group=adm env=A,B glob /x w[0-9]",
            "args = [\"w[0-9]\"]\nglob = true\nrun_as = \"*\"\nrun_as_group = \"adm\"\nenv = [\"A\", \"B\"]\n",
        ),
    ] {
        let granted = changed(&[before], &grant("a", permission)).remove(0);
        assert!(granted.contains(written), "{granted}");
        let after = changed(&[&granted], &ungrant("a", permission)).remove(0);
        assert_eq!(after.trim_end(), before.trim_end());
    }
}
