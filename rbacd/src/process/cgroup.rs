//! The cgroup of a job, below the daemon's own.
//!
//! It ends a job's processes at one stroke, fork bombs included. It proves nothing about what is
//! left, since `systemd-run --user --scope` moves a process out.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{Birth, facts};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// Creates the cgroup of a keeper's job below this process's own, and opens it.
    pub fn create(keeper: Birth) -> io::Result<(Self, OwnedFd)> {
        let path = own()?.join(format!("job-{}-{}", keeper.pid, keeper.started));
        fs::create_dir(&path)?;
        let folder = fs::File::open(&path)?;
        Ok((Self(path), folder.into()))
    }

    /// The cgroups of jobs below this process's own, each with its keeper.
    pub fn all() -> io::Result<Vec<(Self, Birth)>> {
        let job = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let (pid, started) = name.to_str()?.strip_prefix("job-")?.split_once('-')?;
            let (pid, started) = (pid.parse().ok()?, started.parse().ok()?);
            Some((Self(entry.path()), Birth { pid, started }))
        };
        Ok(fs::read_dir(own()?)?.flatten().filter_map(job).collect())
    }

    pub fn members(&self) -> Vec<i32> {
        facts::pids_in(&self.0.join("cgroup.procs").to_string_lossy()).unwrap_or_default()
    }

    /// If this fails, the sweep that always follows does its work.
    pub fn kill(&self) {
        let _ = fs::write(self.0.join("cgroup.kill"), "1");
    }

    /// Fails only if the cgroup is gone already, or root has put something there.
    pub fn remove(&self) {
        let _ = fs::remove_dir(&self.0);
    }
}

fn own() -> io::Result<PathBuf> {
    let own = own_folder(
        &facts::text("/proc/self/mountinfo")?,
        &facts::text("/proc/self/cgroup")?,
    );
    own.ok_or_else(|| io::Error::other("no cgroup2 file system is mounted"))
}

/// Hosts that also mount cgroup v1 have v2 somewhere other than /sys/fs/cgroup.
fn own_folder(mountinfo: &str, membership: &str) -> Option<PathBuf> {
    let own = membership.lines().find_map(|l| l.strip_prefix("0::"))?;
    mountinfo.lines().find_map(|line| {
        let (mount, source) = line.split_once(" - ")?;
        source.strip_prefix("cgroup2 ")?;
        let mut fields = mount.split(' ').skip(3);
        let below_root = Path::new(own).strip_prefix(fields.next()?).ok()?;
        Some(Path::new(fields.next()?).join(below_root))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unified_hierarchy_is_found_beside_v1() {
        let mounts = "30 25 0:26 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n\
                      31 25 0:27 /other /mnt rw - cgroup2 cgroup2 rw\n\
                      32 25 0:27 / /sys/fs/cgroup/unified rw shared:5 - cgroup2 cgroup2 rw\n";
        let folder = own_folder(mounts, "1:cpu:/\n0::/system.slice/rbacd.service\n");
        let expected = "/sys/fs/cgroup/unified/system.slice/rbacd.service";
        assert_eq!(folder, Some(expected.into()));
    }
}
