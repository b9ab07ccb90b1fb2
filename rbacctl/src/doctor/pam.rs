//! Whether each login program reaches pam_rbac, at the right moment, and obeys its refusals.

use std::collections::BTreeSet;

use super::stack::{self, Files, Line};
use super::{Finding, note, problem};

const MODULE: &str = "pam_rbac.so";
/// The login services, each of which starts an audit session of its own.
const LOGINS: [&str; 7] = [
    "sshd",
    "login",
    "cron",
    "crond",
    "gdm-password",
    "lightdm",
    "sddm",
];
/// A host may do without roles in these. Unlike the programs above, they keep the groups that the
/// session line gives, so it does not matter whether they reach the auth line.
const SWITCHES: [&str; 4] = ["su", "su-l", "sudo", "sudo-i"];
const USER_MANAGER: &str = "systemd-user";

pub fn check(files: Files, services: &BTreeSet<String>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for service in services.iter().map(String::as_str) {
        let kinds: &[&str] = match service {
            _ if LOGINS.contains(&service) || SWITCHES.contains(&service) => {
                &["auth", "session", "account"]
            }
            USER_MANAGER => &["session", "account"],
            _ => &["account"],
        };
        let mut absent = Vec::new();
        for &kind in kinds {
            let found = match stack::load(files, service, kind) {
                Ok(lines) => {
                    let has_ours = lines.iter().any(|line| line.module == MODULE);
                    if kind != "account" && needs_line(service, kind) && !has_ours {
                        absent.push(kind);
                    }
                    examine(service, kind, &lines)
                }
                // A file that cannot be read matters only for a service that should open sessions.
                Err(finding) => Vec::from_iter((kinds.len() > 1).then_some(finding)),
            };
            for finding in found {
                if !findings.contains(&finding) {
                    findings.push(finding);
                }
            }
        }
        findings.extend(missing(service, &absent));
    }
    if !services.contains("rbacd") {
        let message =
            "/etc/pam.d/rbacd is missing, so re-authentication falls back to the service `other`";
        findings.push(note(message, "restore it from the package"));
    }
    findings
}

/// Whether anything is lost if `service` does not reach our line of this kind.
fn needs_line(service: &str, kind: &str) -> bool {
    kind != "auth" || !SWITCHES.contains(&service)
}

fn missing(service: &str, kinds: &[&str]) -> Option<Finding> {
    let harm = match kinds {
        [] => return None,
        ["auth"] => "its logins may not get their roles' groups",
        _ => "it opens no session for roles",
    };
    let message = format!(
        "{service} has no {} line for pam_rbac, so {harm}",
        kinds.join(" or ")
    );
    let lines: Vec<_> = kinds
        .iter()
        .map(|kind| format!("`{kind} optional {MODULE}`"))
        .collect();
    let fix = format!(
        "run `pam-auth-update --enable rbac`, or add {} to /etc/pam.d/{service}",
        lines.join(" and ")
    );
    Some(if LOGINS.contains(&service) {
        problem(message, fix)
    } else {
        note(message, fix)
    })
}

fn examine(service: &str, kind: &str, lines: &[Line]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (place, ours) in lines
        .iter()
        .enumerate()
        .filter(|(_, line)| line.module == MODULE)
    {
        let before = lines.get(..place).unwrap_or_default();
        if needs_line(service, kind) {
            findings.extend((0..place).filter_map(|from| skip(kind, lines.get(from..=place)?)));
        }
        if kind == "session"
            && LOGINS.contains(&service)
            && !before.iter().any(|line| line.module == "pam_loginuid.so")
        {
            findings.push(problem(
                format!("{service} does not run pam_loginuid before pam_rbac ({}), so its logins cannot be told apart", ours.at),
                format!("put `session required pam_loginuid.so` before the other session lines of /etc/pam.d/{service}"),
            ));
        }
        if !ours.has_valid_control() {
            let usual = if kind == "account" {
                "required"
            } else {
                "optional"
            };
            findings.push(problem(
                format!(
                    "{}: PAM cannot read `{}`, so the line fails for everyone",
                    ours.at, ours.control
                ),
                format!("write `{usual}` instead"),
            ));
        }
        // Report only controls that certainly discard a refusal. A jump may be deliberate, to skip
        // a later line.
        if kind == "account"
            && ["perm_denied", "authinfo_unavail"]
                .iter()
                .any(|result| matches!(ours.action(result), "ignore" | "reset"))
        {
            findings.push(problem(
                format!(
                    "{}: `{}` discards the refusals of pam_rbac",
                    ours.at, ours.control
                ),
                "write `required` instead",
            ));
        }
        // One line is enough to open a session, but each account line may ask for another role.
        if kind != "account" {
            break;
        }
    }
    findings
}

/// Reports the first line of `span` if it can let a user in without running the last, which is
/// ours.
fn skip(kind: &str, span: &[Line]) -> Option<Finding> {
    let (earlier, ours) = (span.first()?, span.last()?);
    let (_, substacks) = earlier.position.split_last()?;
    // A line acts only within its own substack, and jumps over a whole substack as one line.
    if !ours.position.starts_with(substacks) {
        return None;
    }
    let steps = span
        .iter()
        .skip(1)
        .filter_map(|line| line.position.get(substacks.len()));
    let distance = steps.collect::<BTreeSet<_>>().len();
    let skips = |result| {
        earlier.action(result) == "done"
            || earlier
                .action(result)
                .parse()
                .is_ok_and(|jump: usize| jump >= distance)
    };
    let when = if skips("success") {
        "when it succeeds"
    } else if earlier.longest_jump() >= distance {
        "when it does not succeed"
    } else if kind == "account" && skips("new_authtok_reqd") {
        "for a user whose password has expired"
    } else {
        return None;
    };
    let message = format!(
        "{}: `{} {}` skips pam_rbac ({}) {when}",
        earlier.at, earlier.control, earlier.module, ours.at
    );
    let fix = format!("put the {kind} line for pam_rbac before it");
    Some(match earlier.module.as_str() {
        "pam_rootok.so" if kind == "account" => return None,
        "pam_rootok.so" => note(
            format!("{message}, so a user whom root switches to gets no role's groups"),
            format!("if they should, {fix}"),
        ),
        // An administrator adds these lines on purpose, to exempt some users.
        "pam_succeed_if.so" | MODULE => note(message, format!("unless that is meant, {fix}")),
        _ => problem(message, fix),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "auth optional pam_rbac.so\nsession required pam_loginuid.so\nsession optional pam_rbac.so\n";

    /// The problems of an sshd whose file is `first` and then a good stack. It may include `inner`.
    fn problems(first: &str, inner: &str) -> Vec<String> {
        let files = |name: &str| {
            let text = match name {
                "sshd" => format!("{first}\n@include good"),
                "good" => GOOD.to_owned(),
                "inner" => inner.to_owned(),
                _ => return None,
            };
            Some((name.to_owned(), text))
        };
        let findings = check(&files, &["sshd".to_owned()].into());
        findings
            .into_iter()
            .filter(|finding| finding.problem)
            .map(|finding| finding.message)
            .collect()
    }

    #[test]
    fn done_leaves_an_include_but_not_a_substack() {
        let inner = "# comment\nAuth SUFFICIENT \\\n /lib/security/pam_unix.so";
        assert_eq!(
            problems("auth include inner", inner),
            ["inner:2: `SUFFICIENT pam_unix.so` skips pam_rbac (good:1) when it succeeds"]
        );
        assert_eq!(problems("auth substack inner", inner), [""; 0]);
        assert_eq!(
            problems("-session [ success = done default=ignore ] pam_x.so", "").len(),
            1
        );
    }

    #[test]
    fn a_jump_counts_a_substack_as_one_line() {
        let inner = "auth required a.so\nauth required b.so";
        let jump = |lines, how| {
            problems(
                &format!("auth [success={lines} default=ignore] x.so\nauth {how} inner"),
                inner,
            )
            .len()
        };
        assert_eq!(
            [
                jump(1, "substack"),
                jump(2, "substack"),
                jump(2, "include"),
                jump(3, "include")
            ],
            [0, 1, 0, 1]
        );
    }

    #[test]
    fn an_account_line_must_be_reached_and_obeyed() {
        for control in ["optional", "sufficient", "[success=ok default=ignore]"] {
            assert_eq!(
                problems(&format!("account {control} pam_rbac.so"), ""),
                [format!(
                    "sshd:1: `{control}` discards the refusals of pam_rbac"
                )]
            );
        }
        assert_eq!(problems("account required pam_rbac.so", ""), [""; 0]);
        let debian = "account [success=1 new_authtok_reqd=done default=ignore] pam_unix.so\naccount requisite pam_deny.so";
        let found = problems("@include inner\naccount required pam_rbac.so", debian);
        assert!(
            matches!(&found[..], [one] if one.ends_with("for a user whose password has expired")),
            "{found:?}"
        );
    }

    #[test]
    fn a_substack_without_such_lines_still_counts_in_a_jump() {
        let first = "auth [success=1 default=ignore] x.so\nauth substack inner";
        assert_eq!(problems(first, "session required a.so"), [""; 0]);
    }

    #[test]
    fn a_jump_on_failure_skips_too() {
        assert_eq!(
            problems(
                "account [success=ok default=1] x.so\naccount required pam_rbac.so",
                ""
            ),
            [
                "sshd:1: `[success=ok default=1] x.so` skips pam_rbac (sshd:2) when it does not succeed"
            ]
        );
    }

    #[test]
    fn lines_and_controls_are_read_as_linux_pam_reads_them() {
        for (first, expected) in [
            (
                "auth required a.so \\ # b\nauth sufficient x.so",
                "skips pam_rbac",
            ),
            ("auth [success=ok success=done] x.so", "skips pam_rbac"),
            ("auth [default=done default=ok] x.so", "skips pam_rbac"),
            ("auth [sufficient] x.so", "skips pam_rbac"),
            ("@INCLUDE inner", "skips pam_rbac"),
            (
                "account [success=ok default=reset] pam_rbac.so",
                "discards the refusals",
            ),
            ("auth optinal pam_rbac.so", "PAM cannot read `optinal`"),
            (
                "account [SUCCESS=ok] pam_rbac.so",
                "PAM cannot read `[SUCCESS=ok]`",
            ),
            ("auth optional pam_rbac.so\r", "Windows line end"),
        ] {
            let found = problems(first, "auth sufficient x.so");
            assert!(
                matches!(&found[..], [one] if one.contains(expected)),
                "{first}: {found:?}"
            );
        }
    }

    #[test]
    fn a_service_without_lines_of_a_kind_gets_those_of_other() {
        let files = |name: &str| {
            let text = if name == "other" {
                GOOD
            } else {
                "account required x.so"
            };
            Some((name.to_owned(), text.to_owned()))
        };
        assert_eq!(
            check(&files, &["cron", "rbacd"].map(String::from).into()),
            []
        );
    }

    #[test]
    fn order_and_broken_includes_are_reported() {
        assert_eq!(
            problems("session optional pam_rbac.so", ""),
            [
                "sshd does not run pam_loginuid before pam_rbac (sshd:1), so its logins cannot be told apart"
            ]
        );
        assert_eq!(
            problems("@include gone", ""),
            ["sshd:1: the PAM file gone cannot be read"]
        );
        assert_eq!(
            problems("@include inner", "@include inner"),
            ["inner:1: the includes go round in a circle"]
        );
    }
}
