//! Deciding on role shells and commands, and handing them to a keeper.
//!
//! Whatever takes time is done first, on a plan. The plan is then checked against the state of the
//! moment and saved in one step, and only after that does the keeper get its orders. So no process
//! ever holds credentials that the saved state does not account for.

mod launch;
pub mod program;

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use rbac_common::engine::SessionId;
use rbac_common::permission::{Command, Permission};
use rbac_common::policy::{Location, Policy};
use rbac_common::spelling::shell_word;
use rbac_directory::Member;

use crate::audit;
use crate::chores::supervisor::{self, Marks, supervise};
use crate::daemon::{Daemon, off_loop};
use crate::denial::Denial;
use crate::keeper::orders::Claim;
use crate::limits::{COMMAND_BYTES, TEXT_BYTES};
use crate::process::{AuditId, Process, facts};
use crate::service::{Caller, inspect};
use crate::state::records::{Job, Listed};
use crate::state::{State, Wish};

/// What a caller wants run.
pub struct Order {
    /// Empty for their shell.
    pub argv: Vec<Vec<u8>>,
    pub directory: Vec<u8>,
    pub environment: Vec<String>,
}

pub enum Purpose {
    /// Anything, as the caller, with a role's groups.
    Assume(Box<Wish>),
    /// A listed command, by a rule that runs it as this user if one is named.
    Run(Option<String>),
}

pub struct Started {
    pub job: AuditId,
    pub link: OwnedFd,
    /// Whether the role goes when the job does.
    pub is_transient: bool,
}

/// A command rule that matches, if the program turns out to be the one it names.
#[derive(Clone)]
struct Rule {
    command: Command,
    active_role: String,
    at: Location,
}

/// What the state says, for the work that is done outside its lock.
struct Plan {
    session: SessionId,
    policy: Arc<Policy>,
    member: Arc<Member>,
    /// Roles whose groups the caller has already: the login's standing ones, and its own job's.
    standing: Vec<String>,
    inherited: Vec<String>,
    choice: Choice,
}

enum Choice {
    Role(String),
    Rules(Vec<Rule>),
}

impl Order {
    fn size(&self) -> usize {
        self.argv.iter().map(|argument| argument.len() + 1).sum()
    }

    fn check(&self) -> Result<(), Denial> {
        if self.size() > COMMAND_BYTES
            || self.directory.len() > TEXT_BYTES
            || self.environment.len() > 256
        {
            let message = format!(
                "the command is over the limit of {} KiB; pass its input on stdin",
                COMMAND_BYTES >> 10
            );
            return Err(Denial::limit("command", message));
        }
        if self
            .argv
            .iter()
            .chain([&self.directory])
            .any(|text| text.contains(&0))
        {
            return Err(Denial::usage("an argument cannot hold a NUL byte"));
        }
        Ok(())
    }

    fn words(&self) -> Vec<&OsStr> {
        self.argv
            .iter()
            .map(|word| OsStr::from_bytes(word))
            .collect()
    }
}

async fn callers_cgroup(caller: &Caller) -> Result<String, Denial> {
    let key = caller.seen.map(|seen| seen.birth);
    let read = move || match key.map_or(Ok(None), Process::reopen)? {
        Some(process) => process.read(facts::cgroup),
        None => Ok(None),
    };
    let (cgroup, _) = inspect(read).await?;
    cgroup.ok_or_else(|| Denial::refused("no-process", "the calling process is gone"))
}

/// A command as a shell would read it back.
fn spelled(words: &[impl AsRef<[u8]>]) -> String {
    let word = |word: &[u8]| match str::from_utf8(word) {
        Ok(text) => shell_word(text).into_owned(),
        Err(_) => format!("$'{}'", word.escape_ascii()),
    };
    words
        .iter()
        .map(|bytes| word(bytes.as_ref()))
        .collect::<Vec<_>>()
        .join(" ")
}

impl Plan {
    fn new(
        state: &State,
        caller: &Caller,
        member: Arc<Member>,
        order: &Order,
        purpose: &Purpose,
    ) -> Result<Self, Denial> {
        let id = caller.own_session()?;
        let session = state.session(id)?;
        state.check_room_for_job(id)?;
        let choice = match purpose {
            Purpose::Assume(wish) => {
                state.terms(id, wish, Timestamp::now())?;
                Choice::Role(wish.role.clone())
            }
            Purpose::Run(run_as) => {
                Choice::Rules(matching_rules(state, id, order, run_as.as_deref())?)
            }
        };
        let own_job = caller
            .place
            .and_then(|place| session.job(place.job?))
            .filter(|job| job.uid == caller.uid);
        let is_inherited = |role: &String| own_job.is_some_and(|job| job.roles.contains(role));
        let (standing, others): (Vec<_>, _) = session.active().partition(|hold| hold.standing);
        let standing = standing.iter().filter(|hold| !hold.login_gids.is_empty());
        let with_groups = others.iter().filter(|hold| !hold.groups.is_empty());
        Ok(Self {
            session: id,
            policy: state.engine.policy().clone(),
            member,
            standing: standing.map(|hold| hold.role.clone()).collect(),
            inherited: with_groups
                .map(|hold| hold.role.clone())
                .filter(is_inherited)
                .collect(),
            choice,
        })
    }
}

fn matching_rules(
    state: &State,
    id: SessionId,
    order: &Order,
    run_as: Option<&str>,
) -> Result<Vec<Rule>, Denial> {
    let words = order.words();
    let (program, arguments) = words
        .split_first()
        .ok_or_else(|| Denial::usage("name a command to run"))?;
    let name = Path::new(program)
        .file_name()
        .and_then(OsStr::to_str)
        .unwrap_or_default();
    let paths: Vec<&str> = state.engine.command_paths(id, name).into_iter().collect();
    let grants = state.engine.commands_for(id, &paths, arguments).into_iter();
    let user = state.session(id)?.user();
    let grants = grants.filter(|rule| {
        run_as.is_none_or(|name| rule.command.run_as.as_deref().unwrap_or(user) == name)
    });
    Ok(grants
        .map(|rule| Rule {
            command: rule.command.clone(),
            active_role: rule.grant.active_role.to_owned(),
            at: rule.grant.at.clone(),
        })
        .collect())
}

impl Daemon {
    pub async fn start_job(
        &'static self,
        caller: Caller,
        order: Order,
        purpose: Purpose,
    ) -> Result<Started, Denial> {
        order.check()?;
        let order = Arc::new(order);
        for _ in 0..5 {
            let member = self.member(&caller).await?;
            let plan = Arc::new(Plan::new(&self.state(), &caller, member, &order, &purpose)?);
            if let Some(started) = self.attempt(caller, plan, &order, &purpose).await? {
                return Ok(started);
            }
        }
        Err(Denial::fault(
            "your roles kept changing while the command was being started; try again",
        ))
    }

    /// The caller's account as last seen. Only after a restart does that take a look-up.
    async fn member(&'static self, caller: &Caller) -> Result<Arc<Member>, Denial> {
        let uid = rbac_common::engine::Uid(caller.uid);
        caller.own_session()?;
        let known = self.state().member(uid);
        let member = match known {
            Some(member) => Some(member),
            None => self.look_up_caller(caller).await?.member,
        };
        member.ok_or_else(|| Denial::refused("unknown-user", "your account no longer exists"))
    }

    /// `None` if the plan went stale.
    async fn attempt(
        &'static self,
        caller: Caller,
        plan: Arc<Plan>,
        order: &Arc<Order>,
        purpose: &Purpose,
    ) -> Result<Option<Started>, Denial> {
        let cannot_start = |error| {
            Denial::fault(format!(
                "cannot start the process: {error}; see `rbacctl doctor`"
            ))
        };
        let actor = self.state().session(plan.session)?.actor();
        let login_uid = actor.login_uid.unwrap_or(caller.uid);
        let preparing = off_loop({
            let (plan, order) = (plan.clone(), order.clone());
            move || launch::prepare(self, &caller, &plan, &order)
        });
        // With no rule there will be a refusal; only its wording is still open.
        if matches!(&plan.choice, Choice::Rules(rules) if rules.is_empty()) {
            return preparing.await?.map(|_| None);
        }
        let mut keeper = self.spare.take().map_err(cannot_start)?;
        let claiming = async {
            let claim = Claim {
                login_uid,
                callers_cgroup: callers_cgroup(&caller).await?,
            };
            keeper.orders.claim(&claim).await.map_err(cannot_start)
        };
        let account = self.check_account(plan.session);
        let (prepared, claimed, account) = tokio::join!(preparing, claiming, account);
        let (mut prepared, (), claimed) = (prepared??, account?, claimed?);

        let command = spelled(&prepared.spelling);
        let job = Job {
            audit: claimed.audit,
            keeper: keeper.birth,
            cgroup: claimed.cgroup,
            uid: prepared.launch.runs_as.uid,
            run_as: prepared.run_as.clone(),
            command: command.chars().take(200).collect(),
            roles: prepared.roles.clone(),
            listed: prepared.rule.as_ref().map(|rule| Listed {
                rule: Permission::Command(rule.command.clone()),
                arguments: (order.size() <= Listed::SAVED_BYTES)
                    .then(|| order.argv.iter().skip(1).cloned().collect()),
            }),
            ending: None,
            deadline: None,
            stop: Arc::default(),
        };
        let (marks, stop) = (Marks::of(&job), job.stop.clone());
        let Some(is_transient) = self.commit(&caller, &plan, job, purpose)? else {
            return Ok(None);
        };
        let saved = self
            .state()
            .session(plan.session)?
            .job(claimed.audit)
            .map(|job| job.deadline);
        prepared.launch.deadline = saved.flatten();
        let rule = prepared.rule.as_ref();
        let cited = rule.map_or("assume-role".to_owned(), |rule| rule.at.file_and_line());
        let capabilities = &prepared.launch.capabilities;
        audit::line(
            "command",
            &actor,
            prepared.roles.first().map(String::as_str),
            Some(&cited),
        )
        .with("job", claimed.audit.0)
        .with("run_as", &prepared.run_as)
        .maybe(
            "capabilities",
            (!capabilities.is_empty()).then(|| capabilities.join(",")),
        )
        .with("directory", String::from_utf8_lossy(&order.directory))
        .with("command", command)
        .notice();

        self.spare.refill_after(keeper.offshoot.process.clone());
        let child = supervisor::Keeper::Child(keeper.offshoot);
        tokio::spawn(supervise(self, plan.session, marks, child, stop));
        prepared.launch.ends_with_command = is_transient;
        keeper
            .orders
            .launch(&prepared.launch)
            .await
            .map_err(cannot_start)?;
        Ok(Some(Started {
            job: claimed.audit,
            link: keeper.caller_link,
            is_transient,
        }))
    }

    /// Records the job, unless the plan is stale. Says whether its role goes when it does.
    fn commit(
        &self,
        caller: &Caller,
        plan: &Plan,
        job: Job,
        purpose: &Purpose,
    ) -> Result<Option<bool>, Denial> {
        self.check_connected(caller)?;
        let wish = match purpose {
            Purpose::Assume(wish) => Some(&**wish),
            Purpose::Run(_) => None,
        };
        let mut state = self.state();
        let session = state.session(plan.session)?;
        let is_there = |role: &String| {
            wish.is_some_and(|wish| wish.role == *role)
                || session.active().any(|hold| hold.role == *role)
        };
        if !Arc::ptr_eq(&plan.policy, state.engine.policy()) || !job.roles.iter().all(is_there) {
            return Ok(None);
        }
        state.add_job(plan.session, job, wish, Timestamp::now())?;
        let hold = wish.and_then(|wish| state.sessions.get(&plan.session)?.hold(&wish.role));
        Ok(Some(hold.is_some_and(|hold| hold.transient)))
    }
}
