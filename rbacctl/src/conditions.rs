//! Meeting a role's conditions: relaying the daemon's PAM prompts, and waiting for approval.
//!
//! What is met belongs to this bus connection, and is used up by its next activation.

use std::fs::File;
use std::io::{self, Read, Write};

use rbac_common::bus::link::{FromAuthenticator, LARGE, Link};
use rbac_common::bus::{Client, Error, Kind};
use rbac_common::text::printable_lines;
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use zbus::wire::OwnedFd;
use zeroize::Zeroizing;

use crate::daemon::SLOW;
use crate::failure::cannot;
use crate::output;

/// A terminal's longest line.
const LINE: usize = 4096;

/// Returns, once the role can be activated, whether it carries groups.
pub fn meet(client: &mut Client, role: &str, seconds: u64, reason: &str) -> Result<bool, Error> {
    let (has_groups, authenticate, request, needs): (bool, bool, u64, String) =
        client.call("Prepare", &(role, seconds, reason))?;
    if !authenticate && request == 0 {
        return Ok(has_groups);
    }
    client.set_patience(None);
    if authenticate {
        let terminal = File::options()
            .read(true)
            .write(true)
            .open("/dev/tty")
            .map_err(|_| {
                let message = format!(
                    "{role} needs you to authenticate again, and there is no terminal to ask on; \
                 run this in a terminal, or with `ssh -t`"
                );
                Error::new(Kind::Refused, message)
            })?;
        let link: OwnedFd = client.call("Authenticate", &())?;
        let link = Link::from(std::os::fd::OwnedFd::from(link));
        converse(&terminal, link, role).map_err(cannot("prompt on the terminal"))?;
        client.call::<_, ()>("AwaitAuthentication", &())?;
    }
    if request != 0 {
        output::notice(&format!(
            "request {request} for {role} is waiting for approval by {needs} \
             (`rbacctl approve {request}`); Ctrl-C withdraws it"
        ));
        client.call::<_, ()>("AwaitApproval", &())?;
    }
    client.set_patience(Some(SLOW));
    Ok(has_groups)
}

/// Returns when either side has had enough. The verdict comes from the daemon.
fn converse(mut terminal: &File, link: Link, role: &str) -> io::Result<()> {
    while let Ok(message) = link.receive(LARGE) {
        match message {
            FromAuthenticator::Notice { text } => writeln!(terminal, "{}", printable_lines(&text))?,
            FromAuthenticator::Prompt { text, echo } => {
                let prompt = printable_lines(&format!("[role {role}] {text}"));
                let answer = ask(terminal, &prompt, echo)?;
                if answer.is_none_or(|answer| link.send_secret(&answer).is_err()) {
                    break;
                }
            }
        }
    }
    Ok(())
}

/// `None` on Ctrl-C or Ctrl-D. Ctrl-C ends the line instead of us, so that echo always comes back.
fn ask(mut terminal: &File, prompt: &str, echo: bool) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
    let saved = tcgetattr(terminal)?;
    let mut modes = saved.clone();
    modes.local_modes.set(LocalModes::ECHO, echo);
    modes.local_modes.insert(LocalModes::ICANON);
    modes
        .local_modes
        .remove(LocalModes::ISIG | LocalModes::ECHONL);
    modes.special_codes[SpecialCodeIndex::VEOL] = saved.special_codes[SpecialCodeIndex::VINTR];
    tcsetattr(terminal, OptionalActions::Flush, &modes)?;
    let mut line = Zeroizing::new(vec![0; LINE]);
    let length = terminal
        .write_all(prompt.as_bytes())
        .and_then(|()| terminal.read(&mut line));
    tcsetattr(terminal, OptionalActions::Drain, &saved)?;
    line.truncate(length?);
    let entered = line.pop() == Some(b'\n');
    if !(echo && entered) {
        writeln!(terminal)?;
    }
    Ok(entered.then_some(line))
}
