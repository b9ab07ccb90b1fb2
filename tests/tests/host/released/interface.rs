//! Uses every command, and notes what a script could depend on as a set of one-line facts: bus signatures, flags, exit
//! codes, JSON fields, log fields and PAM options. The release's facts are in `interface.txt`, and each must still hold.
//!
//! A fact names the command that showed it, so changing a command here means recording the samples again.

use std::cell::RefCell;
use std::collections::BTreeSet;

use rbac_tests::{Host, Login, Output, eventually, password, repository};
use serde_json::Value;

use super::{RELEASE, SAMPLES, assert_keeps, leaves, released_host, sample};
use crate::observe::await_processes;

/// Prints the help of every command of rbacctl, each after a line `== COMMAND`.
const ALL_HELP: &str = r#"
walk() {
  local help; help=$("$@" --help) || exit
  printf '== %s\n%s\n' "$*" "$help"
  for word in $(sed -n '/^Commands:/,/^$/s/^  \([a-z-]\+\).*/\1/p' <<<"$help"); do
    [ "$word" = help ] || walk "$@" "$word"
  done
}
walk rbacctl; walk rbacd
"#;

const AS_BETTY: &[&str] = &[
    "check handbook.read --json",
    "check ledger.post --json",
    "check grup:x --json",
    "why ledger.post --json",
    "why service:sshd --json",
    "assume-role nonesuch --json",
    "assume-role bookkeeper --no-shell --for 1h --json",
    "assume-role auditor --json",
    "assume-role auditor -- true",
    "assume-role bookkeeper -- sh -c 'exit 7'",
    "assume-role bookkeeper -- sh -c 'kill $$'",
    "assume-role bookkeeper -- nonesuch",
    "run --as ledger sleep 0",
    "run id",
    "why ledger.read --json",
    "status --json",
    "review user --json",
    "review matrix --json",
    "assign dave trainee --json",
    "drop-role bookkeeper --json",
    "assume-role bookkeeper --no-shell --for 1h",
];

const AS_ROOT: &[&str] = &[
    "--version",
    "nonesuch",
    "status --json",
    "check ledger.post --json",
    "doctor",
    "review user betty --json",
    "review role bookkeeper --json",
    "review permission ledger.read --json",
    "review separation --json",
    "review session 1 --json",
    "review matrix --json",
    "why --policy /etc/rbac --user betty --role bookkeeper --group accounting ledger.read --json",
    "policy graph --json",
    "policy lint --json",
    "policy lint --strict",
    "policy lint /tmp/broken.toml --json",
    "policy plan /tmp/small.toml --json",
    "policy plan /tmp/broken.toml --json",
    "import --json",
    "mine /tmp/access.csv -o /tmp/mined.toml --json",
    "merge /tmp/small.toml /tmp/mined.toml -o /tmp/merged.toml --json",
    "user add dave --json",
    "role add clerk --description Files --contains trainee --json",
    "role add filer --contained-by clerk --json",
    "role add chief --admin --json",
    "role remove-junior clerk filer --json",
    "role add-junior clerk employee --json",
    "grant clerk files.read --json",
    "ungrant clerk files.read --json",
    "assign dave clerk --until 2999-01-01 --default --json",
    "assign --group accounting filer --json",
    "deassign dave clerk --json",
    "separation add desks clerk filer --dynamic --scope session --at-most 1 --json",
    "separation add-role desks payer --json",
    "separation at-most desks 2 --json",
    "separation at-most desks 1",
    "separation remove-role desks payer --json",
    "separation delete desks --json",
    "role delete clerk --json",
    "user delete dave --json",
    "ungrant bookkeeper 'command:run_as=ledger capabilities=cap_net_raw /usr/bin/sleep * ...' --json",
    "revoke betty bookkeeper --json",
    "policy reload --json",
];

struct Survey<'h> {
    host: &'h Host,
    facts: RefCell<BTreeSet<String>>,
}

impl Survey<'_> {
    fn note(&self, fact: String) {
        self.facts.borrow_mut().insert(fact);
    }

    /// Notes the exit code and, after `--json`, each field with its type.
    fn outcome(&self, label: &str, output: &Output) {
        self.note(format!("exit: {label}: {}", output.status));
        if !label.contains("--json") {
            return;
        }
        for (path, value) in leaves("", &output.json()) {
            let kind = match value {
                Value::Array(_) | Value::Object(_) | Value::Null => {
                    self.note(format!("json: {label}: {path}"));
                    continue;
                }
                Value::String(_) if path == ".error" || path.ends_with(".relation") => {
                    value.to_string()
                }
                Value::String(_) => "string".to_owned(),
                Value::Number(_) => "number".to_owned(),
                Value::Bool(_) => "boolean".to_owned(),
            };
            self.note(format!("json: {label}: {path} is {kind}"));
            // A list that the release left empty may have items now.
            for (end, _) in path.match_indices("[]") {
                self.note(format!("json: {label}: {}", &path[..end]));
            }
        }
    }

    fn as_root(&self, arguments: &str) {
        self.outcome(
            &format!("root: {arguments}"),
            &self.host.sh(&format!("rbacctl {arguments}")),
        );
    }

    fn in_login(&self, login: &mut Login, arguments: &str) {
        self.outcome(
            &format!("user: {arguments}"),
            &login.run(&format!("rbacctl {arguments}")),
        );
    }

    fn bus_and_flags(&self) {
        self.host.add_program("bus-members");
        for member in self.host.sh("bus-members").text().lines() {
            self.note(format!("bus: {member}"));
        }
        let mut command = "";
        for line in self.host.sh(ALL_HELP).text().lines() {
            if let Some(next) = line.strip_prefix("== ") {
                command = next;
            } else if line.starts_with("  ") && line.trim_start().starts_with('-') {
                let names = line.trim_start().split("  ").next().unwrap();
                let value = if names.contains('<') { " VALUE" } else { "" };
                for flag in names.split([',', ' ']).filter(|word| word.starts_with('-')) {
                    self.note(format!("flag: {command} {flag}{value}"));
                }
                if let Some((_, choices)) = line.split_once("[possible values: ") {
                    let flag = names.split(" <").next().unwrap();
                    for choice in choices.split(']').next().unwrap().split(", ") {
                        self.note(format!("flag: {command} {flag} {choice}"));
                    }
                }
            }
        }
    }

    /// Notes what the sample policy means, with the values and not only their types.
    fn meaning_of_policy(&self) {
        let script = "set -e; rbacctl review separation --csv; rbacctl review matrix; rbacctl review user betty --csv
            for role in $(rbacctl policy graph --json | jq -r '.roles[].name'); do
              rbacctl review role $role --csv | sed \"s/^/$role: /\"
            done";
        for row in self.host.sh(script).text().lines() {
            self.note(format!("policy: {row}"));
        }
    }

    fn pam_options(&self) {
        for (options, user) in [
            ("", "betty"),
            ("", "erin"),
            ("timeout=30", "betty"),
            ("ask timeout=30", "betty"),
            ("require_role=bookkeeper", "betty"),
            ("require_role=bookkeeper", "root"),
            ("nonesuch", "betty"),
        ] {
            // `services` names sshd, so the stack must have that name.
            let output = self.host.sh(&format!(
                "cp /etc/pam.d/sshd /tmp/sshd; echo 'account required pam_rbac.so {options}' >/etc/pam.d/sshd
                 pamtester sshd {user} acct_mgmt 2>&1 | grep -o 'pamtester: .*'; cp /tmp/sshd /etc/pam.d/sshd"
            ));
            self.note(format!(
                "pam: account [{options}] for {user}: {}",
                output.text()
            ));
        }
    }

    fn approval_and_password(&self, betty: &mut Login) {
        let mut carol = self.host.login("carol");
        carol.run("rbacctl assume-role auditor --no-shell").ok();
        for answer in ["deny", "approve"] {
            let asking = self.host.ssh_spawn(
                "betty",
                "rbacctl assume-role payer --for 1h --reason wages --json",
            );
            let first = "rbacctl requests --json | jq -e first.id";
            eventually("the request waits", || self.host.sh(first).succeeded());
            self.in_login(&mut carol, "requests --json");
            self.in_login(&mut carol, &format!("{answer} $({first}) --json"));
            self.outcome(
                &format!("user: assume-role --json, after {answer}"),
                &asking.finish(),
            );
        }
        self.in_login(betty, "assume-role treasurer --json");
        let mut terminal = self.host.terminal("betty");
        terminal.start("rbacctl assume-role treasurer");
        terminal.answer("assword:", &password("betty"));
        self.outcome("user: assume-role, with a password", &terminal.finish());
        carol.logout();
    }

    fn failures(&self) {
        self.host
            .write("/etc/rbac/policy.d/broken.toml", "[broken\n");
        self.outcome(
            "root: policy reload --json, when broken",
            &self.host.sh("rbacctl policy reload --json"),
        );
        self.host.expect_log(&["event=reload-failed"]);
        self.as_root("doctor --json");
        self.host.stop_daemon();
        for arguments in ["sessions --json", "run true"] {
            let output = self.host.sh(&format!("rbacctl {arguments}"));
            self.outcome(&format!("no daemon: {arguments}"), &output);
        }
    }

    fn log(&self) {
        for line in self.host.log() {
            // `=` is escaped inside values, so every word that has one starts a field.
            let fields: Vec<_> = line
                .split(' ')
                .filter_map(|word| word.split_once('='))
                .collect();
            let Some(("event", event)) = fields.first() else {
                continue;
            };
            let keys: Vec<_> = fields.iter().map(|(key, _)| *key).collect();
            self.note(format!("log: {event} begins {}", keys[..6].join(" ")));
            self.note(format!("log: {event} has rule={}", fields[5].1));
            for key in &keys[6..] {
                self.note(format!("log: {event} has {key}"));
            }
        }
    }
}

/// The facts of the build on `host`. `at_busiest` is called while Betty has roles and a running command.
fn survey(host: &Host, at_busiest: impl FnOnce()) -> BTreeSet<String> {
    let survey = Survey {
        host,
        facts: RefCell::default(),
    };
    host.write("/tmp/broken.toml", "[role.a]\ngrups = []\n");
    host.write(
        "/tmp/small.toml",
        "role.a.actions = ['x']\nuser.betty.roles = ['a']\n",
    );
    host.write(
        "/tmp/access.csv",
        "user,permission\nann,x\nbo,x\nbo,y\ncy,z\n",
    );
    host.write(
        "/etc/sudoers.d/survey",
        "dave ALL = /usr/bin/id, /usr/bin/ls /srv/*\n",
    );
    host.sh("gpasswd -a allison accounting").ok();
    survey.bus_and_flags();
    survey.meaning_of_policy();
    survey.pam_options();

    let mut betty = host.login("betty");
    survey.approval_and_password(&mut betty);
    for arguments in AS_BETTY {
        survey.in_login(&mut betty, arguments);
    }
    betty.background("rbacctl run sleep 704");
    await_processes(host, "(/usr/bin/)?sleep 704", 1);
    at_busiest();
    survey.as_root("sessions --json");
    let process = betty.background("sleep 705");
    let check = host.sh(&format!(
        "rbacctl check ledger.post --pid {process} --user betty --json"
    ));
    survey.outcome("root: check --pid --user --json", &check);
    for arguments in AS_ROOT {
        survey.as_root(arguments);
    }
    let edit = host.sh("EDITOR='sed -i s/Works/Worked/' rbacctl policy edit --json");
    survey.outcome("root: policy edit --json", &edit);
    survey.failures();
    survey.log();
    survey.facts.into_inner()
}

fn released_facts() -> BTreeSet<String> {
    sample("interface.txt").lines().map(str::to_owned).collect()
}

/// Takes the samples from the release.
fn record() {
    let host = released_host(&sample("policy.toml"));
    let save = |name: &str, text: String| {
        std::fs::write(repository(&format!("{SAMPLES}/{name}")), text + "\n").unwrap();
    };
    let facts = survey(&host, || {
        save("state/policy.json", host.read("/var/lib/rbacd/policy.json"));
        save(
            "state/sessions.jsonl",
            host.sh("awk 1 /run/rbacd/sessions/*.json").text(),
        );
    });
    save("interface.txt", Vec::from_iter(facts).join("\n"));
}

#[test]
fn this_build_offers_all_that_the_release_did() {
    if std::env::var_os("RECORD_RELEASE").is_some() {
        record();
    }
    let host = Host::with_policy(&sample("policy.toml"));
    assert_keeps(&released_facts(), &survey(&host, || {}));
}

/// The released clients call the released bus and socket methods, and speak the released protocols to keepers.
#[test]
fn released_rbacctl_and_module_work_with_this_daemon() {
    let host = Host::with_policy(&sample("policy.toml"));
    host.put(RELEASE, "/release");
    host.sh("cd /release && install usr/bin/rbacctl /usr/bin/ && \
             install -m 644 usr/lib/*/security/pam_rbac.so /usr/lib/*/security/pam_rbac.so")
        .ok();
    assert_keeps(&released_facts(), &survey(&host, || {}));
}
