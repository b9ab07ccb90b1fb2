//! Plays seeded random operations on the engine and on an independent model, comparing after each.

#![cfg(test)]
#![cfg(feature = "policy")]

mod random;
mod rules;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use jiff::tz::TimeZone;
use rbac_common::engine::{Engine, Host, Identity, Refusal, SessionId, Uid};
use rbac_common::policy::{Policy, Sources};

use random::{GROUPS, PERMISSIONS, ROLES, USERS, instant, some_of};
use rules::{Roles, Rules, World};

const SEEDS: u64 = 2000;
const STEPS: usize = 40;

/// The model's word for a refusal.
fn kind(refusal: &Refusal) -> &'static str {
    match refusal {
        Refusal::NoSession => "no session",
        Refusal::UnknownUser { .. } => "unknown user",
        Refusal::UnknownRole { .. } => "unknown role",
        Refusal::RoleRemoved { .. } => "removed",
        Refusal::NotAuthorized { .. }
        | Refusal::AssignmentEnded { .. }
        | Refusal::NoEntry { .. } => "not given",
        Refusal::Suspended { .. } => "suspended",
        Refusal::WrongHost { .. } => "host",
        Refusal::OutsideHours { .. } => "hours",
        Refusal::TooLong { .. } => "too long",
        Refusal::Expired { .. } => "expired",
        Refusal::StillEnding { .. } => "still ending",
        Refusal::Separation { .. } => "separation",
        Refusal::MaxActive { .. } => "max_active",
        Refusal::MaxActiveRoles { .. } => "max_active_roles",
    }
}

fn name(role: usize) -> String {
    format!("r{role}")
}

fn numbers(names: impl IntoIterator<Item = impl AsRef<str>>) -> Roles {
    names
        .into_iter()
        .map(|name| name.as_ref()[1..].parse().unwrap())
        .collect()
}

fn host(number: usize) -> Host {
    Host {
        name: format!("h{number}-1.example"),
        zone: TimeZone::UTC,
    }
}

struct Game {
    seed: u64,
    rng: Rng,
    engine: Engine,
    world: World,
    sessions_opened: u64,
    /// Each kind of refusal that came up: where, its kind and the kind of its rule.
    reached: BTreeSet<String>,
}

impl Game {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let world = World {
            rules: Rules::starting_point(&mut rng),
            ..World::default()
        };
        let policy = Policy::compile(&Sources::from_text("p", world.rules.text())).unwrap();
        let engine = Engine::new(Arc::new(policy), host(0));
        let mut game = Self {
            seed,
            rng,
            engine,
            world,
            sessions_opened: 0,
            reached: BTreeSet::new(),
        };
        (0..6).for_each(|_| game.reload());
        (0..4).for_each(|_| game.log_in());
        game
    }

    #[track_caller]
    fn agree<T: PartialEq + std::fmt::Debug>(&self, engine: T, model: T) {
        assert_eq!(
            engine,
            model,
            "seed {}\n{}\n{:?}",
            self.seed,
            self.world.rules.text(),
            self.world
        );
    }

    fn note(&mut self, place: &str, refusal: &Refusal) {
        let rule = refusal.rule();
        self.reached.insert(format!(
            "{place}: {} ({})",
            kind(refusal),
            rule.split(':').next().unwrap()
        ));
    }

    fn reload(&mut self) {
        let rules = self.world.rules.changed(self.world.now, &mut self.rng);
        let compiled = Policy::compile(&Sources::from_text("p", rules.text()));
        assert_eq!(
            compiled.is_ok(),
            rules.is_valid(),
            "seed {}\n{}\n{:?}",
            self.seed,
            rules.text(),
            compiled.err()
        );
        if let Ok(policy) = compiled {
            self.engine.set_policy(Arc::new(policy));
            self.world.rules = rules;
            self.world.settle();
        }
    }

    fn log_in(&mut self) {
        let user = self.rng.usize(..USERS);
        self.sessions_opened += 1;
        assert!(
            self.engine
                .open_session(SessionId(self.sessions_opened), Uid(user as u32), "tty")
        );
        self.world.sessions.insert(self.sessions_opened, user);
        if self.rng.usize(..20) > 0 {
            self.look_up(user);
        }
    }

    fn look_up(&mut self, user: usize) {
        let groups = some_of(GROUPS, 2, &mut self.rng);
        let name = format!("user{user}");
        let group_entries = groups.iter().map(|group| format!("group{group}")).collect();
        self.engine.set_identity(Identity {
            uid: Uid(user as u32),
            user_entries: vec![name.clone()],
            name,
            group_entries,
        });
        self.world.directory.insert(user, groups);
        self.world.settle();
    }

    fn log_out(&mut self, session: u64) {
        self.engine.close_session(SessionId(session));
        let world = &mut self.world;
        world.sessions.remove(&session);
        world.active.retain(|active| active.session != session);
        world
            .directory
            .retain(|user, _| world.sessions.values().any(|owner| owner == user));
        world.settle();
    }

    fn activate(&mut self, session: u64, role: usize) {
        let hours = (self.rng.usize(..4) == 0).then(|| self.rng.i64(1..10));
        let wanted = hours.map(|hours| Duration::from_secs(hours as u64 * 3600));
        let now = instant(self.world.now);
        let dry_run = self
            .engine
            .terms(SessionId(session), &name(role), now, wanted);
        let answer = self
            .engine
            .activate(SessionId(session), &name(role), now, wanted);
        self.agree(&dry_run, &answer);
        let expected = self.world.activate(session, role, hours);
        self.agree(
            answer
                .as_ref()
                .map(|terms| {
                    (
                        terms.already_active,
                        terms.deadline.as_ref().map(|end| end.at),
                    )
                })
                .map_err(kind),
            expected.map(|(already, end)| (already, end.map(instant))),
        );
        match answer {
            Err(refusal) => self.note("activate", &refusal),
            Ok(terms) => {
                let bound = || self.world.rules.binding(role);
                self.agree(
                    terms.reauthenticate,
                    bound().any(|role| role.reauthenticate),
                );
                let mut counts: [Vec<_>; 2] = [
                    terms
                        .approvals
                        .iter()
                        .map(|approval| approval.count)
                        .collect(),
                    bound().filter_map(|role| role.approvers).collect(),
                ];
                counts.iter_mut().for_each(|counts| counts.sort_unstable());
                self.agree(&counts[0], &counts[1]);
            }
        }
    }

    /// Takes the next of the two steps that end an activation.
    fn end(&mut self, session: u64, role: usize) {
        let slot = self
            .world
            .active
            .iter()
            .position(|active| (active.session, active.role) == (session, role))
            .unwrap();
        if std::mem::replace(&mut self.world.active[slot].ending, true) {
            self.world.active.remove(slot);
            assert!(self.engine.release(SessionId(session), &name(role)));
        } else {
            assert!(self.engine.begin_end(SessionId(session), &name(role)));
        }
    }

    fn step(&mut self) {
        let session = self
            .rng
            .choice(self.world.sessions.keys().copied())
            .unwrap_or(0);
        let role = self.rng.usize(..ROLES);
        match self.rng.usize(..40) {
            0..22 => self.activate(session, role),
            22 => self.activate(0, role),
            23..28 => self.reload(),
            28..31 => {
                self.world.now += [1, 1, 2, 3, 7, 24][self.rng.usize(..6)];
                if let Some(active) = self.rng.choice(&self.world.active) {
                    self.activate(active.session, active.role);
                }
            }
            31..35 => {
                if let Some(active) = self.rng.choice(&self.world.active) {
                    self.end(active.session, active.role);
                }
            }
            35 => self.log_in(),
            36 => self.log_out(session),
            37 => self
                .world
                .sessions
                .get(&session)
                .copied()
                .into_iter()
                .for_each(|user| self.look_up(user)),
            38 => {
                self.world.host = self.rng.usize(..2);
                self.engine.set_host(host(self.world.host));
            }
            _ => self.engine = self.engine.clone(),
        }
        self.compare_session(session);
        self.compare_violations();
    }

    fn compare_session(&self, session: u64) {
        let (id, now, roles) = (
            SessionId(session),
            instant(self.world.now),
            &self.world.rules.roles,
        );
        let effective = self.world.effective(session);
        self.agree(&numbers(self.engine.effective(id)), &effective);
        self.agree(
            &(0..ROLES)
                .filter(|role| self.engine.is_effective(id, &name(*role)))
                .collect(),
            &effective,
        );
        self.agree(
            self.engine.powers(id).can_review,
            effective.iter().any(|role| roles[role].can_review),
        );
        for (slot, (_, question)) in PERMISSIONS.iter().enumerate() {
            let granted = self.engine.check(id, &question.parse().unwrap()).is_some();
            self.agree(
                granted,
                effective
                    .iter()
                    .any(|role| roles[role].permissions.contains(&slot)),
            );
        }
        let known = (0..USERS).filter(|user| self.engine.identity(Uid(*user as u32)).is_some());
        self.agree(
            known.collect::<Vec<_>>(),
            self.world.directory.keys().copied().collect(),
        );
        let Some(identity) = self
            .engine
            .owner(id)
            .and_then(|uid| self.engine.identity(uid))
        else {
            return;
        };
        let user = identity.uid.0 as usize;
        let (answer, authorized) = (
            self.engine.authorized(identity, now),
            self.world.authorized(user, self.world.now),
        );
        self.agree(&numbers(&answer.roles), &authorized);
        self.agree(
            numbers(answer.suspended.keys()),
            &self.world.given(user, self.world.now) - &authorized,
        );
        let enters = |role: &usize| {
            roles[role].permissions.contains(&0) && self.world.is_for_this_host(*role)
        };
        self.agree(
            self.engine.may_enter(identity, "sshd", now).is_ok(),
            authorized.iter().any(enters),
        );
    }

    fn compare_violations(&mut self) {
        let now = instant(self.world.now);
        let (found, expected) = (self.engine.violations(now), self.world.violations());
        self.agree::<Vec<_>>(
            found
                .iter()
                .map(|(session, role, reason)| (session.0, role.clone(), kind(reason)))
                .collect(),
            expected
                .iter()
                .map(|(session, role, reason)| (*session, name(*role), *reason))
                .collect(),
        );
        let uid = Uid(self.rng.usize(..USERS) as u32);
        let own = found
            .iter()
            .filter(|(session, ..)| self.engine.owner(*session) == Some(uid));
        self.agree(self.engine.violations_of(uid, now), own.cloned().collect());
        found
            .iter()
            .for_each(|(_, _, reason)| self.note("end", reason));
        // Sometimes they are left running, as with `on_revoke = "log"`.
        if self.rng.usize(..4) > 0 {
            expected
                .into_iter()
                .for_each(|(session, role, _)| self.end(session, role));
            for active in self.world.active.iter().filter(|active| !active.ending) {
                let deadline =
                    self.engine
                        .deadline(SessionId(active.session), &name(active.role), now);
                self.agree(
                    deadline.map(|deadline| deadline.at),
                    self.world.deadline(active).map(instant),
                );
            }
        }
    }
}

#[test]
fn engine_agrees_with_the_model_and_every_refusal_is_reached() {
    let mut reached = BTreeSet::new();
    for seed in 0..SEEDS {
        let mut game = Game::new(seed);
        (0..STEPS).for_each(|_| game.step());
        reached.append(&mut game.reached);
    }
    let either = [
        "expired (for)",
        "expired (hours)",
        "expired (max_duration)",
        "host (hosts)",
        "hours (hours)",
        "max_active (max_active)",
        "max_active_roles (max_active_roles)",
        "not given (not-authorized)",
        "not given (until)",
        "separation (separation)",
        "suspended (max_members)",
        "suspended (requires)",
        "suspended (separation)",
    ];
    let alone = [
        "activate: no session (no-session)",
        "activate: still ending (still-ending)",
        "activate: too long (max_duration)",
        "activate: unknown role (unknown-role)",
        "activate: unknown user (unknown-user)",
        "end: removed (role-removed)",
    ];
    let both = either
        .iter()
        .flat_map(|kind| [format!("activate: {kind}"), format!("end: {kind}")]);
    let all: BTreeSet<_> = both.chain(alone.map(str::to_owned)).collect();
    assert_eq!(&reached ^ &all, BTreeSet::new());
}
