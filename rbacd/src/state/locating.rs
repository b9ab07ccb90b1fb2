//! Which session a process belongs to, from what the kernel says about it.
//!
//! A login or a job has an audit session id of its own, which all its descendants inherit. su, sudo
//! and logins in containers get none. We call their sessions guests, and a process belongs to one if
//! it descends from the session's leader. The uid must match in either case. The login uid is never
//! used, since a process that has none can give itself any.

use rbac_common::engine::Uid;

use super::State;
use super::index::SessionRef;
use crate::process::{ProcessKey, ProcessSnapshot};

impl State {
    /// Whether [`State::locate`] needs the lineage of this process.
    pub fn needs_lineage(&self, uid: u32, process: &ProcessSnapshot) -> bool {
        let owner = process.audit.and_then(|audit| self.index.owner(audit));
        let has_guests = self.index.guests(process.audit).next().is_some();
        (has_guests || owner.is_none()) && self.users.contains_key(&Uid(uid))
    }

    /// The session of a process that acts as `uid`. A `run_as` command is in its caller's session.
    pub fn locate(
        &self,
        uid: u32,
        process: &ProcessSnapshot,
        lineage: &[ProcessKey],
    ) -> Option<SessionRef> {
        let owner = process.audit.and_then(|audit| self.index.owner(audit));
        self.by_ancestry(uid, lineage).or(owner.filter(|location| {
            self.sessions.get(&location.session).is_some_and(|session| {
                let job = location.job.and_then(|job| session.job(job));
                session.uid().0 == uid || job.is_some_and(|job| job.uid == uid)
            })
        }))
    }

    /// Whether a session or job that was found earlier still exists.
    pub fn is_current(&self, location: SessionRef) -> bool {
        match location.job {
            Some(job) => self.index.owner(job) == Some(location),
            None => self.sessions.contains_key(&location.session),
        }
    }

    fn by_ancestry(&self, uid: u32, lineage: &[ProcessKey]) -> Option<SessionRef> {
        let led = lineage.iter().filter_map(|key| self.index.leaders.get(key));
        let newest_first = led.flat_map(|ids| ids.iter().rev());
        let mut sessions = newest_first.filter_map(|id| self.sessions.get(id));
        let session = sessions.find(|session| session.uid().0 == uid && !session.logged_out)?;
        Some(SessionRef {
            session: session.id,
            job: None,
        })
    }
}
