//! The `ask` option: the user picks this login's roles in place of their default ones.
//!
//! The choice travels in PAM's environment, since sshd prompts in a fork and brings back nothing
//! else. It is only a wish: the daemon judges each role as it would any activation.

use rbac_common::bus::Client;

use crate::options::Options;
use crate::system::Transaction;

/// Role names, one to a line. Empty means the default roles; `NONE` means none.
const VARIABLE: &str = "RBAC_CHOSEN_ROLES";
const NONE: &str = "-";

/// Prompts, at most once for a login. Where the program cannot prompt, the defaults stand.
pub fn ask(transaction: &mut Transaction<'_>, options: &Options) {
    if !options.ask || transaction.silent || transaction.variable(VARIABLE).is_some() {
        return;
    }
    let chosen = prompt(transaction, options).unwrap_or_default();
    transaction.set_variable(VARIABLE, Some(&chosen.join("\n")));
}

fn prompt(transaction: &Transaction<'_>, options: &Options) -> Option<Vec<String>> {
    let user = transaction.user()?;
    let mut client = Client::connect(options.patience).ok()?;
    let (offered, defaults): (Vec<String>, Vec<String>) = client.call("LoginRoles", &user).ok()?;
    drop(client);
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
    Some(understand(&transaction.prompt(&question)?, &offered))
}

/// Reads names and numbers, separated by commas or spaces. A name wins over a number.
fn understand(answer: &str, offered: &[String]) -> Vec<String> {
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

/// The roles that the user chose, if they did. The login's environment does not get them.
pub fn take(transaction: &mut Transaction<'_>) -> Option<Vec<String>> {
    let chosen = transaction.variable(VARIABLE)?;
    transaction.set_variable(VARIABLE, None);
    let roles = chosen.lines().filter(|role| *role != NONE);
    (!chosen.is_empty()).then(|| roles.map(str::to_owned).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_numbers_are_both_understood() {
        let offered = ["auditor".to_owned(), "night shift".to_owned()];
        let read = |answer| understand(answer, &offered);
        assert_eq!(read(" 2  auditor"), ["night shift", "auditor"]);
        assert_eq!(read("night shift,1"), ["night shift", "auditor"]);
        assert_eq!(read("-"), ["-"]);
        assert!(read(" ").is_empty());
    }

    #[test]
    fn a_word_that_is_no_role_is_not_passed_on() {
        assert_eq!(understand("hunter2 0 9", &["a".to_owned()]), ["?"; 3]);
    }
}
