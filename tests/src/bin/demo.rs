//! `make demo`: plays the story, then hands a person at a terminal one of Betty's logins.

use std::io::{self, IsTerminal};

use rbac_tests::{repository, story};

fn main() -> io::Result<()> {
    let host = story::host();
    story::play(&host);
    if io::stdin().is_terminal() && io::stdout().is_terminal() {
        host.set_policy(story::POLICY);
        println!(
            "\n# Your turn, as Betty, with the policy as it began. Try `rbacctl status`.\n\
             # Each password is the user's name and \"-password\", so `su -` takes root-password.\n\
             # A second login, from another terminal:\n\
             #   sudo {} run {} ssh -t allison@localhost\n\
             # Logging out here discards the host.",
            repository("tests/host/host").canonicalize()?.display(),
            host.name(),
        );
        host.command(&["ssh", "-t", "betty@localhost"]).status()?;
    }
    Ok(())
}
