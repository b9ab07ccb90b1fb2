//! What sudo allows one user, or any member of one group, and on which terms.
//!
//! In sudoers the last match wins, so a later rule can forbid a command or ask more for it. In a
//! policy nothing can. So a command takes on the terms of every later rule that may match it too,
//! and is left out if one of those may forbid it.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use rbac_common::permission::{ANY, Command, Options, Permission};

use super::entries::Entry;
use crate::import::Host;
use crate::import::defaults::Invocation;
use crate::import::matching::{Answer, Who, list_matches};
use crate::import::omissions::{Omissions, parse_permission};
use crate::import::syntax::{Item, Rule};
use crate::mine::Now;

/// The restrictions of sudo that a policy can express.
const CARRIED: [&str; 3] = ["noexec", "notbefore", "notafter"];

/// The conditions of a role and its assignment. Commands share a role only if these are equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Conditions {
    pub password: bool,
    /// Empty means on every host.
    pub hosts: Vec<String>,
    pub until: Option<Timestamp>,
}

/// Permissions with their conditions, each with the `file:line` that it comes from.
pub type Grants<'a> = BTreeMap<(Conditions, Permission), &'a str>;

#[derive(Default)]
pub struct Losses {
    pub left_out: Omissions,
    pub narrowed: Omissions,
}

/// What sudo asks for one command and one target.
#[derive(Clone, PartialEq)]
struct Terms {
    password: bool,
    noexec: bool,
    env: BTreeSet<String>,
    /// How later rules made these stricter than the command's own rule.
    narrowed: Vec<String>,
}

/// One user and group that a rule lets its commands run as.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RunAs<'a> {
    /// `None` is the caller, and `*` any user.
    user: Option<&'a str>,
    group: Option<&'a str>,
}

pub struct Evaluator<'a> {
    pub host: &'a Host,
    pub entries: &'a [Entry<'a>],
    pub now: Now<'a>,
}

impl<'a> Evaluator<'a> {
    /// What `caller` gets from the rules that `wanted` accepts.
    pub fn grants(
        &self,
        caller: Who<'a>,
        wanted: impl Fn(&Rule) -> bool,
        losses: &mut Losses,
    ) -> Grants<'a> {
        let mut grants = Grants::new();
        let name = caller.to_string();
        for entry in self.entries.iter().filter(|entry| !entry.item.negated) {
            let applies = self.host.matches(&entry.rule.users, caller);
            if applies == Answer::No || !wanted(entry.rule) {
                continue;
            }
            let (mut left_out, mut narrowed) = (Vec::new(), Vec::new());
            let found = match applies {
                Answer::Yes => self.entry_grants(entry, caller, &mut left_out, &mut narrowed),
                _ => {
                    Err("it depends on a netgroup or a name that cannot be judged here".to_owned())
                }
            };
            match found {
                Ok(found) if found.is_empty() => narrowed.clear(),
                Ok(found) => {
                    grants.extend(found.into_iter().map(|one| (one, entry.rule.at.as_str())))
                }
                Err(reason) => (left_out, narrowed) = (vec![reason], Vec::new()),
            }
            let (at, what) = (&entry.rule.at, entry.written.text());
            for (list, reasons) in [
                (&mut losses.left_out, left_out),
                (&mut losses.narrowed, narrowed),
            ] {
                reasons
                    .iter()
                    .for_each(|reason| list.add(at, &what, Some(&name), reason));
            }
        }
        grants
    }

    fn entry_grants(
        &self,
        entry: &'a Entry<'a>,
        caller: Who<'a>,
        left_out: &mut Vec<String>,
        narrowed: &mut Vec<String>,
    ) -> Result<Vec<(Conditions, Permission)>, String> {
        let commands = entry.commands.as_ref().map_err(|reason| *reason)?;
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let until = self.end_of(entry.rule)?;
        narrowed.extend(entry.narrowed.iter().map(|reason| (*reason).to_owned()));
        let mut pending = self.targets(entry.rule, left_out, narrowed);
        let (mut grants, mut for_anyone) = (Vec::new(), BTreeMap::new());
        while let Some(run_as) = pending.pop_first() {
            let target = match run_as.user {
                Some(ANY) => Who::Anyone,
                Some(user) => Who::User(user),
                None if matches!(caller, Who::User(_)) => caller,
                None => Who::Anyone,
            };
            let outcome = self.terms_and_hosts(entry, caller, target);
            if run_as.user == Some(ANY) {
                // A later rule or a setting may concern only some targets, so try each by itself.
                let is_plain = outcome
                    .as_ref()
                    .is_ok_and(|(terms, _)| terms.narrowed.is_empty());
                let users = self.host.directory.users.keys().map(String::as_str);
                pending.extend(
                    (users.filter(|user| !is_plain || *user == "root")).map(|user| RunAs {
                        user: Some(user),
                        ..run_as
                    }),
                );
                for_anyone.insert(run_as.group, outcome.clone());
            } else if run_as.user.is_some() && for_anyone.get(&run_as.group) == Some(&outcome) {
                continue;
            }
            let (terms, hosts) = match outcome {
                Ok(found) => found,
                Err(reason) => {
                    left_out.push(reason);
                    continue;
                }
            };
            let conditions = Conditions {
                password: terms.password,
                hosts,
                until,
            };
            for command in commands {
                match permission(command, run_as, &terms) {
                    Ok(Some(permission)) => grants.push((conditions.clone(), permission)),
                    Ok(None) => {}
                    Err(reason) => left_out.push(reason),
                }
            }
            narrowed.extend(terms.narrowed);
        }
        Ok(grants)
    }

    /// When `rule` stops applying, or why it does not apply now.
    fn end_of(&self, rule: &Rule) -> Result<Option<Timestamp>, String> {
        let date = |name: &str| {
            let parse = |text: &String| {
                parse_date(text, self.now.1)
                    .ok_or_else(|| format!("its date {text} cannot be read"))
            };
            rule.dates.get(name).map(parse).transpose()
        };
        match (date("notbefore")?, date("notafter")?) {
            (Some(start), _) if start > self.now.0 => Err(format!(
                "it does not apply before {start}; migrate again then"
            )),
            (_, Some(end)) if end <= self.now.0 => Err(format!("it expired at {end}")),
            (_, end) => Ok(end),
        }
    }

    fn targets(
        &self,
        rule: &'a Rule,
        left_out: &mut Vec<String>,
        narrowed: &mut Vec<String>,
    ) -> BTreeSet<RunAs<'a>> {
        let Some(runas) = &rule.runas else {
            let user = self.host.default_target().inspect_err(|at| {
                left_out.push(format!("its target user depends on runas_default at {at}"));
            });
            let run_as = |user| RunAs {
                user: Some(user),
                group: None,
            };
            return user.map(run_as).into_iter().collect();
        };
        let directory = &self.host.directory;
        let users = if self.host.matches(&runas.users, Who::Anyone) == Answer::Yes {
            vec![ANY]
        } else {
            let is_open = |item: &Item| item.is_all() || item.name.starts_with(['%', '+']);
            if runas.users.iter().any(is_open) {
                narrowed.push("it now names the target users that exist today".to_owned());
            }
            self.host.listed_users(&runas.users)
        };
        let groups = if list_matches(&runas.groups, |_| Answer::Maybe) == Answer::Yes {
            vec![ANY]
        } else {
            directory.listed_groups(&runas.groups)
        };
        for (kind, written, found) in [
            ("user", &runas.users, &users),
            ("group", &runas.groups, &groups),
        ] {
            let is_named = |item: &&Item| {
                !item.negated && !item.is_all() && !item.name.starts_with(['%', '#'])
            };
            let missing = (written.iter().filter(is_named))
                .filter(|item| !found.contains(&ANY) && !found.contains(&item.name.as_str()));
            left_out.extend(missing.map(|item| {
                format!(
                    "only the part that runs as {}, which is no {kind} here or is excluded",
                    item.name
                )
            }));
        }
        let mut targets = BTreeSet::new();
        // `-g` alone keeps the caller as the user, and `()` allows only the caller.
        let as_caller =
            (users != [ANY] && (!groups.is_empty() || runas.users.is_empty())).then_some(None);
        for user in users.iter().copied().map(Some).chain(as_caller) {
            if groups != [ANY] && (user.is_some() || runas.groups.is_empty()) {
                targets.insert(RunAs { user, group: None });
            }
            targets.extend(groups.iter().map(|&group| RunAs {
                user,
                group: Some(group),
            }));
        }
        targets
    }

    /// The terms for all of the rule's hosts if they are the same there, or else for this host.
    fn terms_and_hosts(
        &self,
        entry: &'a Entry<'a>,
        caller: Who<'a>,
        target: Who<'a>,
    ) -> Result<(Terms, Vec<String>), String> {
        let listed = &entry.rule.hosts;
        let everywhere = host_patterns(listed)
            .ok_or_else(|| "its hosts include an address, a netgroup or an exception".to_owned())
            .and_then(|patterns| Ok((self.terms(entry, caller, target, Some(listed))?, patterns)));
        if self.host.matches_host(listed) != Answer::Yes {
            return everywhere;
        }
        let mut here = self.terms(entry, caller, target, None)?;
        if everywhere.as_ref().is_ok_and(|(terms, _)| *terms == here) {
            return everywhere;
        }
        let name = &self.host.name;
        here.narrowed.push(format!(
            "it holds only on {name}, since sudoers may say otherwise for other hosts"
        ));
        Ok((here, vec![name.clone()]))
    }

    fn terms(
        &self,
        entry: &'a Entry<'a>,
        caller: Who<'a>,
        target: Who<'a>,
        hosts: Option<&'a [Item]>,
    ) -> Result<Terms, String> {
        let own_terms = |entry: &'a Entry<'a>| {
            let (host, rule, item) = (self.host, entry.rule, &entry.item);
            terms_of(&Invocation {
                host,
                rule,
                item,
                caller,
                target,
                hosts,
            })
        };
        let mut terms = own_terms(entry)?;
        for later in entry
            .overridden_by
            .iter()
            .filter_map(|&at| self.entries.get(at))
        {
            let rule = later.rule;
            let end = rule
                .dates
                .get("notafter")
                .and_then(|text| parse_date(text, self.now.1));
            if self.host.matches(&rule.users, caller) == Answer::No
                || self.host.matches_hosts(&rule.hosts, hosts) == Answer::No
                || !self.may_run_as(rule, caller, target)
                || end.is_some_and(|end| end < self.now.0)
            {
                continue;
            }
            let cited = format!("{} at {}", later.written.text(), rule.at);
            if later.item.negated {
                return Err(format!("a role cannot keep the exception !{cited}"));
            }
            let theirs = own_terms(later)?;
            if theirs.password && !terms.password {
                terms.password = true;
                terms.narrowed.push(format!(
                    "all of it asks for a password, because {cited} does"
                ));
            }
            if theirs.noexec && !terms.noexec {
                terms.noexec = true;
                terms
                    .narrowed
                    .push(format!("all of it has noexec, because {cited} does"));
            }
            // Whoever may run any program can set variables through env(1) anyway.
            if !entry.item.is_all()
                && !theirs.env.contains(ANY)
                && !terms.env.is_subset(&theirs.env)
            {
                terms.env.retain(|name| theirs.env.contains(name));
                terms
                    .narrowed
                    .push(format!("it passes only the variables that {cited} does"));
            }
        }
        Ok(terms)
    }

    fn may_run_as(&self, rule: &Rule, caller: Who, target: Who) -> bool {
        let chooses_group = rule
            .runas
            .as_ref()
            .is_some_and(|runas| !runas.groups.is_empty());
        match (caller, target) {
            (Who::User(caller), Who::User(target)) => {
                self.host.may_run_as(rule, caller, target) || chooses_group && caller == target
            }
            // An unknown member of a group is taken not to be the target.
            (_, Who::User(target)) => self.host.may_run_as(rule, "", target),
            _ => true,
        }
    }
}

fn terms_of(invocation: &Invocation) -> Result<Terms, String> {
    if let Some(what) = invocation.restriction(&CARRIED) {
        return Err(format!("a role cannot keep {what}"));
    }
    let kept = invocation.kept_variables().into_iter();
    let kept = kept.filter(|name| Options::check_variable(name).is_ok());
    let any = invocation.may_set_environment().then_some(ANY);
    Ok(Terms {
        password: invocation.asks_password(),
        noexec: invocation.enabled_at("noexec").is_some(),
        env: kept.chain(any).map(str::to_owned).collect(),
        narrowed: Vec::new(),
    })
}

/// `command` for one target, or `None` for an edit that would give the caller nothing.
fn permission(
    command: &Command,
    run_as: RunAs,
    terms: &Terms,
) -> Result<Option<Permission>, String> {
    let mut options = command.options();
    if !command.is_edit() {
        options.run_as_group = run_as.group.map(str::to_owned);
        options.noexec = terms.noexec;
        options.env.clone_from(&terms.env);
    } else if run_as.user.is_none() {
        return match run_as.group {
            Some(_) => Err("only the part that edits with another group".to_owned()),
            None => Ok(None),
        };
    }
    let mut command = command.clone().with_options(&options);
    command.run_as = run_as.user.map(str::to_owned);
    parse_permission(&Permission::Command(command).to_string()).map(Some)
}

/// The value of `hosts` for a role, if a policy can express this list of sudoers.
fn host_patterns(hosts: &[Item]) -> Option<Vec<String>> {
    let is_name = |item: &&Item| {
        let is_address = item.name.chars().all(|c| c.is_ascii_digit() || c == '.');
        !is_address
            && item
                .name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.*".contains(c))
    };
    if hosts.iter().any(|item| item.negated) {
        return None;
    }
    if hosts.iter().any(Item::is_all) {
        return Some(Vec::new());
    }
    let names: Vec<_> = hosts
        .iter()
        .filter(is_name)
        .map(|item| item.name.clone())
        .collect();
    (!names.is_empty()).then_some(names)
}

/// Reads sudo's `yyyymmddHH[MM[SS]]`, followed by `Z`, an offset, or nothing for local time.
fn parse_date(text: &str, local: &TimeZone) -> Option<Timestamp> {
    let (digits, zone) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    if !matches!(digits.len(), 10 | 12 | 14) {
        return None;
    }
    let time = DateTime::strptime("%Y%m%d%H%M%S", format!("{digits:0<14}")).ok()?;
    let zone = match zone {
        "" => local.clone(),
        "Z" => TimeZone::UTC,
        _ if zone.starts_with(['+', '-']) && matches!(zone.len(), 3 | 5) => {
            let offset: i32 = format!("{zone:0<5}").parse().ok()?;
            TimeZone::fixed(Offset::from_seconds(offset / 100 * 3600 + offset % 100 * 60).ok()?)
        }
        _ => return None,
    };
    zone.to_timestamp(time).ok()
}
