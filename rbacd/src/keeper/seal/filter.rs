//! The seccomp filter. It allows every call whose registers show it to be harmless, and passes
//! the rest to the listener.
//!
//! The program is assembled here because it must answer for the host's other system call ABIs
//! too, where seccompiler kills, and must go in without `no_new_privs`, which breaks sudo.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD,
    BPF_RET, BPF_W, EBUSY, ENOSYS, EOPNOTSUPP, EPERM, MS_BIND, MS_MOVE, MS_PRIVATE, MS_REMOUNT,
    MS_SHARED, MS_SLAVE, MS_UNBINDABLE, O_CREAT, O_DIRECTORY, O_PATH, O_TMPFILE, S_IFMT, S_IFREG,
    S_ISGID, S_IXGRP, SECCOMP_FILTER_FLAG_NEW_LISTENER, SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO,
    SECCOMP_RET_USER_NOTIF, sock_filter,
};

use super::calls::{ABIS, Abi, Call};

/// exec(2) gives a program its file's group only if the mode has both of these bits.
pub const SETGID_PROGRAM: u32 = S_ISGID | S_IXGRP;

/// With one of these flags, mount(2) works on an existing mount and creates no file system.
const EXISTING_MOUNT_FLAGS: u32 = (MS_BIND | MS_MOVE | MS_REMOUNT) as u32;
/// With one of these, it only changes how mounts propagate.
const PROPAGATION_FLAGS: u32 = (MS_PRIVATE | MS_SHARED | MS_SLAVE | MS_UNBINDABLE) as u32;
/// The top bit of `MS_MGC_VAL`. That old magic number includes bits of [`PROPAGATION_FLAGS`], but
/// the kernel removes it before it looks at the flags.
const MOUNT_MAGIC_BIT: u32 = 1 << 31;

/// With `O_CREAT` or `O_TMPFILE`, open(2) uses its mode. `O_TMPFILE` includes `O_DIRECTORY`.
const CREATE_FLAGS: u32 = (O_CREAT | (O_TMPFILE & !O_DIRECTORY)) as u32;
/// An ACL's size is a multiple of four. A POSIX one has at least 28 bytes, and an NFSv4 one 24.
const MIN_ACL_BYTES: u32 = 24;
/// A filter's length is limited, so it treats more groups than this as one range of ids.
const MAX_GROUPS: usize = 100;

// Offsets into `struct seccomp_data`. On these little-endian machines, an argument's offset is
// that of its low 32 bits.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const fn argument(index: u32) -> u32 {
    16 + 8 * index
}

struct Program {
    code: Vec<sock_filter>,
    has_listener: bool,
}

impl Program {
    fn new(has_listener: bool) -> Self {
        Self {
            code: Vec::new(),
            has_listener,
        }
    }

    fn push(&mut self, code: u32, k: u32, jt: u8, jf: u8) {
        let code = code as u16;
        self.code.push(sock_filter { code, jt, jf, k });
    }

    fn load(&mut self, offset: u32) {
        self.push(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    }

    fn mask(&mut self, bits: u32) {
        self.push(BPF_ALU | BPF_AND | BPF_K, bits, 0, 0);
    }

    fn finish(&mut self, action: u32) {
        self.push(BPF_RET | BPF_K, action, 0, 0);
    }

    fn allow(&mut self) {
        self.finish(SECCOMP_RET_ALLOW);
    }

    fn fail(&mut self, errno: i32) {
        self.finish(SECCOMP_RET_ERRNO | errno.unsigned_abs());
    }

    /// Passes the call to the listener. If the job can have none, the call fails with `errno`.
    fn ask(&mut self, errno: i32) {
        match self.has_listener {
            true => self.finish(SECCOMP_RET_USER_NOTIF),
            false => self.fail(errno),
        }
    }

    /// Runs `body` if `test` holds between the loaded word and `k`.
    fn when(&mut self, test: u32, k: u32, body: impl FnOnce(&mut Self)) {
        let mut inner = Self::new(self.has_listener);
        body(&mut inner);
        match u8::try_from(inner.code.len()) {
            Ok(length) => self.push(BPF_JMP | test | BPF_K, k, 0, length),
            Err(_) => {
                self.push(BPF_JMP | test | BPF_K, k, 1, 0);
                self.push(BPF_JMP | BPF_JA, inner.code.len() as u32, 0, 0);
            }
        }
        self.code.append(&mut inner.code);
    }

    fn check_mode(&mut self, index: u32) {
        self.load(argument(index));
        self.mask(SETGID_PROGRAM);
        self.when(BPF_JEQ, SETGID_PROGRAM, |program| program.ask(EPERM));
    }

    fn check_open(&mut self, flags: u32) {
        self.load(argument(flags));
        // O_PATH cancels the flags that create.
        self.when(BPF_JSET, O_PATH as u32, Self::allow);
        self.when(BPF_JSET, CREATE_FLAGS, |p| p.check_mode(flags + 1));
    }

    fn check_mknod(&mut self, mode: u32) {
        self.load(argument(mode));
        // Only a regular file can be executed. Its type is `S_IFREG` or zero.
        self.when(BPF_JSET, S_IFMT & !S_IFREG, Self::allow);
        self.check_mode(mode);
    }

    /// An ACL can add the execute bit to a file that already has the setgid bit. A filter cannot
    /// read the attribute's name, but it can see that most values are the wrong size for an ACL.
    fn check_attribute(&mut self) {
        self.load(argument(3));
        self.when(BPF_JSET, 3, Self::allow);
        self.when(BPF_JGE, MIN_ACL_BYTES, |program| program.ask(EOPNOTSUPP));
    }

    fn check_group(&mut self, index: u32, groups: &[u32]) {
        self.load(argument(index));
        match (groups.iter().min(), groups.iter().max()) {
            (Some(&least), Some(&greatest)) if groups.len() > MAX_GROUPS => {
                self.when(BPF_JGE, least, |program| {
                    program.push(BPF_JMP | BPF_JGT | BPF_K, greatest, 1, 0);
                    program.ask(EPERM);
                });
            }
            _ => {
                for &gid in groups {
                    self.when(BPF_JEQ, gid, |program| program.ask(EPERM));
                }
            }
        }
    }

    fn check_mount(&mut self) {
        self.load(argument(3));
        self.when(BPF_JSET, EXISTING_MOUNT_FLAGS, Self::allow);
        self.when(BPF_JSET, MOUNT_MAGIC_BIT, |program| program.ask(EPERM));
        self.when(BPF_JSET, PROPAGATION_FLAGS, Self::allow);
        self.ask(EPERM);
    }

    /// The newest listener gets every notification. The kernel allows no second one while ours is
    /// open, but would once the keeper had been killed.
    fn check_seccomp(&mut self) {
        self.load(argument(1));
        self.when(
            BPF_JSET,
            SECCOMP_FILTER_FLAG_NEW_LISTENER as u32,
            |program| {
                // libseccomp passes a null program to learn whether the kernel knows the flag.
                for half in [argument(2), argument(2) + 4] {
                    program.load(half);
                    program.when(BPF_JSET, u32::MAX, |program| program.ask(EBUSY));
                }
            },
        );
    }

    /// The call is allowed unless this ends the program.
    fn check(&mut self, call: Call, groups: &[u32]) {
        match call {
            Call::Chmod | Call::Fchmod | Call::Creat => self.check_mode(1),
            Call::Fchmodat | Call::Fchmodat2 => self.check_mode(2),
            Call::Open => self.check_open(1),
            Call::Openat => self.check_open(2),
            Call::Mknod => self.check_mknod(1),
            Call::Mknodat => self.check_mknod(2),
            Call::Setxattr | Call::Lsetxattr | Call::Fsetxattr => self.check_attribute(),
            Call::Setgid | Call::Setfsgid | Call::Setregid | Call::Setresgid => {
                for index in (0..).take(call.group_arguments()) {
                    self.check_group(index, groups);
                }
            }
            Call::Mount => self.check_mount(),
            Call::Openat2 | Call::Opaque(_) => self.ask(ENOSYS),
            // These two matter only to the listener.
            Call::Seccomp | Call::LandlockRestrictSelf if !self.has_listener => {}
            Call::Seccomp => self.check_seccomp(),
            Call::LandlockRestrictSelf => self.ask(ENOSYS),
        }
    }

    fn check_abi(&mut self, abi: &Abi, groups: &[u32]) {
        self.load(NUMBER);
        self.mask(abi.number_mask);
        for (call, number) in abi.calls() {
            self.when(BPF_JEQ, number, |program| {
                program.check(call, groups);
                program.allow();
            });
        }
        self.allow();
    }
}

/// The filter for a process that holds `groups` through a role.
pub fn program(groups: &[u32], has_listener: bool) -> Vec<sock_filter> {
    let mut program = Program::new(has_listener);
    program.load(ARCH);
    for abi in &ABIS {
        program.when(BPF_JEQ, abi.audit_arch, |p| p.check_abi(abi, groups));
    }
    program.fail(ENOSYS);
    program.code
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_filter_fits_the_kernels_limit_for_any_number_of_groups() {
        for count in [1, MAX_GROUPS, MAX_GROUPS + 1, 65_536] {
            let groups: Vec<u32> = (1000..).take(count).collect();
            assert!(program(&groups, true).len() <= 4096, "{count} groups");
        }
    }
}
