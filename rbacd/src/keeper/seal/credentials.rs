//! A thread's credentials: reading another thread's, and taking them on.
//!
//! The kernel keeps credentials for each thread. rustix changes only the calling thread's, where
//! the C library would change every thread's.

use std::cell::RefCell;

use nix::unistd::{setfsgid, setfsuid};
use rustix::fs::{Gid, Mode, Uid};
use rustix::io::{Errno, Result};
use rustix::process::{DumpableBehavior, Pid, set_dumpable_behavior};
use rustix::thread::{
    CapabilitiesSecureBits, CapabilitySet, CapabilitySets, capabilities, set_capabilities,
    set_capabilities_secure_bits, set_thread_groups, set_thread_res_gid, set_thread_res_uid,
};

/// The real, effective, saved and file system id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IdSet {
    real: u32,
    pub effective: u32,
    saved: u32,
    pub file_system: u32,
}

/// The default is root with no groups.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ids {
    pub user: IdSet,
    pub group: IdSet,
    pub groups: Vec<u32>,
}

/// What /proc/TID/status says of a thread. The ids are as our own user namespace knows them.
pub struct Status {
    pub process: Pid,
    pub umask: Mode,
    pub ids: Ids,
    /// These count only in the thread's own user namespace.
    pub capabilities: CapabilitySet,
}

impl Status {
    pub fn parse(text: &str) -> Option<Self> {
        // The fields come in this order. The kernel escapes line breaks in the thread's name.
        let mut lines = text.split('\n');
        let mut field = |name| {
            lines
                .find_map(|line| line.strip_prefix(name))
                .map(str::trim)
        };
        let numbers = |text: &str| -> Option<Vec<u32>> {
            text.split_ascii_whitespace()
                .map(|id| id.parse().ok())
                .collect()
        };
        let id_set = |text| {
            let [real, effective, saved, file_system] = numbers(text)?.try_into().ok()?;
            Some(IdSet {
                real,
                effective,
                saved,
                file_system,
            })
        };
        Some(Self {
            umask: Mode::from_raw_mode(u32::from_str_radix(field("Umask:")?, 8).ok()?),
            process: Pid::from_raw(field("Tgid:")?.parse().ok()?)?,
            ids: Ids {
                user: id_set(field("Uid:")?)?,
                group: id_set(field("Gid:")?)?,
                groups: numbers(field("Groups:")?)?,
            },
            capabilities: CapabilitySet::from_bits_retain(
                u64::from_str_radix(field("CapEff:")?, 16).ok()?,
            ),
        })
    }
}

thread_local! {
    /// The ids that this thread last took. It keeps them, since the next call likely needs them.
    static CURRENT_IDS: RefCell<Option<Ids>> = const { RefCell::new(None) };
}

/// Gives this thread `ids`, and leaves its capabilities as they are.
///
/// The user cannot trace such a thread, because it is permitted capabilities that they lack.
pub fn take_ids(ids: &Ids) -> Result<()> {
    let current = CURRENT_IDS.take();
    let Ids {
        user,
        group,
        groups,
    } = ids;
    if current.as_ref().is_none_or(|now| now.groups != *groups) {
        set_thread_groups(
            &groups
                .iter()
                .copied()
                .map(Gid::from_raw)
                .collect::<Vec<_>>(),
        )?;
    }
    if current.is_none_or(|now| (now.user, now.group) != (*user, *group)) {
        set_capabilities_secure_bits(CapabilitiesSecureBits::NO_SETUID_FIXUP)?;
        let (uid, gid) = (Uid::from_raw, Gid::from_raw);
        set_thread_res_gid(gid(group.real), gid(group.effective), gid(group.saved))?;
        set_thread_res_uid(uid(user.real), uid(user.effective), uid(user.saved))?;
        // These two report no error, only the id before the call. So each is called twice.
        let set = || {
            (
                setfsuid(user.file_system.into()),
                setfsgid(group.file_system.into()),
            )
        };
        set();
        if set() != (user.file_system.into(), group.file_system.into()) {
            return Err(Errno::PERM);
        }
        // This makes root the owner of our entries in /proc, whatever fs.suid_dumpable says.
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    }
    CURRENT_IDS.set(Some(ids.clone()));
    Ok(())
}

/// Runs `action` with no effective capability beyond `allowed`.
pub fn with_capabilities<T>(
    allowed: CapabilitySet,
    action: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let ours = capabilities(None)?;
    let effective = allowed & ours.permitted;
    set_capabilities(None, CapabilitySets { effective, ..ours })?;
    let result = action();
    set_capabilities(None, ours)?;
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_name_cannot_pose_as_a_field() {
        let text = "Name:\tUid: 0 0 0 0\r\nUmask:\t0027\nTgid:\t7\nUid:\t1\t2\t3\t4\n\
                    Gid:\t5\t6\t7\t8\nGroups:\t9 4000000000 \nCapEff:\t0000000000000001\n";
        let status = Status::parse(text).unwrap();
        assert_eq!((status.ids.user.real, status.ids.group.file_system), (1, 8));
        assert_eq!(status.ids.groups, [9, 4_000_000_000]);
        assert_eq!(status.capabilities, CapabilitySet::CHOWN);
        assert_eq!(status.umask.bits(), 0o027);
        assert!(Status::parse(&text.replace("Groups", "Other")).is_none());
    }
}
