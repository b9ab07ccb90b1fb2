//! Linux capabilities by name, so that a misspelt one fails at load and not when a command starts.

use std::fmt;
use std::str::FromStr;

use crate::spelling::{Invalid, closest};

/// In the kernel's order: a name's position is its number.
#[rustfmt::skip]
const NAMES: [&str; 41] = [
    "cap_chown", "cap_dac_override", "cap_dac_read_search", "cap_fowner", "cap_fsetid",
    "cap_kill", "cap_setgid", "cap_setuid", "cap_setpcap", "cap_linux_immutable",
    "cap_net_bind_service", "cap_net_broadcast", "cap_net_admin", "cap_net_raw", "cap_ipc_lock",
    "cap_ipc_owner", "cap_sys_module", "cap_sys_rawio", "cap_sys_chroot", "cap_sys_ptrace",
    "cap_sys_pacct", "cap_sys_admin", "cap_sys_boot", "cap_sys_nice", "cap_sys_resource",
    "cap_sys_time", "cap_sys_tty_config", "cap_mknod", "cap_lease", "cap_audit_write",
    "cap_audit_control", "cap_setfcap", "cap_mac_override", "cap_mac_admin", "cap_syslog",
    "cap_wake_alarm", "cap_block_suspend", "cap_audit_read", "cap_perfmon", "cap_bpf",
    "cap_checkpoint_restore",
];

/// One capability of capabilities(7). Parsed in any case, with or without `cap_`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Capability {
    number: u8,
    name: &'static str,
}

impl Capability {
    /// The kernel's number for it.
    pub fn number(self) -> u8 {
        self.number
    }

    /// Its name, such as `cap_net_raw`.
    pub fn name(self) -> &'static str {
        self.name
    }
}

impl FromStr for Capability {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let lower = text.to_ascii_lowercase();
        let wanted = format!("cap_{}", lower.strip_prefix("cap_").unwrap_or(&lower));
        match (0..).zip(NAMES).find(|(_, name)| *name == wanted) {
            Some((number, name)) => Ok(Self { number, name }),
            None => Err(Invalid::new(match closest(&wanted, NAMES) {
                Some(name) => format!("unknown capability `{text}`; did you mean `{name}`?"),
                None => format!("unknown capability `{text}`; capabilities(7) lists them"),
            })),
        }
    }
}

impl fmt::Display for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
