//! Reading /proc. A process chooses its own name, so nothing here assumes that it is valid UTF-8.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::str::FromStr;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::{AuditId, hanging};

/// What /proc/PID/sessionid and loginuid hold until a login sets them.
const UNSET: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub parent: i32,
    /// The device number of the controlling terminal.
    pub terminal: Option<u64>,
    /// Clock ticks since boot.
    pub started: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Credentials {
    /// Real, effective, saved and file system.
    pub uids: Vec<u32>,
    /// The same four, then the supplementary groups.
    pub gids: Vec<u32>,
    pub umask: Option<u32>,
    pub no_new_privs: bool,
    /// Whether its permitted set has any capability.
    pub has_capabilities: bool,
}

impl Credentials {
    /// Whether the process has the rights of `uid` and no more, as it has not in a setuid program.
    pub fn is_plain(&self, uid: u32) -> bool {
        self.uids.iter().all(|id| *id == uid)
            && self
                .gids
                .iter()
                .take(4)
                .all(|id| Some(id) == self.gids.first())
            && (uid == 0 || !self.has_capabilities)
    }
}

fn malformed(file: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("unexpected {file} in /proc"),
    )
}

pub fn text(path: &str) -> io::Result<String> {
    // Files in /proc claim to be empty, which would have `fs::read` grow from 32 bytes.
    let mut bytes = Vec::with_capacity(2048);
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn number<T: FromStr>(path: &str) -> io::Result<T> {
    let mut bytes = [0; 24];
    let length = File::open(path)?.read(&mut bytes)?;
    let digits = bytes.get(..length).and_then(|b| str::from_utf8(b).ok());
    let number = digits.and_then(|digits| digits.trim().parse().ok());
    number.ok_or_else(|| malformed(path))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.trim())
}

/// This can hang: see [`super::hanging`].
pub fn stat(pid: i32) -> io::Result<Stat> {
    let _turn = hanging::take_turn(pid)?;
    parse_stat(&text(&format!("/proc/{pid}/stat"))?).ok_or_else(|| malformed("stat"))
}

fn parse_stat(text: &str) -> Option<Stat> {
    // The name, in parentheses, may itself hold parentheses and spaces.
    let mut fields = text.rsplit_once(')')?.1.split_ascii_whitespace();
    let parent = fields.nth(1)?.parse().ok()?;
    let terminal = fields.nth(2)?.parse::<i32>().ok()?.cast_unsigned();
    Some(Stat {
        parent,
        terminal: (terminal != 0).then_some(terminal.into()),
        started: fields.nth(14)?.parse().ok()?,
    })
}

/// This can hang: see [`super::hanging`].
pub fn credentials(pid: i32) -> io::Result<Credentials> {
    let _turn = hanging::take_turn(pid)?;
    parse_status(&text(&format!("/proc/{pid}/status"))?).ok_or_else(|| malformed("status"))
}

fn parse_status(text: &str) -> Option<Credentials> {
    let ids = |name| -> Option<Vec<u32>> {
        let ids = field(text, name)?.split_ascii_whitespace();
        ids.map(|id| id.parse().ok()).collect()
    };
    Some(Credentials {
        uids: ids("Uid:")?,
        gids: [ids("Gid:")?, ids("Groups:")?].concat(),
        umask: field(text, "Umask:").and_then(|mask| u32::from_str_radix(mask, 8).ok()),
        no_new_privs: field(text, "NoNewPrivs:") != Some("0"),
        has_capabilities: field(text, "CapPrm:")
            .is_none_or(|set| set.contains(|digit| digit != '0')),
    })
}

fn audit_number(pid: i32, file: &str) -> io::Result<Option<u32>> {
    static AUDITED: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| fs::exists("/proc/self/sessionid").unwrap_or(true));
    if !*AUDITED {
        return Ok(None);
    }
    Ok(Some(number(&format!("/proc/{pid}/{file}"))?).filter(|id| *id != UNSET))
}

pub fn audit_id(pid: i32) -> io::Result<Option<AuditId>> {
    Ok(audit_number(pid, "sessionid")?.map(AuditId))
}

/// Good for the log only: a process that has none may give itself any.
pub fn login_uid(pid: i32) -> io::Result<Option<u32>> {
    audit_number(pid, "loginuid")
}

/// The process's cgroup v2, as a path from the root of the hierarchy.
pub fn cgroup(pid: i32) -> io::Result<String> {
    let lines = text(&format!("/proc/{pid}/cgroup"))?;
    let path = lines.lines().find_map(|line| line.strip_prefix("0::"));
    path.map(str::to_owned).ok_or_else(|| malformed("cgroup"))
}

/// The children of the main thread. Not every kernel lists them.
pub fn children(pid: i32) -> Vec<i32> {
    pids_in(&format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default()
}

pub fn pids_in(path: &str) -> io::Result<Vec<i32>> {
    let pids = text(path)?;
    let pids = pids.split_ascii_whitespace();
    Ok(pids.filter_map(|pid| pid.parse().ok()).collect())
}

/// Soft and hard resource limits, indexed by `RLIMIT_*`. `None` is unlimited.
pub type Limits = Vec<(Option<u64>, Option<u64>)>;

pub fn limits(pid: i32) -> io::Result<Limits> {
    let limit = |word: Option<&str>| match word? {
        "unlimited" => Some(None),
        number => number.parse().ok().map(Some),
    };
    let row = |line: &str| {
        let mut words = line.get(26..)?.split_ascii_whitespace();
        Some((limit(words.next())?, limit(words.next())?))
    };
    let table = text(&format!("/proc/{pid}/limits"))?;
    let rows: Option<_> = table.lines().skip(1).map(row).collect();
    rows.ok_or_else(|| malformed("limits"))
}

/// The pid behind a pidfd, unless the process has been reaped or is outside our namespace.
pub fn pid_of(pidfd: BorrowedFd<'_>) -> io::Result<Option<i32>> {
    let info = text(&format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))?;
    let pid = field(&info, "Pid:").and_then(|pid| pid.parse().ok());
    Ok(pid.filter(|pid| *pid > 0))
}

/// Whether `file` is on a mount of our own mount namespace.
pub fn is_mounted_here(file: BorrowedFd<'_>) -> io::Result<bool> {
    let info = text(&format!("/proc/self/fdinfo/{}", file.as_raw_fd()))?;
    let mount = field(&info, "mnt_id:").ok_or_else(|| malformed("fdinfo"))?;
    let mounts = text("/proc/self/mountinfo")?;
    Ok(mounts
        .lines()
        .any(|line| line.split(' ').next() == Some(mount)))
}

/// The pid that the kernel gave out last.
pub fn last_pid() -> io::Result<i32> {
    number("/proc/sys/kernel/ns_last_pid").or_else(|_| {
        let load = text("/proc/loadavg")?;
        let last = load.split_ascii_whitespace().nth(4);
        last.and_then(|pid| pid.parse().ok())
            .ok_or_else(|| malformed("loadavg"))
    })
}

pub fn pid_max() -> io::Result<i32> {
    number("/proc/sys/kernel/pid_max")
}

/// Now, on the clock of [`Stat::started`].
pub fn ticks_since_boot() -> u64 {
    let now = clock_gettime(ClockId::Boottime);
    let rate = rustix::param::clock_ticks_per_second();
    now.tv_sec.unsigned_abs() * rate + now.tv_nsec.unsigned_abs() * rate / 1_000_000_000
}

/// The processor time that this thread has used.
pub fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_name_cannot_forge_a_parent() {
        let line = "7 (x) S 1 1 1 0) S 42 7 7 34816 7 0 0 0 0 0 0 0 0 0 20 0 1 0 999 0";
        let expected = Stat {
            parent: 42,
            terminal: Some(34816),
            started: 999,
        };
        assert_eq!(parse_stat(line), Some(expected));
    }

    #[test]
    fn large_ids_and_primary_groups_are_read() {
        let status = "Name:\tUid: 0\nUmask:\t0027\nUid:\t4000000000\t1\t1\t1\nGid:\t2\t3\t2\t2\nGroups:\t9 \nCapPrm:\t0000000000000020\nNoNewPrivs:\t0\n";
        let expected = Credentials {
            uids: vec![4_000_000_000, 1, 1, 1],
            gids: vec![2, 3, 2, 2, 9],
            umask: Some(0o27),
            no_new_privs: false,
            has_capabilities: true,
        };
        assert_eq!(parse_status(status), Some(expected));
    }

    #[test]
    fn our_own_limits_are_read_in_the_kernels_order() {
        use rustix::process::{Resource, getpid, getrlimit};
        let limits = limits(getpid().as_raw_pid()).unwrap();
        let files = getrlimit(Resource::Nofile);
        assert_eq!(
            limits[Resource::Nofile as usize],
            (files.current, files.maximum)
        );
    }
}
