//! When a directory server is down and another source follows it, the C library reports that
//! source's "not found": the outage then looks like a deleted user or group.

use super::{Finding, problem};

const NETWORK: [&str; 7] = [
    "sss",
    "ldap",
    "winbind",
    "nis",
    "nisplus",
    "hesiod",
    "himmelblau",
];

/// Each source of a database, with the `STATUS=action` items after it.
fn sources(list: &str) -> Vec<(String, Vec<String>)> {
    let list = list.to_ascii_lowercase().replace(['[', ']'], " ");
    let joined = list.split('=').map(str::trim).collect::<Vec<_>>().join("=");
    let mut sources: Vec<(String, Vec<String>)> = Vec::new();
    for word in joined.split_whitespace() {
        match sources.last_mut().filter(|_| word.contains('=')) {
            Some((_, actions)) => actions.push(word.to_owned()),
            None => sources.push((word.to_owned(), Vec::new())),
        }
    }
    sources
}

fn stops_when_down(actions: &[String]) -> bool {
    let applies = |status: &str| {
        status
            .strip_prefix('!')
            .map_or(status == "unavail", |other| other != "unavail")
    };
    let mut items = actions.iter().filter_map(|item| item.split_once('='));
    items
        .rfind(|(status, _)| applies(status))
        .is_some_and(|(_, action)| action == "return")
}

pub fn check(text: &str) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let entry = line
            .split('#')
            .next()
            .and_then(|line| line.trim().split_once(':'));
        let Some((database @ ("passwd" | "group"), list)) = entry else {
            continue;
        };
        for pair in sources(list).windows(2) {
            if let [(source, actions), (next, _)] = pair
                && NETWORK.contains(&source.as_str())
                && !stops_when_down(actions)
            {
                findings.push(problem(
                    format!("/etc/nsswitch.conf:{number}: when {source} is down, {next} answers \"not found\" for {database}, which hides the outage"),
                    format!("put {source} last, or keep files before it and write `{source} [UNAVAIL=return]`"),
                ));
            }
        }
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_source_after_a_server_hides_an_outage() {
        for good in [
            "files systemd sss",
            "files sss [UNAVAIL=return] systemd",
            "sss[ !NOTFOUND = Return ]files",
            "files sss # systemd",
        ] {
            assert_eq!(
                check(&format!("passwd: {good}\nservices: sss files\n")),
                [],
                "{good}"
            );
        }
        for bad in [
            "files sss systemd",
            "sss [!UNAVAIL=return] files",
            "ldap [SUCCESS=merge] files",
        ] {
            assert_eq!(check(&format!("group: {bad}")).len(), 1, "{bad}");
        }
        assert_eq!(
            check("\npasswd: sss files")[0].message,
            "/etc/nsswitch.conf:2: when sss is down, files answers \"not found\" for passwd, which hides the outage"
        );
    }
}
