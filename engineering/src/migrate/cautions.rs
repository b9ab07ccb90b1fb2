//! What a migration cannot carry over from `Defaults`, and what it cannot promise for the future.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rbac_common::permission::{Options, Permission};
use rbac_common::policy::{Policy, listed};

use crate::containment::names;
use crate::import::Sudoers;
use crate::import::defaults::{OTHER_PASSWORDS, confining};
use crate::import::syntax::Setting;

/// Settings that are carried over, or that only change how sudo itself talks and logs.
const HANDLED: &str = "authenticate setenv timestamp_timeout runas_default always_set_home use_pty \
    badpass_message insults lecture lecture_file mail_always mail_badpass mail_no_host mail_no_perms \
    mail_no_user mailto passprompt pwfeedback syslog logfile log_year log_host editor env_editor \
    admin_flag tty_tickets match_group_by_gid always_query_group_plugin";
/// Settings that ask something of the caller when they are on, and nothing when they are off.
const DEMANDING: &str = "requiretty log_input log_output visiblepw fqdn";
const USUAL_PATH: &str = "/usr/local/sbin /usr/local/bin /usr/sbin /usr/bin /sbin /bin /snap/bin";
/// The longest `sudo_timeout` of a policy, in minutes.
const MAX_TIMEOUT: f64 = 7.0 * 24.0 * 60.0;

fn among(words: &str, word: &str) -> bool {
    words.split(' ').any(|known| known == word)
}

fn is_handled(setting: &Setting) -> bool {
    let (name, value) = (setting.name.as_str(), setting.value.as_deref());
    match (name, value) {
        ("env_reset", _) => value.is_some(),
        ("secure_path", Some(path)) => path.split(':').all(|folder| among(USUAL_PATH, folder)),
        ("env_keep", _) => (value.unwrap_or_default().split_whitespace())
            .all(|entry| Options::check_variable(entry).is_ok()),
        (_, None) if among(DEMANDING, name) => true,
        _ => {
            among(HANDLED, name)
                || confining()
                    .chain(OTHER_PASSWORDS)
                    .any(|known| known == name)
        }
    }
}

pub fn unhandled_settings(sudoers: &Sudoers) -> impl Iterator<Item = String> {
    let mut places = BTreeMap::<&str, BTreeSet<&str>>::new();
    for setting in sudoers
        .settings
        .iter()
        .filter(|setting| !is_handled(setting))
    {
        places.entry(&setting.name).or_default().insert(&setting.at);
    }
    places.into_iter().map(|(name, places)| match name {
        "env_keep" => format!(
            "env_keep at {} has an entry with a value or an inner `*`; such entries are not carried over",
            listed(places)
        ),
        _ => format!("the setting {name} at {} is not carried over", listed(places)),
    })
}

/// The shortest time for which sudo remembers anybody's password, if sudoers sets one.
pub fn password_timeout(sudoers: &Sudoers) -> Option<Duration> {
    let minutes = |setting: &Setting| match setting.value.as_deref().map(str::parse::<f64>) {
        Some(Ok(minutes)) if minutes < 0.0 => MAX_TIMEOUT,
        Some(Ok(minutes)) => minutes.min(MAX_TIMEOUT),
        _ => 0.0,
    };
    let (general, bound): (Vec<_>, Vec<_>) =
        (sudoers.settings_of("timestamp_timeout")).partition(|setting| setting.binding.is_none());
    if general.is_empty() && bound.is_empty() {
        return None;
    }
    let for_everyone = general.last().map_or(15.0, |setting| minutes(setting));
    let shortest = bound.into_iter().map(minutes).fold(for_everyone, f64::min);
    Some(Duration::from_secs((shortest * 60.0) as u64))
}

/// A role for a group also goes to whoever joins the group later, exceptions or not.
pub fn future_members(sudoers: &Sudoers, groups: &[&str]) -> Option<String> {
    let exceptions: BTreeSet<_> = (sudoers.rules.iter())
        .filter(|rule| {
            rule.users
                .iter()
                .chain(&rule.commands)
                .any(|item| item.negated)
        })
        .map(|rule| rule.at.as_str())
        .collect();
    (!exceptions.is_empty() && !groups.is_empty()).then(|| {
        format!(
            "the exceptions at {} were applied to today's members of {}; someone who joins later gets the group's roles in full",
            listed(exceptions),
            listed(groups)
        )
    })
}

/// The separation sets of the installed policy that have a role which a new role could replace.
pub fn bypassed_separations(policy: &Policy, new_roles: &[String]) -> Vec<String> {
    let mut cautions = Vec::new();
    for set in &policy.document().separations {
        let members: Vec<BTreeSet<Permission>> = names(&set.roles)
            .map(|role| policy.permissions_of(role))
            .collect();
        let replaces_one = |role: &&String| {
            let given = policy.permissions_of(role);
            let is_given = |narrow| given.iter().any(|wide| wide.covers(narrow));
            members
                .iter()
                .any(|member| !member.is_empty() && member.iter().all(is_given))
        };
        let roles: Vec<_> = new_roles.iter().filter(replaces_one).collect();
        if !roles.is_empty() {
            cautions.push(format!(
                "separation {} ({}) does not bind {}, though that gives all that a role of the set does; add it to the set",
                set.name,
                set.at.file_and_line(),
                listed(roles)
            ));
        }
    }
    cautions
}
