//! Conditions that take other people or a password: requests for one activation.
//!
//! A request belongs to the bus connection that made it, and goes with it. It holds evidence, not
//! a verdict: when it is used, that is weighed against the policy of the moment.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use rbac_common::engine::{Identity, NeededApproval, SessionId, Terms, Uid};
use rbac_common::policy::later;
use rbac_common::spelling::shell_word;

use super::{State, Wish};
use crate::audit::{self, Actor};
use crate::chores::Chore;
use crate::denial::Denial;
use crate::limits::REQUESTS_PER_USER;
use crate::pam::Outcome;
use crate::service::{ConnectionId, Signal};

/// How long a request that needs nobody's approval lasts.
const UNAPPROVED_LIFE: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Request {
    /// 0 if it needs no approval.
    pub id: u64,
    pub session: SessionId,
    pub uid: Uid,
    pub role: String,
    pub wanted: Option<Duration>,
    pub reason: String,
    pub made: Instant,
    pub expires: Timestamp,
    pub authentication: Authentication,
    pub needs: Vec<NeededApproval>,
    pub approvers: Vec<Approver>,
    denied_by: Option<String>,
    /// Approvers hear of it only once its maker has authenticated.
    is_announced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authentication {
    NotAsked,
    Due,
    UnderWay,
    Passed,
    Failed(Outcome),
}

#[derive(Debug)]
pub struct Approver {
    identity: Identity,
    /// Those of the `by` roles that were effective when they approved.
    roles: BTreeSet<String>,
    actor: Actor,
}

/// Whether one person is behind both, under their own uid or after su or sudo. A login uid can be
/// forged, but only to one's own loss. Root's stands for nobody in particular.
fn is_same_person(one: &Actor, other: &Actor) -> bool {
    let uids = |actor: &Actor| [actor.uid, actor.login_uid.filter(|uid| *uid != 0)];
    let mut ones = uids(one).into_iter().flatten();
    ones.any(|uid| uids(other).contains(&Some(uid)))
}

/// `2 of controller or cfo, and 1 of security`.
pub fn describe<'n>(needs: impl IntoIterator<Item = (&'n NeededApproval, u32)>) -> String {
    let each = needs
        .into_iter()
        .map(|(need, count)| format!("{count} of {}", need.by.join(" or ")));
    each.collect::<Vec<_>>().join(", and ")
}

impl Request {
    pub fn approver_names(&self) -> Vec<String> {
        self.approvers
            .iter()
            .map(|approver| approver.identity.name.clone())
            .collect()
    }

    /// Each need that is not yet met, with how many approvals it lacks.
    pub fn missing(&self) -> impl Iterator<Item = (&NeededApproval, u32)> {
        let lacking = |need| {
            Some((need, lacking(need, &self.approvers, |_, _| true))).filter(|(_, n)| *n > 0)
        };
        self.needs.iter().filter_map(lacking)
    }

    pub fn is_open(&self, now: Timestamp) -> bool {
        self.is_announced
            && self.denied_by.is_none()
            && now < self.expires
            && self.missing().next().is_some()
    }

    fn by_roles(&self) -> impl Iterator<Item = &String> {
        self.needs.iter().flat_map(|need| &need.by)
    }
}

fn lacking(
    need: &NeededApproval,
    approvers: &[Approver],
    still_has: impl Fn(&Approver, &str) -> bool,
) -> u32 {
    let counts = |approver: &&Approver| {
        need.by
            .iter()
            .any(|role| approver.roles.contains(role) && still_has(approver, role))
    };
    need.count.saturating_sub(
        approvers
            .iter()
            .filter(counts)
            .count()
            .try_into()
            .unwrap_or(u32::MAX),
    )
}

fn no_request() -> Denial {
    Denial::usage("this connection has no request; call Prepare first")
}

impl State {
    /// Notes what `wish` needs, in place of any earlier request of the connection's.
    pub fn prepare(
        &mut self,
        connection: ConnectionId,
        id: SessionId,
        wish: &Wish,
        reason: &str,
        now: Timestamp,
    ) -> Result<&Request, Denial> {
        self.withdraw(connection, now);
        let terms = self.terms(id, wish, now)?;
        let uid = self.session(id)?.uid();
        let needs = if terms.already_active {
            Vec::new()
        } else {
            terms.approvals
        };
        if let Some(need) = needs.first() {
            if reason.trim().is_empty() {
                let message = format!(
                    "{} needs approval (approval of {}); say why with --reason",
                    wish.role, need.role
                );
                return Err(Denial::refused(
                    &format!("approval:{}", need.role.name),
                    message,
                ));
            }
            let waiting = self
                .requests
                .values()
                .filter(|other| other.uid == uid && other.id != 0);
            if waiting.count() >= REQUESTS_PER_USER {
                let message = format!(
                    "you have {REQUESTS_PER_USER} requests waiting, the most allowed; withdraw some"
                );
                return Err(Denial::limit("requests", message));
            }
        }
        let (number, life) = if needs.is_empty() {
            (0, UNAPPROVED_LIFE)
        } else {
            (
                self.request_ids.next().map_err(Denial::unsaved)?,
                self.engine.policy().settings().approval_timeout(),
            )
        };
        let is_asked = terms.reauthenticate && !terms.already_active;
        let request = Request {
            id: number,
            session: id,
            uid,
            role: wish.role.clone(),
            wanted: wish.wanted,
            reason: reason.to_owned(),
            made: Instant::now(),
            expires: later(now, life),
            authentication: if is_asked {
                Authentication::Due
            } else {
                Authentication::NotAsked
            },
            needs,
            approvers: Vec::new(),
            denied_by: None,
            is_announced: false,
        };
        self.requests.insert(connection, request);
        if !is_asked {
            self.announce(connection);
        }
        self.request(connection).map(|request| &*request)
    }

    pub fn request(&mut self, connection: ConnectionId) -> Result<&mut Request, Denial> {
        self.requests.get_mut(&connection).ok_or_else(no_request)
    }

    /// Takes the connection's request away, to be used or dropped.
    pub fn withdraw(&mut self, connection: ConnectionId, now: Timestamp) -> Option<Request> {
        let request = self.requests.remove(&connection)?;
        if request.is_announced && request.denied_by.is_none() && request.missing().next().is_some()
        {
            let outcome = if now < request.expires {
                "withdrawn"
            } else {
                "expired"
            };
            let actor = self
                .sessions
                .get(&request.session)
                .map(|session| session.actor());
            let actor = actor.unwrap_or(Actor {
                uid: Some(request.uid.0),
                ..Actor::default()
            });
            audit::line(outcome, &actor, Some(&request.role), Some("approval"))
                .with("request", request.id)
                .notice();
            self.hand_on(Chore::Emit(Signal::ApprovalSettled(request.id, outcome)));
        }
        Some(request)
    }

    /// Records the authenticator's verdict, if the request that it was for is still there.
    pub fn authenticated(&mut self, connection: ConnectionId, made: Instant, outcome: Outcome) {
        let passed = outcome == Outcome::Passed;
        let request = self.requests.get_mut(&connection);
        let is_same = |request: &&mut Request| {
            request.made == made && request.authentication == Authentication::UnderWay
        };
        if let Some(request) = request.filter(is_same) {
            request.authentication = if passed {
                Authentication::Passed
            } else {
                Authentication::Failed(outcome)
            };
            if passed {
                self.announce(connection);
            }
        }
    }

    fn announce(&mut self, connection: ConnectionId) -> Option<()> {
        self.requests
            .get_mut(&connection)
            .filter(|request| request.id != 0)?
            .is_announced = true;
        let request = self.requests.get(&connection)?;
        let Request {
            id, role, reason, ..
        } = request;
        let requester = self.sessions.get(&request.session)?;
        let user = requester.user();
        audit::line("request", &requester.actor(), Some(role), Some("approval"))
            .with("request", id)
            .with("reason", reason)
            .notice();
        // The requester's words come last, so that they cannot pass for ours.
        let brief: String = reason.chars().take(200).collect();
        let notice = format!(
            "{user} asks for role {role}; `rbacctl approve {id}` or `rbacctl deny {id}`. Their reason: {brief}"
        );
        let now = Timestamp::now();
        for (uid, other) in self.users.iter().filter(|(uid, _)| **uid != request.uid) {
            let roles = self.engine.authorized(&other.placement.identity, now).roles;
            if request.by_roles().any(|role| roles.contains(role)) {
                self.sessions_of(*uid)
                    .for_each(|session| self.tell(session, &notice));
            }
        }
        self.hand_on(Chore::Emit(Signal::ApprovalRequested(
            *id,
            user.to_owned(),
            role.clone(),
            reason.clone(),
        )));
        Some(())
    }

    /// The `by` roles of `request` that are effective in a session.
    pub(super) fn approving_roles(
        &self,
        request: &Request,
        session: Option<SessionId>,
    ) -> BTreeSet<String> {
        let is_effective =
            |role: &&String| session.is_some_and(|id| self.engine.is_effective(id, role));
        request.by_roles().filter(is_effective).cloned().collect()
    }

    /// Approves or denies, and says where the request stands. Root may deny, but not approve.
    pub fn answer(
        &mut self,
        id: u64,
        by: &Actor,
        approves: bool,
        now: Timestamp,
    ) -> Result<String, Denial> {
        let found = self
            .requests
            .iter()
            .find(|(_, request)| request.id == id && request.is_open(now));
        let (&connection, request) = found.ok_or_else(|| {
            Denial::refused(
                "approval",
                format!("no request {id} is waiting; `rbacctl requests` lists those that are"),
            )
        })?;
        let refuse = |message: String| Denial::refused("approval", message).of_role(&request.role);
        let requester = self.session(request.session)?.actor();
        if is_same_person(by, &requester) {
            return Err(refuse(format!(
                "request {id} is your own; someone else must answer it"
            )));
        }
        let roles = self.approving_roles(request, by.session);
        let identity = by
            .uid
            .and_then(|uid| self.engine.identity(Uid(uid)))
            .filter(|_| !roles.is_empty())
            .cloned();
        if identity.is_none() && (approves || by.uid != Some(0)) {
            let first = request.by_roles().next().map_or("ROLE", String::as_str);
            return Err(refuse(format!(
                "answering request {id} takes a role that is not effective in your session; \
                 run `rbacctl assume-role {}` first",
                shell_word(first)
            )));
        }
        if approves
            && request
                .approvers
                .iter()
                .any(|earlier| is_same_person(by, &earlier.actor))
        {
            return Err(refuse(format!(
                "you have approved request {id} already; it needs someone else"
            )));
        }
        let requester = requester.name();
        let request = self.request(connection)?;
        match identity.filter(|_| approves) {
            Some(identity) => request.approvers.push(Approver {
                identity,
                roles,
                actor: by.clone(),
            }),
            None => request.denied_by = Some(by.name()),
        }
        let (event, outcome) = if approves {
            ("approve", "approved")
        } else {
            ("deny", "denied")
        };
        audit::line(event, by, Some(&request.role), Some("approval"))
            .with("request", id)
            .with("requester", &requester)
            .notice();
        let subject = format!("Request {id} of {requester} for {}", request.role);
        if request.is_open(now) {
            return Ok(format!(
                "{subject} has your approval, and still needs {}.",
                describe(request.missing())
            ));
        }
        self.hand_on(Chore::Emit(Signal::ApprovalSettled(id, outcome)));
        Ok(format!("{subject} is {outcome}."))
    }

    /// `None` while the connection's request is still waiting.
    pub fn approval_outcome(
        &mut self,
        connection: ConnectionId,
        now: Timestamp,
    ) -> Option<Result<(), Denial>> {
        let session = self
            .requests
            .get(&connection)
            .map(|request| request.session);
        if session.is_some_and(|id| self.sessions.get(&id).is_none_or(|s| s.logged_out)) {
            self.withdraw(connection, now);
            let message = "the request was withdrawn, since its login is over";
            return Some(Err(Denial::refused("logged-out", message)));
        }
        let request = match self.request(connection) {
            Ok(request) if request.is_open(now) => return None,
            Ok(request) => request,
            Err(denial) => return Some(Err(denial)),
        };
        let id = request.id;
        let message = match &request.denied_by {
            None if request.missing().next().is_none() => return Some(Ok(())),
            Some(denier) => format!("request {id} was denied by {denier}"),
            None if !request.is_announced => {
                format!("request {id} needs you to authenticate first")
            }
            None => {
                format!("request {id} expired before it was approved (approval_timeout); ask again")
            }
        };
        let denial = Denial::refused("approval", message).of_role(&request.role);
        self.withdraw(connection, now);
        Some(Err(denial))
    }

    /// Fails unless the wish brings evidence for each condition in `terms`.
    pub(super) fn check_conditions(
        &self,
        id: SessionId,
        wish: &Wish,
        terms: &Terms,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let request = wish.request.as_ref().filter(|request| {
            (request.session, &request.role, request.wanted) == (id, &wish.role, wish.wanted)
                && request.denied_by.is_none()
                && now < request.expires
        });
        let role = shell_word(&wish.role);
        if terms.reauthenticate
            && request.is_none_or(|request| request.authentication != Authentication::Passed)
        {
            let message = format!(
                "{role} needs you to authenticate again; run `rbacctl assume-role {role}` on a terminal"
            );
            return Err(Denial::refused("reauthenticate", message));
        }
        let still_has = |approver: &Approver, role: &str| {
            let identity = self
                .engine
                .identity(approver.identity.uid)
                .unwrap_or(&approver.identity);
            self.engine.authorized(identity, now).roles.contains(role)
        };
        let approvers = request.map_or(&[][..], |request| &request.approvers);
        match terms
            .approvals
            .iter()
            .find(|need| lacking(need, approvers, still_has) > 0)
        {
            None => Ok(()),
            Some(need) => Err(Denial::refused(
                &format!("approval:{}", need.role.name),
                format!(
                    "{role} needs approval by {} (approval of {}); ask with `rbacctl assume-role {role} --reason TEXT`",
                    describe([(need, need.count)]),
                    need.role
                ),
            )),
        }
    }
}
