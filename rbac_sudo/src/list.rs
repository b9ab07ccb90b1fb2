//! `-l`: what the user's roles allow, in the style of sudoers.

use rbac_common::bus::{Client, Error};
use rbac_common::calls::{ListCommands, RoleCommands};
use rbac_common::permission::{ANY, ANY_FURTHER, Command, Permission};
use rbac_common::text::printable;

use crate::conditions::TIMEOUT;
use crate::flags::Flags;
use crate::messages::{FAILURE, print};
use crate::request::Request;

/// `-l COMMAND`: prints the command if it is allowed, and otherwise only fails.
pub fn check(flags: &Flags) -> Result<u8, Error> {
    match Request::new(flags)?.find(&mut Client::new(TIMEOUT)) {
        Ok(found) => print(&(found.command + "\n")),
        Err(error) if error.message.starts_with("Sorry, ") => Ok(FAILURE),
        Err(error) => Err(error),
    }
}

pub fn list(flags: &Flags) -> Result<u8, Error> {
    let user = flags.other_user.clone().unwrap_or_default();
    let listed = Client::new(TIMEOUT).send(&ListCommands { user })?.parse()?;
    let (user, host) = (&listed.user, &listed.host);
    if listed.roles.is_empty() && !listed.is_root {
        print(&format!(
            "User {user} is not allowed to run sudo on {host}.\n"
        ))?;
        return Ok(if flags.other_user.is_some() {
            0
        } else {
            FAILURE
        });
    }
    let mut text = format!("User {user} may run the following commands on {host}:\n");
    if listed.is_root {
        text += "    (ALL : ALL) ALL\n";
    }
    let is_chosen =
        |role: &&RoleCommands| flags.role.as_ref().is_none_or(|name| *name == role.role);
    for role in listed.roles.iter().filter(is_chosen) {
        if flags.long_list {
            let state = if role.is_active { " (active)" } else { "" };
            text += &format!("\nRole {}{state}:\n", printable(&role.role));
        }
        for rule in commands(role) {
            text += &format!("    {}\n", printable(&line(rule, role, user)));
        }
    }
    print(&text)
}

fn commands(role: &RoleCommands) -> impl Iterator<Item = &Command> {
    role.rules.iter().filter_map(|rule| match rule {
        Permission::Command(command) => Some(command),
        _ => None,
    })
}

pub fn allows_any_program(role: &RoleCommands) -> bool {
    commands(role).any(|rule| rule.path == Command::ANY_PROGRAM)
}

/// Such as `(root : adm) NOPASSWD: /usr/bin/less /var/log/*`.
fn line(rule: &Command, role: &RoleCommands, user: &str) -> String {
    let options = rule.options();
    let or_all = |name: &str| if name == ANY { "ALL" } else { name }.to_owned();
    let target = or_all(rule.run_as.as_deref().unwrap_or(user));
    let group = options.run_as_group.as_deref();
    let group = group.map_or(String::new(), |group| format!(" : {}", or_all(group)));
    let is_all = rule.path == Command::ANY_PROGRAM && rule.patterns() == [ANY_FURTHER];
    let tags = [
        ("APPROVAL: ", role.has_approval),
        ("SETENV: ", options.env.contains(ANY) && !is_all),
        ("NOEXEC: ", options.noexec),
        ("NOPASSWD: ", !role.has_password),
    ];
    let tags: String = tags.iter().filter(|tag| tag.1).map(|tag| tag.0).collect();
    let program = if rule.is_edit() {
        "sudoedit".to_owned()
    } else {
        or_all(&rule.path)
    };
    // In sudoers a bare path allows any arguments, and "" allows none.
    let arguments = match rule.patterns() {
        [] => " \"\"".to_owned(),
        [only] if only == ANY_FURTHER => String::new(),
        patterns => format!(" {}", patterns.join(" ")),
    };
    format!("({target}{group}) {tags}{program}{arguments}")
}
