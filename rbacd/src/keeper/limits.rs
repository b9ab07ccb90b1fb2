//! A job's resource limits: see getrlimit(2).

use std::io;

use rustix::process::Resource::{self, *};
use rustix::process::{Rlimit, getrlimit, setrlimit};

use super::protocol::Launch;
use crate::pam::limits::PamLimits;
use crate::process::procfs::{self, Limits};

const RESOURCES: [Resource; 16] = [
    Cpu, Fsize, Data, Stack, Core, Rss, Nproc, Nofile, Memlock, As, Locks, Sigpending, Msgqueue,
    Nice, Rtprio, Rttime,
];
/// The soft and hard limits on descriptors that systemd gives a service. It raises its own far higher.
const USUAL_DESCRIPTORS: (Option<u64>, Option<u64>) = (Some(1024), Some(512 << 10));

/// The caller's limits or, for an elevated job, the system's and then its user's in limits.conf.
///
/// An elevated job takes no limit from its caller, who could use one to make it fail at a chosen
/// point, and none from rbacd.service. It dumps no core unless limits.conf says so.
pub fn choose(launch: &Launch, pam_limits: &mut PamLimits) -> io::Result<Limits> {
    if let Some(callers) = &launch.limits {
        return Ok(callers.clone());
    }
    let mut systems = procfs::limits(1)?;
    if let Some(descriptors) = systems.get_mut(Nofile as usize) {
        *descriptors = USUAL_DESCRIPTORS;
    }
    if let Some((soft, _)) = systems.get_mut(Core as usize) {
        *soft = Some(0);
    }
    set(&systems)?;
    pam_limits.apply(&launch.user)?;
    // They are set again later: prlimit(2) lets the caller change them while we hold the caller's ids.
    procfs::limits(rustix::process::getpid().as_raw_nonzero().get())
}

pub fn set(limits: &Limits) -> io::Result<()> {
    for resource in RESOURCES {
        let Some(&(current, maximum)) = limits.get(resource as usize) else {
            continue;
        };
        // Raising a hard limit above our own takes CAP_SYS_RESOURCE, which containers often lack.
        let ours = getrlimit(resource).maximum;
        let capped = |limit: Option<u64>| limit.into_iter().chain(ours).min();
        setrlimit(resource, Rlimit { current, maximum }).or_else(|_| {
            let (current, maximum) = (capped(current), capped(maximum));
            setrlimit(resource, Rlimit { current, maximum })
        })?;
    }
    Ok(())
}
