//! `reauthenticate`: the daemon's own PAM conversation, for one activation.

use rbac_tests::{Host, Output, Terminal, password};

use crate::observe::{STATUS, active};

const POLICY: &str = r#"
[role.vault]
groups = ["accounting"]
reauthenticate = true
[role.keyholder]
contains = ["vault"]
[user.betty]
roles = ["keyholder"]
default_roles = ["vault"]
[user.allison]
roles = ["vault"]
"#;

/// Runs `id` in the role, answering the prompt that names it.
#[track_caller]
fn attempt(terminal: &mut Terminal, role: &str, answer: &str) -> Output {
    terminal.start(&format!("rbacctl assume-role {role} -- id -nG"));
    terminal.answer(&format!("[role {role}] Password: "), answer);
    terminal.finish()
}

#[test]
fn password_covers_one_activation_and_cannot_be_skipped() {
    let host = Host::with_policy(POLICY);
    host.add_program("bus-calls");
    let mut betty = host.terminal("betty");
    assert!(betty.transcript().contains("role vault was skipped"));
    let modes = betty.run("stty -g").text();
    for role in ["vault", "vault", "keyholder"] {
        attempt(&mut betty, role, &password("betty"))
            .ok()
            .says("accounting");
    }
    attempt(&mut betty, "vault", &password("allison"))
        .exits(126)
        .says("authentication failed");
    betty.start("rbacctl assume-role vault");
    betty.expect("Password: ");
    betty.control('c');
    betty.finish().exits(1);
    betty.run("stty -g").prints(&modes);
    assert!(active(&betty.run(STATUS)).is_empty());

    betty.start("echo piped | rbacctl assume-role vault -- cat");
    betty.answer("Password: ", &password("betty"));
    betty.finish().ok().says("piped");
    betty.start("rbacctl assume-role vault --no-shell");
    betty.answer("Password: ", &password("betty"));
    betty.finish().ok();
    betty
        .run("rbacctl assume-role vault -- id -nG")
        .prints("betty accounting");
    assert!(!betty.transcript().contains("-password"));
    host.ssh_with_input(
        "betty",
        "rbacctl assume-role vault",
        password("betty") + "\n",
    )
    .exits(1)
    .warns("no terminal")
    .warns("ssh -t");

    let (prepare, activate) = (
        "Prepare sts [\"vault\", 0, \"\"]\n",
        "Activate st [\"vault\", 0]\n",
    );
    for calls in [
        activate.to_owned(),
        "Assume staayayas [\"keyholder\", 0, [], [47], []]\n".to_owned(),
        format!("{prepare}AwaitAuthentication\n{activate}"),
        format!("{prepare}Authenticate\n{activate}"),
    ] {
        let answers = host.ssh_with_input("betty", "bus-calls | tail -1", calls);
        answers
            .ok()
            .says("Refused")
            .says("needs you to authenticate again");
    }
    host.sh("chage -E 1 betty").ok();
    betty
        .run("rbacctl assume-role keyholder -- id")
        .exits(126)
        .says("expired");
}

#[test]
fn second_factor_works_and_no_secret_is_logged_or_kept() {
    const KEY: &str = "3132333435363738393031323334353637383930";
    const WRONG: &str = "a-wrong-guess-of-some-length";
    let host = Host::with_policy(POLICY);
    host.add_program("count-in-memory");
    host.sh(&format!(
        "umask 077; echo 'HOTP betty - {KEY}' >/etc/users.oath; \
         echo 'auth required pam_oath.so usersfile=/etc/users.oath digits=8' >>/etc/pam.d/rbacd"
    ))
    .ok();
    let code = host.sh(&format!("oathtool --digits 8 {KEY}")).text();
    let mut betty = host.terminal("betty");
    // A code works once.
    for status in [0, 126] {
        betty.start("rbacctl assume-role vault --reason a-reason-to-look-for -- true");
        betty.answer("Password: ", &password("betty"));
        betty.answer("[role vault] One-time password", &code);
        betty.finish().exits(status);
    }
    attempt(&mut betty, "vault", WRONG).exits(126);
    host.expect_log(&["event=authenticate user=betty", "role=vault"]);

    let in_memory = |text: &str| {
        let script = "text=$(cat); for pid in $(pgrep rbacd); do printf %s \"$text\" | count-in-memory $pid; done | jq -s add";
        host.sh_with_input(script, text).number()
    };
    assert!(in_memory("keyholder") > 0);
    let written = host.sh("journalctl --sync; journalctl --all -o cat; find /run/rbacd /var/lib/rbacd -type f -exec cat {} +");
    written.ok().says("a-reason-to-look-for");
    for secret in [&password("betty"), &code, WRONG] {
        written.lacks(secret);
        assert_eq!(in_memory(secret), 0, "{secret}");
    }
}

#[test]
fn guessing_is_throttled_across_a_users_logins_and_spares_others() {
    let host = Host::with_policy(POLICY);
    host.sh("sed -i 's/pam_unix.so/& nodelay/' /etc/pam.d/common-auth")
        .ok();
    let mut betty = host.terminal("betty");
    for _ in 0..3 {
        attempt(&mut betty, "vault", "wrong").exits(126);
    }
    let refused = host.terminal("betty").run("rbacctl assume-role keyholder");
    refused
        .exits(1)
        .says("too many failed authentications; try again in")
        .lacks("Password");
    attempt(&mut host.terminal("allison"), "vault", &password("allison")).ok();
    assert_eq!(
        host.log_with(&["event=refuse", "rule=reauthenticate call=Authenticate"])
            .len(),
        3
    );
}
