//! rbacctl in people's shells: completion by a real Tab key, colour, and pipes that close.

use rbac_tests::{Host, quote, story};

const ODD: &str = r#"odd: a'b"c $(touch hit) `d` \e !f *é"#;

fn tab_completes(shell: &str, rc: &str, settings: &str) {
    let odd = serde_json::json!(ODD);
    let host = Host::with_policy(&format!(
        "[role.clerk]\n[role.client]\n[role.close]\n[role.{odd}]\n[user.betty]\nroles = ['clerk', 'close', {odd}]\n"
    ));
    // Stands before rbacctl to record what each finished line passes to it.
    host.write_program(
        "/usr/local/bin/rbacctl",
        "#!/bin/sh\n[ \"$1\" = --complete ] && exec /usr/bin/rbacctl \"$@\"\nIFS='|'; printf '<%s>\\n' \"$*\"\n",
    );
    host.write(&format!("/home/betty/{rc}"), settings);
    host.sh("touch /home/betty/draft.toml; mkdir -p ~betty/.local/share/fish/generated_completions; chown -R betty ~betty").ok();
    let mut betty = host.terminal("betty");
    betty.run("/usr/bin/rbacctl assume-role close").ok();
    betty.start(shell);
    let odd = format!("assume-role|{ODD}");
    for (keys, passed) in [
        ("assu\t--no-s\t", "assume-role|--no-shell"),
        (
            "--js\tpol\tgra\t--form\tmer\tdraf\t",
            "--json|policy|graph|--format|mermaid|draft.toml",
        ),
        (
            "assume-role --for 1h cle\t-- ssh-keyg\t",
            "assume-role|--for|1h|clerk|--|ssh-keygen",
        ),
        ("assume-role cli\t", "assume-role|cli"),
        ("drop-role cl\t", "drop-role|close"),
        ("assume-role od\t", &odd),
        ("assume-role odd:\t", &odd),
        ("assume-role 'od\t", &odd),
    ] {
        betty.expect("ready>");
        betty.send_line(&format!("rbacctl {keys}"));
        betty.expect(&format!("<{passed}>"));
    }
    host.sh("test -e /home/betty/hit").exits(1);
}

#[test]
fn bash_completes_commands_flags_and_own_roles() {
    let settings = ". /usr/share/bash-completion/bash_completion; PS1='ready> '";
    tab_completes("bash --rcfile rc", "rc", settings);
}

#[test]
fn zsh_completes_commands_flags_and_own_roles() {
    tab_completes(
        "zsh",
        ".zshrc",
        "autoload compinit; compinit -D; PS1='ready> '",
    );
}

#[test]
fn fish_completes_commands_flags_and_own_roles() {
    let settings = "set fish_autosuggestion_enabled 0; function fish_prompt; echo 'ready> '; end";
    tab_completes("fish", ".config/fish/config.fish", settings);
}

/// Each prints something and succeeds, for root in a session where `employee` is active.
const PRINTING: [&str; 28] = [
    "--help",
    "--version",
    "status",
    "sessions",
    "requests",
    "check handbook.read",
    "why handbook.read",
    "review user betty",
    "review role trainee",
    "review permission ledger.read",
    "review separation",
    "review matrix",
    "doctor",
    "policy lint",
    "policy graph",
    "policy plan",
    "policy reload",
    "assign carol trainee",
    "deassign carol trainee",
    "grant trainee ledger.print",
    "ungrant trainee ledger.print",
    "role add visitor",
    "user add dave",
    "separation at-most own-books 1",
    "revoke betty",
    "import",
    "mine /tmp/matrix.csv -o /tmp/mined-$RANDOM.toml",
    "merge /etc/rbac /etc/rbac -o /tmp/merged-$RANDOM.toml",
];

fn office() -> Host {
    let root = "[user.root]\nroles = ['employee']\ndefault_roles = ['employee']\n";
    let host = story::host_with(&format!("{}{root}", story::POLICY));
    host.sh("rbacctl review matrix >/tmp/matrix.csv").ok();
    host
}

#[test]
fn a_closed_pipe_is_no_error() {
    let host = office();
    let mut root = host.login("root");
    root.run("exec 3> >(true); wait $!").ok();
    for command in PRINTING {
        for json in ["", "--json"] {
            let outcome = root.run(&format!("rbacctl {json} {command} >&3"));
            outcome.ok().lacks("pipe").lacks("panick");
            root.run(&format!("rbacctl {json} {command} >&3 2>&3")).ok();
        }
    }
    root.run("rbacctl check ledger.post >&3").exits(1);
    root.run("rbacd --help >&3 && rbacd --version >&3").ok();
    // A full disk is one.
    root.run("rbacctl review matrix >/dev/full").exits(3);
}

#[test]
fn colour_appears_only_on_a_terminal_that_wants_it() {
    let host = office();
    let is_coloured = |script: &str| {
        let mut terminal = host.terminal_running(&format!(
            "exec ssh -t localhost {}",
            quote(&format!("{script} echo finished"))
        ));
        terminal.expect("finished\n");
        terminal.raw().contains(&0x1b)
    };
    let all = |form: &str| {
        PRINTING
            .map(|command| form.replace("{}", command) + ";")
            .concat()
    };
    for command in ["status", "check handbook.read", "sessions"] {
        assert!(
            is_coloured(&format!("NO_COLOR= rbacctl {command};")),
            "{command}"
        );
    }
    for form in [
        "NO_COLOR=1 rbacctl {}",
        "TERM=dumb rbacctl {}",
        "rbacctl {} 2>&1 | cat",
    ] {
        assert!(!is_coloured(&all(form)), "{form}");
    }
}
