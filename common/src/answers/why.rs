//! Explains why a session has a permission, as a chain from the user to the permission, or which
//! role would give it.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Asked;
use super::lineage::{Descent, assignments};
use crate::engine::{Engine, Identity, Refusal, SessionId, Terms};
use crate::permission::Permission;
use crate::policy::{Location, listed};
use crate::spelling::{closest, shell_word};
use crate::text::printable;

/// How many roles are checked as candidates. Each check walks the hierarchy.
const MAX_TRIED: usize = 32;
const MAX_OFFERED: usize = 8;
/// How many links the text shows at each end of a long chain.
const ENDS_SHOWN: usize = 15;

/// The answer. Its `Display` is safe for a terminal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Why {
    pub user: String,
    pub permission: Permission,
    pub allowed: bool,
    pub reason: String,
    /// From the user to the permission, if it is allowed.
    pub chain: Vec<Link>,
    /// If it is not allowed, the roles that list the permission. Those that the user can activate
    /// now come first.
    pub candidates: Vec<Candidate>,
    /// How many more such roles there are.
    pub omitted: usize,
    /// For a service: whether the user may enter through it, which needs no active role.
    pub entry: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub from: String,
    pub relation: Relation,
    pub to: String,
    pub at: Location,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Relation {
    MemberOf,
    UserAssigned,
    GroupAssigned,
    Contains,
    Grants,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Candidate {
    pub role: String,
    /// The permission as the role lists it.
    pub grants: Permission,
    pub at: Location,
    /// Whether the user can activate the role now.
    pub available: bool,
    /// How to activate it, or what stands in the way.
    pub advice: String,
}

/// Explains whether `session` has the permission. The answer is the one that [`Engine::check`]
/// gives.
pub fn why(
    engine: &Engine,
    session: SessionId,
    asked: &Asked,
    now: Timestamp,
) -> Result<Why, Refusal> {
    let uid = engine.owner(session).ok_or(Refusal::NoSession)?;
    let identity = engine.identity(uid).ok_or(Refusal::UnknownUser { uid })?;
    let inquiry = Inquiry {
        engine,
        identity,
        session,
        asked,
        now,
    };
    let permission = &asked.permission;
    let mut answer = Why::refused(&identity.name, permission, String::new());
    if let Permission::Service(service) = permission {
        let verdict = match engine.may_enter(identity, service, now) {
            Ok(by) => format!("allowed ({by})"),
            Err(refusal) => format!("refused: {refusal}"),
        };
        answer.entry = Some(format!(
            "entry through {service} is judged on authorized roles, and is {verdict}"
        ));
    }
    if let Some(grant) = asked.variants().find_map(|one| engine.check(session, one)) {
        answer.reason = format!("{} is active, and gives {permission}", grant.active_role);
        answer.chain = inquiry.chain(grant.active_role, grant.granting_role, grant.at);
        answer.allowed = true;
    } else {
        let active = listed(engine.active(session).map(|active| &active.role));
        let active = if active.is_empty() { "none" } else { &active };
        answer.reason = format!(
            "no active role of {} gives {permission} (active: {active})",
            identity.name
        );
        inquiry.offer_roles(&mut answer);
    }
    Ok(answer)
}

/// Answers for a new session of `identity` that activates just `roles`, in this order. It assumes
/// that any password is right and any approval is given.
pub fn why_in_new_session(
    mut engine: Engine,
    identity: Identity,
    roles: &[String],
    asked: &Asked,
    now: Timestamp,
) -> Why {
    let (session, user) = (SessionId(1), identity.name.clone());
    engine.open_session(session, identity.uid, "");
    engine.set_identity(identity);
    (roles.iter())
        .try_for_each(|role| engine.activate(session, role, now, None).map(drop))
        .and_then(|()| why(&engine, session, asked, now))
        .unwrap_or_else(|refusal| {
            Why::refused(
                &user,
                &asked.permission,
                format!("no session can have these roles: {refusal}"),
            )
        })
}

struct Inquiry<'a> {
    engine: &'a Engine,
    identity: &'a Identity,
    session: SessionId,
    asked: &'a Asked,
    now: Timestamp,
}

impl Inquiry<'_> {
    fn chain(&self, active: &str, granting: &str, written: &Location) -> Vec<Link> {
        let policy = self.engine.policy();
        let mut assigned = assignments(self.engine, self.identity, self.now);
        assigned.retain(|assignment| !assignment.ended);
        let mut way =
            Descent::new(policy, assigned.iter().map(|one| one.role.value.as_str())).way_to(active);
        let top = way.first().map_or(active, |(senior, _)| &senior.name);
        way.extend(Descent::new(policy, [active]).way_to(granting));

        let mut chain = Vec::new();
        let mut link = |from: &str, relation, to: &str, at: &Location| {
            chain.push(Link {
                from: from.to_owned(),
                relation,
                to: to.to_owned(),
                at: at.clone(),
            });
        };
        let user = &self.identity.name;
        if let Some(assignment) = assigned.iter().find(|one| one.role.value == top) {
            match assignment.group {
                Some(group) => {
                    link(user, Relation::MemberOf, &group.name, &group.at);
                    link(
                        &group.name,
                        Relation::GroupAssigned,
                        top,
                        &assignment.role.at,
                    );
                }
                None => link(user, Relation::UserAssigned, top, &assignment.role.at),
            }
        }
        for (senior, junior) in way {
            link(&senior.name, Relation::Contains, &junior.value, &junior.at);
        }
        let mut listed = policy
            .role(granting)
            .into_iter()
            .flat_map(|role| role.permissions());
        if let Some((held, _)) = listed.find(|(_, at)| *at == written) {
            link(granting, Relation::Grants, &held.to_string(), written);
        }
        chain
    }

    /// Suggests only roles that list the permission themselves. Their seniors add nothing: whoever
    /// may activate a senior may also activate its junior alone.
    fn offer_roles(&self, answer: &mut Why) {
        let roles = &self.engine.policy().document().roles;
        let mut listing: Vec<_> = (roles.iter())
            .filter_map(|role| {
                Some((
                    role,
                    role.permissions()
                        .find(|(held, _)| self.asked.is_given_by(held))?,
                ))
            })
            .collect();
        if listing.is_empty() {
            answer.reason = format!("no role in the policy gives {}", answer.permission);
            let known: Vec<_> = roles
                .iter()
                .flat_map(|role| role.permissions())
                .map(|(held, _)| held.bare())
                .collect();
            if let Some(near) = closest(&answer.permission.bare(), known.iter().map(String::as_str))
            {
                answer.reason += &format!("; did you mean {near}?");
            }
        }
        let own = self.engine.authorized(self.identity, self.now);
        listing.sort_by_key(|(role, _)| {
            (
                !own.roles.contains(&role.name),
                !own.suspended.contains_key(&role.name),
            )
        });
        answer.omitted = listing.len().saturating_sub(MAX_OFFERED);
        for (role, (grants, at)) in listing.into_iter().take(MAX_TRIED) {
            let terms = self.engine.terms(self.session, &role.name, self.now, None);
            answer.candidates.push(Candidate {
                role: role.name.clone(),
                grants,
                at: at.clone(),
                available: terms.is_ok(),
                advice: terms.map_or_else(
                    |refusal| refusal.to_string(),
                    |terms| how_to_activate(&role.name, &terms),
                ),
            });
        }
        answer
            .candidates
            .sort_by_key(|candidate| !candidate.available);
        answer.candidates.truncate(MAX_OFFERED);
    }
}

fn how_to_activate(role: &str, terms: &Terms) -> String {
    let reason = if terms.approvals.is_empty() {
        ""
    } else {
        " --reason TEXT"
    };
    let command = format!(
        "activate it with `rbacctl assume-role {}{reason}`",
        shell_word(role)
    );
    let approvals = terms
        .approvals
        .iter()
        .map(|needed| format!("approval by {} of {}", needed.count, needed.by.join(" or ")));
    let password = terms.reauthenticate.then(|| "re-authentication".to_owned());
    match listed(password.into_iter().chain(approvals)) {
        needs if needs.is_empty() => command,
        needs => format!("{command}; it needs {needs}"),
    }
}

impl Why {
    fn refused(user: &str, permission: &Permission, reason: String) -> Self {
        Self {
            user: user.to_owned(),
            permission: permission.clone(),
            allowed: false,
            reason,
            chain: Vec::new(),
            candidates: Vec::new(),
            omitted: 0,
            entry: None,
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, verb) = match self.relation {
            Relation::MemberOf => ("user", "is in group"),
            Relation::UserAssigned => ("user", "is assigned"),
            Relation::GroupAssigned => ("group", "is assigned"),
            Relation::Contains => ("role", "contains"),
            Relation::Grants => ("role", "grants"),
        };
        write!(
            f,
            "{kind} {} {verb} {} ({})",
            printable(&self.from),
            printable(&self.to),
            self.at.file_and_line()
        )
    }
}

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.allowed { "yes" } else { "no" };
        let mut lines: Vec<_> = self.chain.iter().map(Link::to_string).collect();
        if lines.len() > 3 * ENDS_SHOWN {
            let middle = ENDS_SHOWN..lines.len() - ENDS_SHOWN;
            let gap = format!("… {} more containments, which --json lists", middle.len());
            lines.splice(middle, [gap]);
        }
        for Candidate {
            role,
            grants,
            at,
            advice,
            ..
        } in &self.candidates
        {
            lines.push(format!(
                "role {role} grants {grants} ({})",
                at.file_and_line()
            ));
            lines.push(format!("  {advice}"));
        }
        if self.omitted > 0 {
            lines.push(format!("and {} more roles", self.omitted));
        }
        lines.extend(self.entry.clone());
        writeln!(f, "{verdict}: {}", printable(&self.reason))?;
        lines
            .iter()
            .try_for_each(|line| writeln!(f, "  {}", printable(line)))
    }
}
