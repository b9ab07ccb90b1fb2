//! A role shell's prompt shows its roles, in each shell, with the distribution's files or the user's own.

use rbac_tests::{Host, Terminal, quote};

const ODD: &str = r"$(touch hit) `touch hit` (touch hit) \u %n !";

fn host_with_shell(shell: &str) -> Host {
    let odd = serde_json::json!(ODD);
    let host = Host::with_policy(&format!(
        "[role.clerk]\ngroups = ['accounting']\n[role.reader]\ngroups = ['ledger-read']\n\
         [role.{odd}]\ngroups = ['accounting']\n[user.betty]\nroles = ['clerk', 'reader', {odd}]\n"
    ));
    host.write(
        "/srv/odd",
        format!("exec rbacctl assume-role {}", quote(ODD)),
    );
    host.sh(&format!("chsh -s /usr/bin/{shell} betty")).ok();
    // Otherwise fish starts by reading every man page in the background.
    host.sh_as("betty", "mkdir -p ~betty/.local/share/fish/generated_completions ~betty/.cache/fish/generated_completions").ok();
    host
}

/// Only bash has the harness's marks, so the other shells are started from it.
fn log_in(host: &Host) -> Terminal {
    host.terminal_running("exec ssh -t betty@localhost 'exec bash -i'")
}

/// Types a line, and expects the next prompt to be `prompt` with `roles` before it.
#[track_caller]
fn assert_prompt(betty: &mut Terminal, line: &str, roles: &str, prompt: &str) {
    betty.send_line(line);
    let shown = betty.expect(&format!("{roles}{prompt}"));
    let last_line = shown.lines().last().unwrap();
    assert!(
        !last_line
            .strip_suffix(&format!("{roles}{prompt}"))
            .unwrap()
            .contains("(clerk"),
        "{shown}"
    );
}

/// `separator` is what the shell puts between the roles and `prompt`.
fn assert_roles_are_shown(host: &Host, separator: &str, prompt: &str) {
    let mut betty = log_in(host);
    betty.prompt();
    let roles = |names: &str| format!("({names}){separator}");
    assert_prompt(
        &mut betty,
        "rbacctl assume-role clerk",
        &roles("clerk"),
        prompt,
    );
    assert_prompt(
        &mut betty,
        "rbacctl assume-role reader",
        &roles("reader,clerk"),
        prompt,
    );
    assert_prompt(&mut betty, "exit", &roles("clerk"), prompt);
    assert_prompt(
        &mut betty,
        "sh /srv/odd",
        &roles(&format!("{ODD},clerk")),
        prompt,
    );
    host.sh("test -e /home/betty/hit").exits(1);
}

/// `files` must give the prompt `own STATUS> `, rebuilt each time, and the alias `mine`.
fn assert_own_files_work(host: &Host, files: &[(&str, &str)]) {
    let mut betty = log_in(host);
    betty.prompt();
    for (name, text) in files {
        host.write(&format!("/home/betty/{name}"), text);
    }
    host.sh("chown -R betty ~betty").ok();
    assert_prompt(
        &mut betty,
        "rbacctl assume-role clerk",
        "(clerk) ",
        "own 0> ",
    );
    assert_prompt(&mut betty, "sh -c 'exit 3'", "(clerk) ", "own 3> ");
    betty.send_line("mine");
    betty.expect("my alias");
    betty.expect("(clerk) own 0> ");
    assert_prompt(
        &mut betty,
        "sh /srv/odd",
        &format!("({ODD},clerk) "),
        "own 0> ",
    );
    host.sh("test -e /home/betty/hit").exits(1);
}

#[test]
fn bash_shows_the_roles() {
    let host = host_with_shell("bash");
    host.sh("grep -r RBAC /etc/skel /etc/bash.bashrc /home/betty/.bashrc")
        .exits(1);
    assert_roles_are_shown(&host, "", "betty@testhost:~$ ");

    let mut betty = host.terminal("betty");
    for line in [
        "rbacctl assume-role clerk",
        "source ~/.bashrc",
        "bash",
        "exec bash -l",
    ] {
        assert_prompt(&mut betty, line, "(clerk)", "betty@testhost:~$ ");
    }

    let rc = "alias mine='echo my alias'\nPROMPT_COMMAND='PS1=\"own $?> \"'\n";
    assert_own_files_work(&host, &[(".bashrc", rc)]);

    // A prompt that already shows the roles is left alone.
    host.write("/home/betty/.bashrc", "PS1='[$RBAC_ROLES]> '");
    betty.send_line("rbacctl assume-role reader -- bash");
    betty.expect(
        "
[reader,clerk]> ",
    );
}

#[test]
fn zsh_shows_the_roles() {
    let host = host_with_shell("zsh");
    assert_roles_are_shown(&host, " ", "testhost% ");

    // What the menu for new users installs.
    host.sh("cp /etc/zsh/newuser.zshrc.recommended ~betty/.zshrc")
        .ok();
    assert_roles_are_shown(&host, " ", "betty@testhost ~ % ");

    let rc = "setopt prompt_subst\nalias mine='echo my alias'\nown() { PS1='own %?> ' }\nprecmd_functions=(own)\n";
    assert_own_files_work(&host, &[(".zshenv", "ZDOTDIR=~/zsh\n"), ("zsh/.zshrc", rc)]);
}

#[test]
fn fish_shows_the_roles() {
    let host = host_with_shell("fish");
    assert_roles_are_shown(&host, " ", "betty@testhost ~> ");

    let rc = "alias mine 'echo my alias'\nfunction fish_prompt; echo \"own $status> \"; end\n";
    assert_own_files_work(&host, &[(".config/fish/config.fish", rc)]);
}
