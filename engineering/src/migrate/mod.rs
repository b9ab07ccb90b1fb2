//! From a host's groups and sudoers straight to a policy that never grants more than they do.
//!
//! The result is one file of the installed policy. It only ever adds to what that policy gives, so
//! running it again after the old grants are gone takes nothing away.

mod cautions;
mod draft;
mod entries;
mod grants;
mod questions;
#[cfg(test)]
mod tests;
mod wildcards;

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::permission::Permission;
use rbac_common::policy::{Diagnostics, Policy, SourceFile, Sources, format_duration};
use rbac_common::spelling::check_name;
use serde::Serialize;

use crate::import::matching::{Answer, Who, is_user};
use crate::import::omissions::parse_permission;
use crate::import::syntax::{Item, Rule};
use crate::import::{Host, LeftOut, NOBODY};
use crate::mine::Now;
use crate::writer::{self, without_location};
use draft::{Draft, Holder};
use grants::{Conditions, Evaluator, Grants, Losses};
pub use questions::{Question, questions};

/// How the file that a migration writes begins.
pub const SIGNATURE: &str = "# Written by rbacctl migrate.";

pub struct Request<'a> {
    pub host: &'a Host,
    /// Users below this uid are system accounts.
    pub min_uid: u32,
    pub now: Now<'a>,
    /// The installed policy, which may have no files.
    pub installed: &'a Sources,
    /// The path that the result will have among the files of `installed`.
    pub destination: &'a str,
    /// Why a group must keep its members, if something other than sudo gives a reason.
    pub needs_members: &'a dyn Fn(&str) -> Option<String>,
}

#[non_exhaustive]
pub struct Migration {
    /// The file, as TOML.
    pub text: String,
    /// The installed policy with that file in it.
    pub policy: Policy,
    pub report: Report,
}

/// The text quotes the input, so callers pass it through `printable` before showing it.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub new_roles: Vec<String>,
    pub service_accounts: Vec<String>,
    /// Rules that the policy keeps in part, or on stricter terms.
    pub narrowed: Vec<LeftOut>,
    pub left_out: Vec<LeftOut>,
    pub cautions: Vec<String>,
    /// The groups that keep their members, each with the reason.
    pub static_groups: BTreeMap<String, String>,
    /// For each user, the groups that a role now gives them.
    pub replaced_groups: BTreeMap<String, Vec<String>>,
}

/// Fails if the installed policy is invalid, or would be with the new file.
pub fn migrate(request: &Request) -> Result<Migration, Diagnostics> {
    let Request {
        host,
        now,
        destination,
        ..
    } = *request;
    let installed = Policy::compile(request.installed)?;
    let mut migrator = Migrator {
        request,
        installed: &installed,
        draft: Draft::new(&installed, destination, &host.name, now),
        losses: Losses::default(),
        report: Report::default(),
    };
    migrator.static_groups();
    migrator.sudo_rules();
    migrator.password_timeout();

    let Migrator {
        draft,
        mut losses,
        mut report,
        ..
    } = migrator;
    let (document, additions, new_roles) = draft.finish();
    let text = writer::text(&document, &additions, "migrate.");
    let mut sources = request.installed.clone();
    sources.files.retain(|file| file.path != destination);
    sources.files.push(SourceFile {
        path: destination.to_owned(),
        text: text.clone(),
    });
    let policy = Policy::compile(&sources)?;

    // A group without members still gets its roles.
    let is_group = |item: &Item| {
        (host.directory.groups.keys()).any(|name| host.directory.is_group(item, name))
    };
    host.unknown_users(&mut losses.left_out, |_, item| !is_group(item));
    report.cautions.extend(host.unknown_restrictions());
    report
        .cautions
        .extend(host.sudoers.cautions.iter().cloned());
    report
        .cautions
        .extend(cautions::unhandled_settings(&host.sudoers));
    report
        .cautions
        .extend(cautions::bypassed_separations(&policy, &new_roles));
    report.new_roles = new_roles;
    report.left_out = losses.left_out.list;
    report.narrowed = losses.narrowed.list;
    Ok(Migration {
        text,
        policy,
        report,
    })
}

struct Migrator<'a> {
    request: &'a Request<'a>,
    installed: &'a Policy,
    draft: Draft<'a>,
    losses: Losses,
    report: Report,
}

impl<'a> Migrator<'a> {
    fn is_system_account(&self, name: &str) -> bool {
        let user = self.request.host.directory.users.get(name);
        user.is_some_and(|user| user.uid < self.request.min_uid || user.uid == NOBODY)
    }

    /// Gives each person a role for each supplementary group that can do without its members.
    fn static_groups(&mut self) {
        let host = self.request.host;
        for (name, group) in &host.directory.groups {
            // A service gets its groups from /etc/group when it starts, not from a login.
            let people: Vec<_> = (group.members.iter())
                .filter(|member| is_usable(member) && !self.is_system_account(member))
                .filter(|member| {
                    (host.directory.users.get(*member))
                        .is_some_and(|user| user.uid != 0 && user.gid != group.gid)
                })
                .collect();
            if people.is_empty() {
                continue;
            }
            let is_named = |item: &Item| host.directory.names_group(item, name, Some(group.gid));
            let reason = match host.sudoers.users_and_groups().any(is_named)
                || self.installed.group(name).is_some()
            {
                true => Some("sudoers or the policy assigns access by it".to_owned()),
                false if self.installed.settings().max_active_roles.is_some() => {
                    Some("under max_active_roles no role gives its groups to a login".to_owned())
                }
                false => (self.request.needs_members)(name),
            };
            let permission =
                match reason.map_or_else(|| parse_permission(&format!("group:{name}")), Err) {
                    Ok(permission) => permission,
                    Err(reason) => {
                        self.report.static_groups.insert(name.clone(), reason);
                        continue;
                    }
                };
            let grants = Grants::from([((Conditions::default(), permission), "/etc/group")]);
            for user in people {
                self.draft.grant(Holder::User(user), &grants);
                self.report
                    .replaced_groups
                    .entry(user.clone())
                    .or_default()
                    .push(name.clone());
            }
        }
    }

    fn sudo_rules(&mut self) {
        let host = self.request.host;
        let entries = entries::entries(&host.sudoers.rules);
        let evaluator = Evaluator {
            host,
            entries: &entries,
            now: self.request.now,
        };
        let mut by_user = BTreeMap::new();
        for (name, _) in host
            .directory
            .users
            .iter()
            .filter(|(_, user)| user.uid != 0)
        {
            // A rule for `ALL` does not turn every system account into a service account.
            let is_about_them =
                |item: &Item| !item.negated && is_user(item, name, &host.directory) == Answer::Yes;
            let is_named = host
                .sudoers
                .rules
                .iter()
                .flat_map(|rule| &rule.users)
                .any(is_about_them);
            if is_usable(name) && (is_named || !self.is_system_account(name)) {
                by_user.insert(
                    name.as_str(),
                    evaluator.grants(Who::User(name), |_| true, &mut self.losses),
                );
            }
        }
        for rule in host
            .sudoers
            .rules
            .iter()
            .filter(|rule| rule.users.iter().any(|item| item.is_all() && !item.negated))
        {
            let reason =
                "it goes to today's users, but not to system accounts that sudoers does not name";
            for item in rule.commands.iter().filter(|item| !item.negated) {
                self.losses
                    .narrowed
                    .add(&rule.at, &item.text(), Some("ALL"), reason);
            }
        }
        let through_groups = self.group_rules(&evaluator, &by_user);
        for (user, mut grants) in by_user {
            if self.is_system_account(user) && !grants.is_empty() {
                self.service_account(user);
            }
            if let Some(given) = through_groups.get(user) {
                grants.retain(|grant, _| !given.contains(grant));
            }
            self.draft.grant(Holder::User(user), &grants);
        }
    }

    /// Assigns to each `%group` what sudo allows all of its members. Returns what each user gets so.
    fn group_rules<'e>(
        &mut self,
        evaluator: &Evaluator<'e>,
        by_user: &BTreeMap<&'e str, Grants>,
    ) -> BTreeMap<&'e str, BTreeSet<(Conditions, Permission)>> {
        let directory = &evaluator.host.directory;
        let (mut given, mut assigned) = (BTreeMap::<_, BTreeSet<_>>::new(), Vec::new());
        for (name, group) in &directory.groups {
            let names_it = |rule: &Rule| {
                (rule.users.iter()).any(|item| !item.negated && directory.is_group(item, name))
            };
            if !is_usable(name) || !evaluator.host.sudoers.rules.iter().any(names_it) {
                continue;
            }
            let members: Vec<_> = by_user
                .iter()
                .filter(|(user, _)| directory.has_gid(user, group.gid))
                .collect();
            // With members, their own losses already say the same.
            let mut unreported = Losses::default();
            let losses = if members.is_empty() {
                &mut self.losses
            } else {
                &mut unreported
            };
            let mut grants = evaluator.grants(Who::MemberOf(name), names_it, losses);
            grants.retain(|grant, at| {
                let is_common = members.iter().all(|(_, own)| own.contains_key(grant));
                if !is_common {
                    let reason = "sudoers treats some members differently, so it is assigned to each member and not to the group";
                    self.losses.narrowed.add(at, &grant.1.to_string(), Some(&format!("%{name}")), reason);
                }
                is_common
            });
            for (user, _) in members {
                given
                    .entry(*user)
                    .or_default()
                    .extend(grants.keys().cloned());
            }
            assigned.extend((!grants.is_empty()).then_some(name.as_str()));
            self.draft.grant(Holder::Group(name), &grants);
        }
        self.report
            .cautions
            .extend(cautions::future_members(&evaluator.host.sudoers, &assigned));
        given
    }

    fn service_account(&mut self, user: &str) {
        match self.installed.additions().service_accounts.get(user) {
            Some(flag) if !flag.value => {
                let at = flag.at.file_and_line();
                self.report.cautions.push(format!(
                    "{user} cannot use its roles outside a login, since {at} says so"
                ));
                return;
            }
            Some(_) => {}
            None => {
                let accounts = &mut self.draft.additions.service_accounts;
                accounts.insert(user.to_owned(), without_location(true));
            }
        }
        self.report.service_accounts.push(user.to_owned());
    }

    fn password_timeout(&mut self) {
        let Some(timeout) = cautions::password_timeout(&self.request.host.sudoers) else {
            return;
        };
        match &self.installed.additions().sudo_timeout {
            None => self.draft.additions.sudo_timeout = Some(without_location(timeout)),
            Some(set) if set.value > timeout => self.report.cautions.push(format!(
                "sudo remembers a password for {}, but sudo_timeout at {} is longer",
                format_duration(timeout),
                set.at.file_and_line()
            )),
            Some(_) => {}
        }
    }
}

/// Whether a policy can hold this name of a user or group.
fn is_usable(name: &str) -> bool {
    check_name("a user", name).is_ok() && !name.contains(char::REPLACEMENT_CHARACTER)
}
