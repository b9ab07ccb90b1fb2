//! The change of privilege: from a fork of the keeper to the role's program.

use std::convert::Infallible;
use std::ffi::CString;
use std::fmt::Display;
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};
use rbac_common::bus::link::Link;
use rustix::fs::Mode;
use rustix::process::{chdir, fchdir, getpid, setpgid, umask};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use rustix::termios::tcsetpgrp;
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, configure_capability_in_ambient_set,
    set_capabilities, set_keep_capabilities,
};
use serde::{Deserialize, Serialize};

use super::protocol::{Ids, Launch, TargetDirectory};
use super::streams::Streams;
use super::{caller, limits, seal};
use crate::pam::limits::PamLimits;
use crate::process::Process;
use crate::system::{inherit, keyring, noexec, spawn};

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
    pam_limits: &mut PamLimits,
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

    let process = Process::reopen(launch.calling_process).ok().flatten();
    let process = process.ok_or_else(|| fault("start")("the calling process is gone"))?;
    caller::copy_scheduling(&process);
    // This reads the host's limits.conf, so it comes before the caller's namespaces.
    let limits = limits::choose(launch, pam_limits).map_err(fault("work out resource limits"))?;
    let directory =
        caller::join(&process, launch).map_err(fault("join the caller's namespaces"))?;
    let directory = directory.filter(|_| launch.is_callers_directory);
    let is_by_path = directory.is_none();
    enter_directory(launch, directory)?;
    if launch.is_elevated && is_by_path {
        caller::check_directory().map_err(fault("start in that directory"))?;
    }
    // The keyring that we inherited is pid 1's, if it has one, and so the same for every user.
    keyring::start_session().map_err(fault("start a session keyring"))?;

    set_groups(&launch.runs_as).map_err(fault("take the role's groups"))?;
    if let Some(order) = &launch.seal
        && let Some(notifications) = seal::install(order).map_err(fault("seal the process"))?
    {
        let sent = keeper.send_with(&Report::Sealed, &[notifications.as_fd()]);
        sent.map_err(fault("report to the keeper"))?;
    }
    let key = launch.noexec.then(noexec::forbid_exec).transpose();
    let key = key.map_err(fault("apply noexec"))?;
    let capabilities = capability_set(&launch.capabilities)?;
    let program = c_string(&launch.program)?;
    let argv = c_strings(&launch.argv)?;
    let environment = c_strings(&launch.environment)?;
    for (number, fd) in &streams.others {
        inherit::place_for_exec(fd.as_fd(), *number).map_err(fault("pass a descriptor on"))?;
    }
    // The limits come late, so that a low one cannot make a step above fail.
    limits::set(&limits).map_err(fault("set resource limits"))?;

    let target = Uid::from_raw(launch.runs_as.uid);
    set_keep_capabilities(!capabilities.is_empty()).map_err(fault("keep capabilities"))?;
    setresuid(target, target, target).map_err(fault("change user"))?;
    if !target.is_root() {
        keep_only(capabilities).map_err(fault("set capabilities"))?;
    }
    fill_keyring(launch);

    if let Some(directory) = &launch.target_directory {
        enter_target_directory(directory)?;
    }
    SigSet::empty()
        .thread_set_mask()
        .map_err(fault("unblock signals"))?;
    let errno = noexec::execve(key.as_ref(), &program, &argv, &environment);
    if errno == Errno::ENOEXEC && launch.falls_back_to_shell {
        let shell = [c"sh".to_owned(), program.clone()].into_iter();
        let argv: Vec<_> = shell.chain(argv.into_iter().skip(1)).collect();
        noexec::execve(key.as_ref(), c"/bin/sh", &argv, &environment);
    }
    Err(Report::Failed {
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

/// Enters `opened`, which is the caller's own directory, or else the one at the path in `launch`.
///
/// The directory is entered as the caller: the target need not be able to, and root must not. FUSE
/// admits a process only if its real, effective and saved uids are all those of the mount's owner,
/// so we change all three, and keep our permitted capabilities to change back.
fn enter_directory(launch: &Launch, opened: Option<OwnedFd>) -> Result<(), Report> {
    let (root, caller) = (Uid::from_raw(0), Uid::from_raw(launch.caller.uid));
    let roots = capabilities(None).map_err(fault("read capabilities"))?;
    set_groups(&launch.caller).map_err(fault("take the caller's groups"))?;
    set_keep_capabilities(true).map_err(fault("keep capabilities"))?;
    setresuid(caller, caller, caller).map_err(fault("become the caller"))?;
    let mut entered = match &opened {
        Some(directory) => fchdir(directory),
        None => chdir(launch.directory.as_slice()),
    };
    if let (Err(_), None, Some(other)) = (entered, &opened, &launch.other_directory) {
        entered = chdir(other.as_slice()).or_else(|_| chdir("/"));
    }
    set_capabilities(None, roots).map_err(fault("restore capabilities"))?;
    // After `sudo -u`, a caller can stand in a directory that they could not enter. So does the job.
    if let (Err(_), Some(directory)) = (entered, &opened) {
        entered = fchdir(directory);
    }
    setresuid(root, root, root).map_err(fault("become root again"))?;
    entered.map_err(|error| Report::Failed {
        status: 125,
        message: format!(
            "cannot enter {}: {error}; change to another directory",
            String::from_utf8_lossy(&launch.directory)
        ),
    })
}

/// Gives the job a session keyring of its user's, with the keys that a login would find there. This
/// runs as that user, so it can link only what they may. If a step fails, as when their key quota is
/// used up, the job only lacks those keys.
fn fill_keyring(launch: &Launch) {
    let _ = keyring::start_session();
    let _ = keyring::link(libc::KEY_SPEC_USER_KEYRING);
    if launch.keyring > 0 && !launch.is_elevated {
        let _ = keyring::link(launch.keyring).and_then(|()| keyring::restrict(launch.keyring));
    }
}

fn enter_target_directory(directory: &TargetDirectory) -> Result<(), Report> {
    let Err(errno) = nix::unistd::chdir(directory.path.as_slice()) else {
        return Ok(());
    };
    let path = String::from_utf8_lossy(&directory.path);
    let message = format!("unable to change directory to {path}: {}", errno.desc());
    if directory.is_required {
        let status = 125;
        return Err(Report::Failed { status, message });
    }
    // The command runs whether or not this warning can be written.
    let _ = rustix::io::write(
        rustix::stdio::stderr(),
        format!("sudo: {message}\n").as_bytes(),
    );
    Ok(())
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
