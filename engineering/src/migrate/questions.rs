//! The invocations that `migrate --verify` puts to both sudo and the new policy.
//!
//! They are made from sudoers, not from the policy, so that they show what was lost. Near misses,
//! other targets and other users show what was gained.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::entries::{is_sudoedit, programs};
use super::wildcards;
use crate::import::Host;
use crate::import::matching::{Answer, Who};
use crate::import::syntax::{Item, Rule};

/// How many users are asked for, among those to whom exactly the same rules apply.
const USERS_PER_KIND: usize = 3;
/// How many programs, alternatives or targets of one rule are tried.
const SAMPLES: usize = 5;
/// What a `*` is replaced with. The last two reach beyond what an author usually means.
const STARS: [&str; 4] = ["x", "x/y", "x y", "../x"];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Question {
    pub user: String,
    pub run_as: String,
    pub group: Option<String>,
    /// A program and its arguments, or just `sudoedit`.
    pub command: Vec<String>,
}

pub fn questions(host: &Host) -> BTreeSet<Question> {
    let rules = &host.sudoers.rules;
    let mut kinds = BTreeMap::<Vec<bool>, Vec<&str>>::new();
    for (name, _) in host
        .directory
        .users
        .iter()
        .filter(|(_, user)| user.uid != 0)
    {
        let applies = |rule: &Rule| host.matches(&rule.users, Who::User(name)) != Answer::No;
        kinds
            .entry(rules.iter().map(applies).collect())
            .or_default()
            .push(name);
    }
    let mut questions = BTreeSet::new();
    for (at, rule) in rules.iter().enumerate() {
        let (named, others): (Vec<_>, Vec<_>) = kinds
            .iter()
            .partition(|(applies, _)| applies.get(at) == Some(&true));
        let named = named
            .iter()
            .flat_map(|(_, users)| users.iter().take(USERS_PER_KIND));
        let targets = targets(host, rule);
        for item in &rule.commands {
            let commands = commands(item);
            let mut ask =
                |user: &str, (run_as, group): (&str, Option<&str>), command: &Vec<String>| {
                    questions.insert(Question {
                        user: user.to_owned(),
                        run_as: run_as.to_owned(),
                        group: group.map(str::to_owned),
                        command: command.clone(),
                    });
                };
            let (Some(typical), Some(&usual)) = (commands.first(), targets.first()) else {
                continue;
            };
            for user in named.clone() {
                commands
                    .iter()
                    .for_each(|command| ask(user, usual, command));
                targets
                    .iter()
                    .for_each(|&target| ask(user, target, typical));
            }
            if let Some(stranger) = others.last().and_then(|(_, users)| users.first()) {
                ask(stranger, usual, typical);
            }
        }
    }
    questions
}

/// The rule's own targets first, then ones that it may not have.
fn targets<'a>(host: &'a Host, rule: &'a Rule) -> Vec<(&'a str, Option<&'a str>)> {
    let directory = &host.directory;
    let (mut users, mut groups) = match &rule.runas {
        Some(runas) => (
            host.listed_users(&runas.users),
            directory.listed_groups(&runas.groups),
        ),
        None => (Vec::from_iter(host.default_target().ok()), Vec::new()),
    };
    users.sort_by_key(|user| *user != "root");
    users.truncate(SAMPLES);
    users.extend(
        ["root", "nobody"]
            .into_iter()
            .filter(|user| directory.users.contains_key(*user)),
    );
    let usual = users.first().copied().unwrap_or("root");
    // sudo always allows a group that the target is in, which says nothing about the rule.
    let is_foreign = |name: &&str| {
        (directory.groups.get(*name)).is_some_and(|group| !directory.has_gid(usual, group.gid))
    };
    groups.retain(is_foreign);
    groups.truncate(SAMPLES);
    groups.extend(
        directory
            .groups
            .keys()
            .map(String::as_str)
            .rfind(is_foreign),
    );
    let with_groups = groups.into_iter().map(|group| (usual, Some(group)));
    users
        .into_iter()
        .map(|user| (user, None))
        .chain(with_groups)
        .collect()
}

/// A typical use of `item` first, then other matches and near misses.
fn commands(item: &Item) -> Vec<Vec<String>> {
    let paths = match item.name.as_str() {
        _ if item.is_all() => vec!["/usr/bin/id".to_owned(), "/bin/sh".to_owned()],
        _ if is_sudoedit(item) => return vec![vec!["sudoedit".to_owned()]],
        name => programs(name).unwrap_or_default(),
    };
    let alternatives = match item.args.as_deref() {
        None | Some("\"\"") => vec![Vec::new()],
        Some(args) => wildcards::parse(args).unwrap_or_default(),
    };
    let mut texts = Vec::new();
    for pieces in alternatives.iter().take(SAMPLES) {
        texts.extend(STARS.map(|star| wildcards::example(pieces, star)));
        texts.push(wildcards::example(pieces, "x") + " extra");
    }
    texts.push(String::new());
    let mut commands = Vec::new();
    for path in paths
        .iter()
        .filter(|path| path.starts_with('/'))
        .take(SAMPLES)
    {
        let command = |text: &String| {
            [path.as_str()]
                .into_iter()
                .chain(text.split_whitespace())
                .map(str::to_owned)
                .collect()
        };
        commands.extend(texts.iter().map(command));
    }
    commands
}
