//! The change of privilege: from a fork of the keeper to the role's program.

use std::convert::Infallible;
use std::ffi::CString;
use std::fmt::Display;
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::unistd::{Gid, Uid, execve, setgroups, setresgid, setresuid};
use rbac_common::bus::link::Link;
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, chdir, getpid, getrlimit, setpgid, setrlimit, umask};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use rustix::termios::tcsetpgrp;
use rustix::thread::{
    CapabilitySet, CapabilitySets, configure_capability_in_ambient_set, set_capabilities,
    set_keep_capabilities,
};
use serde::{Deserialize, Serialize};

use super::protocol::{Ids, Launch};
use super::seal;
use crate::system::{keyring, spawn};

/// What the fork tells the keeper before it execs.
#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// Comes with the seccomp listener, which gets POLLHUP when the last process under the seal is
    /// gone.
    Sealed,
    Failed {
        status: u8,
        message: String,
    },
}

/// The caller's descriptors.
pub struct Streams {
    pub standard: [OwnedFd; 3],
    pub foreground: bool,
}

fn fault<E: Display>(step: &str) -> impl FnOnce(E) -> Report {
    move |error| Report::Failed {
        status: 125,
        message: format!("cannot {step}: {error}"),
    }
}

/// Returns only to say what failed. No step is skipped: a failure means that nothing runs.
pub fn exec(
    launch: &Launch,
    streams: &Streams,
    terminal: Option<&OwnedFd>,
    keeper: &Link,
) -> Result<Infallible, Report> {
    setpgid(None, None).map_err(fault("start a process group"))?;
    if let Some(terminal) = terminal.filter(|_| streams.foreground) {
        tcsetpgrp(terminal, getpid()).map_err(fault("take the terminal"))?;
    }
    let [stdin, stdout, stderr] = &streams.standard;
    dup2_stdin(stdin)
        .and_then(|()| dup2_stdout(stdout))
        .and_then(|()| dup2_stderr(stderr))
        .map_err(fault("set the standard streams"))?;
    spawn::close_others_on_exec().map_err(fault("close descriptors"))?;
    umask(Mode::from_raw_mode(launch.umask));

    // The directory is entered as the caller: the target need not be able to, and root must not.
    let root = Uid::from_raw(0);
    let caller = Uid::from_raw(launch.caller.uid);
    set_groups(&launch.caller).map_err(fault("take the caller's groups"))?;
    setresuid(root, caller, root).map_err(fault("become the caller"))?;
    enter_directory(launch)?;
    setresuid(root, root, root).map_err(fault("become root again"))?;

    set_groups(&launch.runs_as).map_err(fault("take the role's groups"))?;
    if let Some(order) = &launch.seal
        && let Some(notifications) = seal::install(order).map_err(fault("seal the process"))?
    {
        let sent = keeper.send_with(&Report::Sealed, &[notifications.as_fd()]);
        sent.map_err(fault("report to the keeper"))?;
    }
    let capabilities = capability_set(&launch.capabilities)?;
    let program = c_string(&launch.program)?;
    let argv = c_strings(&launch.argv)?;
    let environment = c_strings(&launch.environment)?;
    // The limits come late, so that a low one cannot make a step above fail.
    set_limits(launch).map_err(fault("set resource limits"))?;
    limit_tasks(launch.max_tasks).map_err(fault("limit the number of tasks"))?;

    let target = Uid::from_raw(launch.runs_as.uid);
    set_keep_capabilities(!capabilities.is_empty()).map_err(fault("keep capabilities"))?;
    setresuid(target, target, target).map_err(fault("change user"))?;
    if !target.is_root() {
        keep_only(capabilities).map_err(fault("set capabilities"))?;
    }
    // The keyring that we inherited is pid 1's, if it has one, and so the same for every user.
    keyring::start_session().map_err(fault("start a session keyring"))?;

    SigSet::empty()
        .thread_set_mask()
        .map_err(fault("unblock signals"))?;
    execve(&program, &argv, &environment).map_err(|errno| Report::Failed {
        status: if errno == Errno::ENOENT { 127 } else { 126 },
        message: format!("cannot run {}: {}", program.to_string_lossy(), errno.desc()),
    })
}

fn set_groups(ids: &Ids) -> nix::Result<()> {
    // To setresuid(2) and setresgid(2), an id of -1 means "leave it as it is", which would be root.
    if ids.uid == u32::MAX || ids.gid == u32::MAX {
        return Err(Errno::EINVAL);
    }
    let groups: Vec<Gid> = ids.groups.iter().copied().map(Gid::from_raw).collect();
    let gid = Gid::from_raw(ids.gid);
    setgroups(&groups).and_then(|()| setresgid(gid, gid, gid))
}

fn enter_directory(launch: &Launch) -> Result<(), Report> {
    let entered = chdir(launch.directory.as_slice());
    let entered = entered.or_else(|error| match &launch.other_directory {
        Some(other) => chdir(other.as_slice()).or_else(|_| chdir("/")),
        None => Err(error),
    });
    entered.map_err(|error| Report::Failed {
        status: 125,
        message: format!(
            "cannot enter {}: {error}; change to another directory",
            String::from_utf8_lossy(&launch.directory)
        ),
    })
}

fn set_limits(launch: &Launch) -> rustix::io::Result<()> {
    use Resource::*;
    let Some(limits) = &launch.limits else {
        // A process with more privilege takes no setrlimit(2) limit from its caller, who could use
        // one to make it fail at a chosen point. The limits of the caller's cgroup still apply. It
        // dumps no core, and gets the usual 1,024 descriptors.
        let maximum = getrlimit(Nofile).maximum;
        let current = Some(maximum.map_or(1024, |most| most.min(1024)));
        setrlimit(Nofile, Rlimit { current, maximum })?;
        let (current, maximum) = (Some(0), getrlimit(Core).maximum);
        return setrlimit(Core, Rlimit { current, maximum });
    };
    let resources = [
        Cpu, Fsize, Data, Stack, Core, Rss, Nproc, Nofile, Memlock, As, Locks, Sigpending,
        Msgqueue, Nice, Rtprio, Rttime,
    ];
    for resource in resources {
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

fn limit_tasks(most: u64) -> rustix::io::Result<()> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nproc);
    let [current, maximum] =
        [current, maximum].map(|limit| Some(limit.map_or(most, |limit| limit.min(most))));
    setrlimit(Resource::Nproc, Rlimit { current, maximum })
}

fn capability_set(names: &[String]) -> Result<CapabilitySet, Report> {
    let capability = |name: &String| {
        let upper = name.to_ascii_uppercase();
        CapabilitySet::from_name(upper.strip_prefix("CAP_").unwrap_or(&upper))
            .ok_or_else(|| fault("set a capability")(format!("{name} is unknown")))
    };
    names.iter().map(capability).collect()
}

/// Ambient capabilities are the ones that outlast exec of an ordinary file.
fn keep_only(capabilities: CapabilitySet) -> rustix::io::Result<()> {
    let sets = CapabilitySets {
        effective: capabilities,
        permitted: capabilities,
        inheritable: capabilities,
    };
    set_capabilities(None, sets)?;
    let mut each = capabilities.iter();
    each.try_for_each(|capability| configure_capability_in_ambient_set(capability, true))
}

fn c_string(bytes: &[u8]) -> Result<CString, Report> {
    CString::new(bytes).map_err(fault("pass an argument"))
}

fn c_strings(strings: &[impl AsRef<[u8]>]) -> Result<Vec<CString>, Report> {
    strings.iter().map(|s| c_string(s.as_ref())).collect()
}
