//! Opening and closing the session, and giving the login its standing groups.
//!
//! Only `pam_open_session` opens a session. Programs that merely check a password, such as cupsd
//! and screen lockers, call `pam_setcred` too, and must not become logins.
//!
//! sshd, login and cron call `initgroups` after opening the session, which discards our groups, and
//! then call `pam_setcred`. So once a session is open, that hook gives the groups again.

use nix::unistd::{Gid, getgroups, setgroups};
use rbac_common::bus::{Client, Error};
use rbac_common::calls;

use crate::choice;
use crate::options::Options;
use crate::system::Transaction;

/// What the hooks of one login share.
#[derive(Clone)]
pub struct Login {
    user: String,
    /// `None` after a failed call, so that later hooks do not wait for the daemon again.
    session: Option<u64>,
    /// The process that opened the session. Its children do not close it.
    leader: u32,
    /// The audit session id that the daemon last saw us in.
    audit_session: Option<Vec<u8>>,
    groups: Vec<u32>,
    notices: Vec<String>,
}

pub fn set_credentials(transaction: &mut Transaction<'_>, options: &Options) {
    let Some(opened) = transaction.recall() else {
        return;
    };
    if transaction.user().is_some_and(|user| user == opened.user) {
        let login = establish(transaction, options);
        transaction.remember(login);
    } else {
        // The program has moved on to another user, who must not get this one's groups.
        close(transaction, options);
    }
}

pub fn open(transaction: &mut Transaction<'_>, options: &Options) {
    let mut login = establish(transaction, options);
    if let Some(login) = login.as_mut().filter(|_| !transaction.silent) {
        login.notices.drain(..).for_each(|n| transaction.greet(&n));
    }
    transaction.remember(login);
}

pub fn close(transaction: &mut Transaction<'_>, options: &Options) {
    let Some(login) = transaction.recall() else {
        return;
    };
    if login.leader != std::process::id() {
        return;
    }
    transaction.remember(None);
    let closed = withdraw(&login.groups).and_then(|()| match login.session {
        Some(session) => Client::new(options.timeout).send(&calls::CloseSession { session }),
        None => Ok(()),
    });
    // The daemon closes the session anyway when this process exits.
    if let Err(error) = closed {
        transaction.log(&format!("could not close the session: {error}"));
    }
}

/// Opens the session unless it is open, and gives this process its groups.
fn establish(transaction: &mut Transaction<'_>, options: &Options) -> Option<Login> {
    let user = transaction.user()?;
    let earlier = transaction.recall();
    let is_new = earlier.as_ref().is_none_or(|login| login.user != user);
    if is_new {
        close(transaction, options);
        choice::ask(transaction, options);
    }
    let mut login = earlier.filter(|_| !is_new).unwrap_or(Login {
        user,
        session: None,
        leader: std::process::id(),
        audit_session: audit_session(),
        groups: Vec::new(),
        notices: Vec::new(),
    });
    let result = if is_new {
        login.open(transaction, options)
    } else {
        login.give_groups(Client::new(options.timeout))
    };
    if let Err(error) = result.or_else(|error| withdraw(&login.groups).and(Err(error))) {
        transaction.log(&format!("{} gets no roles: {error}", login.user));
        login.notices = vec![format!("this login has no roles: {error}")];
        login.groups.clear();
        login.session = None;
    }
    Some(login)
}

impl Login {
    fn open(&mut self, transaction: &mut Transaction<'_>, options: &Options) -> Result<(), Error> {
        let chosen = choice::take(transaction)?;
        let mut client = Client::new(options.timeout);
        let opened = client.send(&calls::OpenSession {
            user: self.user.clone(),
            service: transaction.service(),
            terminal: transaction.terminal(),
            remote: transaction.remote_host(),
            choose: chosen.is_some(),
            roles: chosen.unwrap_or_default(),
        })?;
        self.session = Some(opened.session);
        (self.groups, self.notices) = (opened.groups, opened.notices);
        self.give_groups(client)
    }

    /// Calls setgroups(2) first, and then asks the daemon whether the roles are still active. In the
    /// other order, a revocation in between would search for holders of the groups and find none.
    fn give_groups(&mut self, mut client: Client) -> Result<(), Error> {
        let Some(session) = self.session else {
            return Ok(());
        };
        let added = change_groups(|held| {
            let wanted = self.groups.iter().copied().map(Gid::from_raw);
            let missing: Vec<Gid> = wanted.filter(|gid| !held.contains(gid)).collect();
            held.extend(missing);
        })?;
        // pam_loginuid may have run since the last hook.
        let audit_session = audit_session();
        if !added && audit_session == self.audit_session {
            return Ok(());
        }
        self.audit_session = audit_session;
        let standing = client.send(&calls::ConfirmSession { session })?;
        let (kept, lost): (Vec<u32>, _) = self.groups.iter().partition(|g| standing.contains(g));
        withdraw(&lost)?;
        self.groups = kept;
        Ok(())
    }
}

fn withdraw(groups: &[u32]) -> Result<(), Error> {
    change_groups(|held| held.retain(|gid| !groups.contains(&gid.as_raw()))).map(drop)
}

/// Lets `change` add to this process's groups or take from them, and says whether it did.
fn change_groups(change: impl FnOnce(&mut Vec<Gid>)) -> Result<bool, Error> {
    let failed = |errno| Error::fault(format!("cannot set the login's groups: {errno}"));
    let mut held = getgroups().map_err(failed)?;
    let before = held.len();
    change(&mut held);
    if held.len() != before {
        setgroups(&held).map_err(failed)?;
    }
    Ok(held.len() != before)
}

fn audit_session() -> Option<Vec<u8>> {
    std::fs::read("/proc/self/sessionid").ok()
}

/// A [`Login`] is kept in PAM's module data, so that each hook finds what the one before it did.
impl Transaction<'_> {
    /// The login that an earlier hook of this transaction opened.
    fn recall(&self) -> Option<Login> {
        self.data::<Option<Login>>().flatten()
    }

    fn remember(&mut self, login: Option<Login>) {
        self.set_data(Box::new(login));
    }
}
