//! The `ask` option: the user picks this login's roles in place of their default ones.
//!
//! The choice is kept in PAM's environment (pam_putenv(3)). sshd prompts in a forked child, and
//! copies that environment back to the parent but not a module's data. The choice is only a
//! request: the daemon checks each role like any other activation.

use rbac_common::bus::{Client, Error, Kind};
use rbac_common::calls;

use crate::options::Options;
use crate::system::Transaction;

/// Role names, one to a line. Empty means the default roles; `NONE` means none.
const VARIABLE: &str = "RBAC_CHOSEN_ROLES";
const NONE: &str = "-";
/// Holds the error if the daemon did not answer when asked for the roles, so that the login does
/// not wait for it a second time.
const FAULT: &str = "RBAC_FAULT";

/// Prompts for roles, at most once for a login. If the program cannot prompt, the default roles
/// apply.
pub fn ask(transaction: &mut Transaction<'_>, options: &Options) {
    // Without a terminal, su would take the answer from the input meant for its command.
    let can_prompt = !transaction.silent && !transaction.terminal().is_empty();
    if !options.ask || !can_prompt || transaction.variable(VARIABLE).is_some() {
        return;
    }
    let Some(user) = transaction.user() else {
        return;
    };
    let roles = Client::new(options.timeout).send(&calls::LoginRoles { user });
    let chosen = match roles {
        Ok(calls::RoleChoice { offered, defaults }) => prompt(transaction, offered, defaults),
        Err(error) => {
            if error.kind == Kind::Fault {
                transaction.set_variable(FAULT, Some(&error.message));
            }
            None
        }
    };
    transaction.set_variable(VARIABLE, Some(&chosen.unwrap_or_default().join("\n")));
}

fn prompt(
    transaction: &Transaction<'_>,
    offered: Vec<String>,
    defaults: Vec<String>,
) -> Option<Vec<String>> {
    if offered.is_empty() {
        return None;
    }
    let numbered: Vec<String> = (1..)
        .zip(&offered)
        .map(|(number, role): (usize, _)| format!("{number} {role}"))
        .collect();
    let defaults = if defaults.is_empty() {
        NONE.to_owned()
    } else {
        defaults.join(", ")
    };
    let question = format!("Roles ({}; - for none) [{defaults}]: ", numbered.join(", "));
    Some(parse_answer(&transaction.prompt(&question)?, &offered))
}

/// Reads names and numbers, separated by commas or spaces. A name wins over a number.
fn parse_answer(answer: &str, offered: &[String]) -> Vec<String> {
    let is_offered = |word: &str| offered.iter().any(|role| role == word);
    let numbered = |word: &str| offered.get(word.parse::<usize>().ok()?.checked_sub(1)?);
    let mut roles = Vec::new();
    for part in answer.split(',').map(str::trim) {
        if is_offered(part) {
            roles.push(part.to_owned());
            continue;
        }
        for word in part.split_whitespace() {
            roles.push(match numbered(word) {
                _ if is_offered(word) || word == NONE => word.to_owned(),
                Some(role) => role.clone(),
                // What was typed may be a password meant for the next prompt: keep it out of logs.
                None => "?".to_owned(),
            });
        }
    }
    roles
}

/// The roles that the user chose, if they were asked and named any. Removes the variables, so that
/// they do not reach the login's environment.
pub fn take(transaction: &mut Transaction<'_>) -> Result<Option<Vec<String>>, Error> {
    let [chosen, fault] = [VARIABLE, FAULT].map(|name| {
        let value = transaction.variable(name)?;
        transaction.set_variable(name, None);
        Some(value).filter(|value| !value.is_empty())
    });
    let roles = |chosen: String| {
        let roles = chosen.lines().filter(|role| *role != NONE);
        roles.map(str::to_owned).collect()
    };
    fault.map_or(Ok(chosen.map(roles)), |fault| Err(Error::fault(fault)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_numbers_are_both_understood() {
        let offered = ["auditor".to_owned(), "night shift".to_owned()];
        let read = |answer| parse_answer(answer, &offered);
        assert_eq!(read(" 2  auditor"), ["night shift", "auditor"]);
        assert_eq!(read("night shift,1"), ["night shift", "auditor"]);
        assert_eq!(read("-"), ["-"]);
        assert!(read(" ").is_empty());
    }

    #[test]
    fn a_word_that_is_no_role_is_not_passed_on() {
        assert_eq!(parse_answer("hunter2 0 9", &["a".to_owned()]), ["?"; 3]);
    }
}
