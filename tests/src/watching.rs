//! Looking at the daemon and its processes from outside, and stopping it.

use crate::Host;

/// What [`Host::holders`] gives when there is none.
pub const NOBODY: [u64; 0] = [];

impl Host {
    /// The pids of the live processes that have this supplementary group.
    #[track_caller]
    pub fn holders(&self, group: &str) -> Vec<u64> {
        let script = format!("set -- {group}\n{}", include_str!("../programs/holders"));
        let pids = self.sh(&script).text();
        pids.lines()
            .map(|pid| pid.parse().expect("a pid"))
            .collect()
    }

    /// The pid of rbacd.
    #[track_caller]
    pub fn daemon(&self) -> u64 {
        self.sh("systemctl show --value -p MainPID rbacd").number()
    }

    /// Stops rbacd so that not even a call to it starts it.
    ///
    /// Masking comes second: a masked unit has lost its `KillMode=`, so stopping it would end the role processes.
    #[track_caller]
    pub fn stop_daemon(&self) {
        self.sh("systemctl stop rbacd && systemctl --quiet mask --runtime rbacd")
            .ok();
    }

    /// Undoes [`Host::stop_daemon`].
    #[track_caller]
    pub fn start_daemon(&self) {
        self.sh("systemctl --quiet unmask --runtime rbacd && systemctl start rbacd")
            .ok();
    }

    /// What `rbacctl sessions --json` gives root.
    #[track_caller]
    pub fn sessions(&self) -> Vec<serde_json::Value> {
        let sessions = self.sh("rbacctl sessions --json").ok().json();
        sessions.as_array().expect("a list").clone()
    }
}
