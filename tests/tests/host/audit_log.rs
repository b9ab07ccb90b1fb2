//! The audit log as its readers get it: through rsyslog, and through the manual's journalctl filter.

use rbac_tests::{Host, JOURNAL_FILTER, eventually, repository};

const POLICY: &str = r#"
version = 1

[[role.operator.command]]
path = "/usr/bin/true"
args = ["*"]

[[role.operator.command]]
path = "/usr/local/bin/note"
args = ["*"]
run_as = "root"

[user.betty]
roles = ["operator"]
default_roles = ["operator"]
"#;

#[test]
fn rsyslog_keeps_the_command_whatever_the_directory() {
    let host = Host::with_policy(POLICY);
    // Enabling rsyslog makes it the service that the journal forwards to.
    host.sh("systemctl enable --now rsyslog").ok();
    let directory = format!("/srv{}", format!("/{}", "=".repeat(250)).repeat(6));
    host.sh(&format!("mkdir -p {directory}")).ok();

    for argument in ["short".to_owned(), "=".repeat(4000)] {
        host.ssh(
            "betty",
            &format!("cd {directory} && rbacctl run /usr/bin/true {argument}"),
        )
        .ok();
    }

    let mut lines = Vec::new();
    eventually("rsyslog has written both commands", || {
        let found = host.sh("grep -o 'event=command .*' /var/log/auth.log");
        lines = found.stdout.lines().map(str::to_owned).collect();
        lines.len() == 2
    });
    assert_eq!(lines, host.log_with(&["event=command "]));
    for (line, command) in lines.iter().zip(["true short\"", "true \\u{3d}"]) {
        assert!(
            line.contains(&format!(" command=\"/usr/bin/{command}")),
            "{line}"
        );
        assert!(line.contains(" directory=\"/srv/\\u{3d}"), "{line}");
        assert!(line.ends_with(" more bytes)\""), "{line}");
    }
}

#[test]
fn manual_s_filter_shows_only_what_the_daemon_wrote() {
    for page in ["docs/operations.md", "man/rbacd.8"] {
        let text = std::fs::read_to_string(repository(page)).unwrap();
        let command = format!("journalctl {JOURNAL_FILTER}");
        assert!(text.replace("\\-", "-").contains(&command), "{page}");
    }

    let host = Host::with_policy(POLICY);
    // logger stays alive until the journal has its line, so that journald can read its cgroup.
    host.write_program(
        "/usr/local/bin/note",
        "#!/bin/sh\n{ echo \"event=imitation from=$1\"; until [ -e /tmp/seen-$1 ]; do sleep 0.05; done; } |\n\
         logger -t rbacd -p authpriv.notice\n",
    );
    for (source, command) in [
        ("login", "note login"),
        (
            "role-shell",
            "rbacctl assume-role operator -- note role-shell",
        ),
        ("root-command", "rbacctl run note root-command"),
    ] {
        let writer = host.ssh_spawn("betty", command);
        eventually(
            &format!("the tag alone shows the line from {source}"),
            || {
                let line = format!("event=imitation from={source}");
                host.log_of("rbacd").contains(&line)
            },
        );
        host.write(&format!("/tmp/seen-{source}"), "");
        writer.finish().ok();
    }
    // A role's command can run as root, so the uid alone would not do.
    host.sh("journalctl -t rbacd _UID=0")
        .says("event=imitation from=root-command");

    host.sh("systemctl restart rbacd").ok();
    eventually("both starts are logged", || {
        host.log_with(&["event=start "]).len() == 2
    });
    host.sh(&format!("journalctl {JOURNAL_FILTER}"))
        .says("event=command user=betty")
        .lacks("event=imitation");
}
