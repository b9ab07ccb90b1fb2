//! The host around a simulated daemon: its clocks, its users, and the processes that really exist.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use jiff::Timestamp;
use rbac_common::engine::SessionId;
use rbac_directory::{Account, Member, Person, ResolvedIdentity};

use super::model::{self, PLAIN, ROLES, Roles, Rules, USERS};
use crate::audit::Rule;
use crate::process::{AuditId, Leader, ProcessKey, ProcessSnapshot};
use crate::state::effects::Effect;
use crate::state::records::{Reason, Session, Sweep};
use crate::state::simulation::{Disk, Simulation};
use crate::state::{ActivationRequest, LoginRequest, NewLogin, SessionRef};
use crate::store;
use crate::sync::lock;

pub struct World {
    rng: Rng,
    rules: Rules,
    disk: Arc<Mutex<Disk>>,
    daemon: Simulation,
    /// Effects that are emitted and not yet carried out. A restart loses them.
    effects: Vec<Effect>,
    /// The boot time by the wall clock, and the time since then, in seconds.
    booted: i64,
    uptime: i64,
    last_id: u32,
    /// The jobs that have processes, each with its session and role.
    jobs: BTreeMap<AuditId, (SessionId, usize)>,
    /// The logins whose processes have the group of `PLAIN`.
    standing: BTreeSet<SessionId>,
    /// The uptime at which each role was last activated.
    started: BTreeMap<(SessionId, usize), i64>,
}

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(seconds).unwrap()
}

fn user_of(session: &Session) -> usize {
    session.uid().0 as usize - 1000
}

impl World {
    pub fn new(seed: u64) -> Self {
        let (mut rng, disk, booted) = (Rng::with_seed(seed), Arc::default(), 1_800_000_000);
        let rules = Rules::random(&mut rng);
        let daemon = Simulation::start(&disk, rules.compile(), at(booted), at(booted)).unwrap();
        let (effects, jobs, standing, started) = Default::default();
        Self {
            rng,
            rules,
            disk,
            daemon,
            effects,
            booted,
            uptime: 0,
            last_id: 0,
            jobs,
            standing,
            started,
        }
    }

    fn now(&self) -> Timestamp {
        at(self.booted + self.uptime)
    }

    /// Takes one random step, and names what came of it.
    pub fn step(&mut self) -> &'static str {
        let session = self.rng.choice(self.daemon.state.sessions.keys()).copied();
        let now = self.now();
        let outcome = match (self.rng.u8(..30), session) {
            (0..2, _) | (_, None) => self.log_in(),
            (2, Some(id)) => {
                self.daemon.state.log_out(id, Rule::Closed, now);
                "logout"
            }
            (3, Some(id)) => self.resume(id),
            (4..16, Some(id)) => self.ask_for_role(id),
            (16..18, Some(id)) => {
                self.daemon
                    .state
                    .end_roles(id, &Reason::new(Rule::Revoke, "revoked"), now);
                "revoked"
            }
            (18, _) => self.let_a_job_exit(),
            (19..21, _) => {
                self.uptime += self.rng.i64(1..60);
                self.daemon.state.fire_due_alarms(self.now());
                "time passed"
            }
            (21, _) => {
                self.booted -= self.rng.i64(1..4000);
                self.daemon.state.follow_clock(at(self.booted), self.now());
                "clock set back"
            }
            (22, _) => {
                self.rules = Rules::random(&mut self.rng);
                self.daemon.reload(self.rules.compile(), now);
                "reload"
            }
            (23, _) => self.restart(),
            (24, _) => {
                lock(&self.disk).is_full = self.rng.u8(..3) == 0;
                "disk"
            }
            _ => self.carry_out_an_effect(),
        };
        self.collect_effects();
        outcome
    }

    fn collect_effects(&mut self) {
        let emitted = std::iter::from_fn(|| self.daemon.effects.try_recv().ok());
        let acts_on_processes = |e: &Effect| matches!(e, Effect::EndJob(_) | Effect::Sweep(_));
        self.effects.extend(emitted.filter(acts_on_processes));
    }

    fn log_in(&mut self) -> &'static str {
        let user = self.rng.usize(..USERS);
        let (uid, name) = (1000 + user as u32, format!("u{user}"));
        self.last_id += 1;
        let account = Account {
            uid,
            gid: uid,
            name: name.clone(),
            home: "/".into(),
            shell: "/bin/sh".into(),
        };
        let mut placement = ResolvedIdentity::empty(uid, &name);
        placement.identity.user_entries.push(name.clone());
        let member = Some(Arc::new(Member {
            account: account.clone(),
            gids: vec![uid],
        }));
        let snapshot = ProcessSnapshot {
            key: ProcessKey {
                pid: self.last_id.cast_signed(),
                started: 0,
            },
            parent: 1,
            audit: Some(AuditId(self.last_id)),
            login_uid: Some(uid),
            terminal: None,
        };
        let login = NewLogin {
            request: LoginRequest {
                user: name,
                service: "sshd".into(),
                terminal: "ssh".into(),
                remote: String::new(),
                chosen: None,
            },
            account,
            person: Ok(Person { member, placement }),
            gids: [(format!("g{PLAIN}"), 3)].into(),
            leader: Leader {
                snapshot,
                has_own_audit: true,
            },
            account_refusal: None,
            is_service_account: false,
        };
        let opened = self.daemon.state.open_session(login, self.now());
        assert_eq!(opened.is_err(), lock(&self.disk).is_full);
        let Ok(opened) = opened else { return "unsaved" };
        assert_eq!(
            opened.groups == [3],
            self.rules.authorized(user).contains(&PLAIN)
        );
        if opened.groups.is_empty() {
            return "login";
        }
        self.standing.insert(SessionId(opened.session));
        "standing login"
    }

    /// A process calls that may have outlived its login.
    fn resume(&mut self, id: SessionId) -> &'static str {
        let (session, now) = (&self.daemon.state.sessions[&id], self.now());
        if !session.is_dormant() {
            return "idle";
        }
        let is_due = self.rules.authorized(user_of(session)).contains(&PLAIN)
            && !self.with_processes(id).contains(&PLAIN);
        let location = SessionRef {
            session: id,
            job: None,
        };
        let result = self.daemon.state.resume(location, now);
        assert_eq!(result.is_err(), lock(&self.disk).is_full);
        if result.is_err() {
            return "unsaved";
        }
        assert!(!is_due || (self.daemon.state.engine).is_effective(id, &PLAIN.to_string()));
        "resumed"
    }

    /// For each user: the roles that are active, or that some process still has.
    fn held(&self) -> Vec<Roles> {
        let mut held = vec![Roles::new(); USERS];
        for session in self.daemon.state.sessions.values() {
            let active = session.active().map(|record| record.role.parse().unwrap());
            held[user_of(session)].extend(model::with_juniors(
                active.chain(self.with_processes(session.id)),
            ));
        }
        held
    }

    fn with_processes(&self, id: SessionId) -> Roles {
        let jobs = self
            .jobs
            .values()
            .filter(|job| job.0 == id)
            .map(|job| job.1);
        jobs.chain(self.standing.get(&id).map(|_| PLAIN)).collect()
    }

    /// Activates a role, with or without a job. The daemon must agree exactly when the model does.
    fn ask_for_role(&mut self, id: SessionId) -> &'static str {
        let (role, with_job, now) = (self.rng.usize(..ROLES), self.rng.bool(), self.now());
        let session = &self.daemon.state.sessions[&id];
        let (user, mut held) = (user_of(session), self.held());
        let is_active = session
            .active()
            .any(|record| record.role == role.to_string());
        held[user].extend(model::with_juniors([role]));
        let refusal = match () {
            () if !self.rules.authorized(user).contains(&role) => Some("not authorized"),
            () if !is_active && session.is_dormant() => Some("logged out"),
            () if !is_active && self.with_processes(id).contains(&role) => Some("still ending"),
            () if !model::is_separated(&held[user]) => Some("separated"),
            () if !model::is_within_max_active(&held) => Some("full"),
            () => lock(&self.disk).is_full.then_some("unsaved"),
        };
        let asked = ActivationRequest {
            role: role.to_string(),
            ..Default::default()
        };
        self.last_id += 1;
        let job = serde_json::json!({
            "audit": self.last_id, "keeper": { "pid": 1, "started": 0 }, "cgroup": "", "uid": 1000 + user,
            "run_as": "", "command": "sh", "roles": [asked.role], "listed": null, "ending": null,
        });
        let state = &mut self.daemon.state;
        let result = match with_job {
            true => state.add_job(id, serde_json::from_value(job).unwrap(), Some(&asked), now),
            false => state.activate(id, &asked, now).map(drop),
        };
        assert_eq!(
            result.is_err(),
            refusal.is_some(),
            "{result:?}, {refusal:?}"
        );
        if let Some(refusal) = refusal {
            return refusal;
        }
        if !is_active {
            self.started.insert((id, role), self.uptime);
        }
        if !with_job {
            return "activated";
        }
        self.jobs.insert(AuditId(self.last_id), (id, role));
        "job started"
    }

    fn let_a_job_exit(&mut self) -> &'static str {
        if let Some((&job, &(id, _))) = self.rng.choice(&self.jobs) {
            self.jobs.remove(&job);
            self.daemon.state.job_gone(id, job, self.now());
        }
        "job exited"
    }

    /// The daemon dies with its effects undone. Time passes, and the policy may be edited.
    fn restart(&mut self) -> &'static str {
        self.effects.clear();
        self.uptime += self.rng.i64(0..20);
        self.booted -= self.rng.i64(0..2) * 3600;
        if self.rng.bool() {
            self.rules = Rules::random(&mut self.rng);
        }
        self.daemon = Simulation::start(
            &self.disk,
            self.rules.compile(),
            at(self.booted),
            self.now(),
        )
        .unwrap();
        "restart"
    }

    fn carry_out_an_effect(&mut self) -> &'static str {
        let Some(index) = self.rng.choice(0..self.effects.len()) else {
            return "idle";
        };
        let now = self.now();
        match self.effects.swap_remove(index) {
            Effect::EndJob(job) => {
                // Only a job whose role has ended may be signalled.
                if let Some((id, role)) = self.jobs.remove(&job) {
                    assert!(
                        !self.daemon.state.sessions[&id]
                            .active()
                            .any(|record| record.role == role.to_string())
                    );
                }
                self.daemon.carry_out(Effect::EndJob(job), now);
                "job ended"
            }
            // The login's processes are ended, or exit by themselves after a logout.
            Effect::Sweep(groups) => {
                if groups.sequence.is_some() {
                    self.standing.remove(&groups.session);
                }
                self.daemon.state.login_swept(&groups, now);
                "login swept"
            }
            _ => "idle",
        }
    }

    /// What must hold after every step.
    pub fn check(&self, step: &str) {
        let sessions = &self.daemon.state.sessions;
        let held = self.held();
        assert!(held.iter().all(model::is_separated), "{step}");
        assert!(model::is_within_max_active(&held), "{step}");
        for (&id, session) in sessions {
            for record in session.active() {
                let role = record.role.parse().unwrap();
                assert!(
                    self.rules.authorized(user_of(session)).contains(&role),
                    "{step}"
                );
                assert!(
                    self.end_of(id, role).is_none_or(|end| self.uptime < end),
                    "{step}"
                );
            }
        }
        // Credentials do not outlive their activation: it is active, or they are being ended.
        let is_active = |id: &SessionId, role: usize| {
            self.daemon
                .state
                .engine
                .active(*id)
                .any(|a| a.role == role.to_string())
        };
        for (job, (id, role)) in &self.jobs {
            if is_active(id, *role) {
                let deadline = sessions[id].job(*job).unwrap().deadline;
                let keepers = deadline.map(|deadline| deadline.after_boot.as_secs().cast_signed());
                assert_eq!(keepers, self.end_of(*id, *role), "{step}");
            } else {
                assert!(
                    self.effects
                        .iter()
                        .any(|e| matches!(e, Effect::EndJob(ended) if ended == job)),
                    "{step}"
                );
            }
        }
        for id in self.standing.iter().filter(|id| !is_active(id, PLAIN)) {
            let ends_it = |e: &Effect| matches!(e, Effect::Sweep(groups) if (groups.session, groups.sweep) == (*id, Sweep::End));
            assert!(self.effects.iter().any(ends_it), "{step}");
        }
        // A crash at this moment would lose nothing.
        let encode = |(id, session): (&SessionId, &Session)| {
            let mut bytes = Vec::new();
            store::encode(&mut bytes, session).unwrap();
            (*id, bytes)
        };
        assert!(
            lock(&self.disk).sessions == sessions.iter().map(encode).collect(),
            "{step}"
        );
    }

    /// The uptime at which an active role must end.
    fn end_of(&self, id: SessionId, role: usize) -> Option<i64> {
        Some(self.rules.max_duration(role)? + self.started[&(id, role)])
    }

    /// Once everyone has logged out and every process is gone, nothing is left.
    pub fn wind_down(mut self, history: &str) {
        for id in Vec::from_iter(self.daemon.state.sessions.keys().copied()) {
            self.daemon.state.log_out(id, Rule::Closed, self.now());
        }
        self.collect_effects();
        while !(self.effects.is_empty() && self.jobs.is_empty()) {
            self.carry_out_an_effect();
            self.let_a_job_exit();
            self.collect_effects();
            self.check(history);
        }
        assert!(self.daemon.state.sessions.is_empty(), "{history}");
        assert_eq!(
            (self.daemon.state.next_alarm(), self.daemon.state.present()),
            (None, vec![]),
            "{history}"
        );
    }
}
