//! The seal: a seccomp filter that keeps a process from leaving its groups behind in a file or a
//! mount.
//!
//! The program is assembled here because it must answer for the host's other system call ABIs
//! too, where seccompiler kills, and must go in without `no_new_privs`, which breaks sudo.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD,
    BPF_RET, BPF_W, ENOSYS, EOPNOTSUPP, EPERM, MS_BIND, MS_MOVE, MS_PRIVATE, MS_REMOUNT, MS_SHARED,
    MS_SLAVE, MS_UNBINDABLE, SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, sock_filter,
};

/// The system calls of one ABI that could leave a group behind.
struct Abi {
    audit_arch: u32,
    /// Clears the bit by which x32 calls differ from x86-64's.
    number_mask: u32,
    /// A call and which of its arguments is the mode.
    modes: &'static [(u32, u32)],
    /// A call and which of its arguments is the flags; the mode follows.
    opens: &'static [(u32, u32)],
    /// setxattr, lsetxattr and fsetxattr.
    attributes: [u32; 3],
    /// setgid, setfsgid, setregid and setresgid.
    group_changes: [u32; 4],
    mount: u32,
}

#[cfg(target_arch = "x86_64")]
const ABIS: [Abi; 2] = [
    Abi {
        audit_arch: 0xc000_003e,
        number_mask: !0x4000_0000,
        // chmod, fchmod, fchmodat, mkdir, mkdirat, mknod, mknodat, creat
        modes: &[
            (90, 1),
            (91, 1),
            (268, 2),
            (83, 1),
            (258, 2),
            (133, 1),
            (259, 2),
            (85, 1),
        ],
        opens: &[(2, 1), (257, 2)],
        attributes: [188, 189, 190],
        group_changes: [106, 123, 114, 119],
        mount: 165,
    },
    Abi {
        audit_arch: 0x4000_0003,
        number_mask: !0,
        modes: &[
            (15, 1),
            (94, 1),
            (306, 2),
            (39, 1),
            (296, 2),
            (14, 1),
            (297, 2),
            (8, 1),
        ],
        opens: &[(5, 1), (295, 2)],
        attributes: [226, 227, 228],
        group_changes: [214, 216, 204, 210],
        mount: 21,
    },
];

#[cfg(any(target_arch = "aarch64", target_arch = "riscv64"))]
const ABIS: [Abi; 1] = [Abi {
    audit_arch: if cfg!(target_arch = "aarch64") {
        0xc000_00b7
    } else {
        0xc000_00f3
    },
    number_mask: !0,
    // fchmod, fchmodat, mkdirat, mknodat
    modes: &[(52, 1), (53, 2), (34, 2), (33, 2)],
    opens: &[(56, 2)],
    attributes: [5, 6, 7],
    group_changes: [144, 152, 143, 149],
    mount: 40,
}];

// Calls since Linux 5.1 have one number in all of these ABIs.
const FCHMODAT2: u32 = 452;
/// io_uring's three calls, fsopen, fsconfig, openat2 and setxattrat keep their arguments where no
/// filter can look. Programs fall back to the older calls on ENOSYS.
const OPAQUE: [u32; 7] = [425, 426, 427, 430, 431, 437, 463];

/// With one of these flags, mount(2) makes no new file system.
const REUSES: u32 = (MS_BIND | MS_MOVE | MS_REMOUNT) as u32;
const PROPAGATES: u32 = (MS_PRIVATE | MS_SHARED | MS_SLAVE | MS_UNBINDABLE) as u32;
/// A bit of `MS_MGC_VAL`, which overlaps [`PROPAGATES`] and which the kernel takes off first.
const MAGIC: u32 = 1 << 31;

const SETGID: u32 = 0o2000;
/// `O_CREAT`, and the bit that is `O_TMPFILE`'s own.
const CREATES: u32 = 0o100 | 0o2000_0000;
/// More groups than this are guarded as one range, since a filter's length is limited.
const MOST_GROUPS: usize = 100;

// Offsets into `struct seccomp_data`. An argument's low half comes first on these machines.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const fn argument(index: u32) -> u32 {
    16 + 8 * index
}

#[derive(Default)]
struct Program(Vec<sock_filter>);

impl Program {
    fn push(&mut self, code: u32, k: u32, jt: u8, jf: u8) {
        let code = code as u16;
        self.0.push(sock_filter { code, jt, jf, k });
    }

    fn load(&mut self, offset: u32) {
        self.push(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    }

    fn allow(&mut self) {
        self.push(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0, 0);
    }

    fn fail(&mut self, errno: i32) {
        self.push(
            BPF_RET | BPF_K,
            SECCOMP_RET_ERRNO | errno.unsigned_abs(),
            0,
            0,
        );
    }

    /// Runs `body` if `test` holds between the loaded word and `k`.
    fn when(&mut self, test: u32, k: u32, body: impl FnOnce(&mut Self)) {
        let mut inner = Self::default();
        body(&mut inner);
        match u8::try_from(inner.0.len()) {
            Ok(length) => self.push(BPF_JMP | test | BPF_K, k, 0, length),
            Err(_) => {
                self.push(BPF_JMP | test | BPF_K, k, 1, 0);
                self.push(BPF_JMP | BPF_JA, inner.0.len() as u32, 0, 0);
            }
        }
        self.0.append(&mut inner.0);
    }

    /// Judges one call: it is allowed unless `body` fails it.
    fn call(&mut self, number: u32, body: impl FnOnce(&mut Self)) {
        self.when(BPF_JEQ, number, |program| {
            body(program);
            program.allow();
        });
    }

    fn refuse_setgid_mode(&mut self, index: u32) {
        self.load(argument(index));
        self.when(BPF_JSET, SETGID, |program| program.fail(EPERM));
    }

    fn refuse_groups(&mut self, index: u32, groups: &[u32]) {
        self.load(argument(index));
        match (groups.iter().min(), groups.iter().max()) {
            (Some(&least), Some(&greatest)) if groups.len() > MOST_GROUPS => {
                self.when(BPF_JGE, least, |program| {
                    program.push(BPF_JMP | BPF_JGT | BPF_K, greatest, 1, 0);
                    program.fail(EPERM);
                });
            }
            _ => {
                for &gid in groups {
                    self.when(BPF_JEQ, gid, |program| program.fail(EPERM));
                }
            }
        }
    }

    fn abi(&mut self, abi: &Abi, groups: &[u32]) {
        self.load(NUMBER);
        self.push(BPF_ALU | BPF_AND | BPF_K, abi.number_mask, 0, 0);
        for &(number, mode) in abi.modes.iter().chain(&[(FCHMODAT2, 2)]) {
            self.call(number, |program| program.refuse_setgid_mode(mode));
        }
        for &(number, flags) in abi.opens {
            self.call(number, |program| {
                program.load(argument(flags));
                program.when(BPF_JSET, CREATES, |p| p.refuse_setgid_mode(flags + 1));
            });
        }
        for number in OPAQUE {
            self.when(BPF_JEQ, number, |program| program.fail(ENOSYS));
        }
        // chgrp keeps the setgid bit of a file that its group may not execute, and an ACL can
        // then add the missing bit. A filter cannot see which attribute is being set.
        for number in abi.attributes {
            self.when(BPF_JEQ, number, |program| program.fail(EOPNOTSUPP));
        }
        // newgrp makes a held group the primary one. That can be mapped into a user namespace,
        // which the user's other processes may keep and join.
        for (number, arguments) in abi.group_changes.into_iter().zip([1, 1, 2, 3]) {
            self.call(number, |program| {
                (0..arguments).for_each(|index| program.refuse_groups(index, groups));
            });
        }
        // An overlay reads its layers with its mounter's groups for as long as it is mounted, and
        // any user can mount one in a namespace that they keep. A filter cannot see the type.
        self.when(BPF_JEQ, abi.mount, |program| {
            program.load(argument(3));
            program.when(BPF_JSET, REUSES, Self::allow);
            program.when(BPF_JSET, MAGIC, |program| program.fail(EPERM));
            program.when(BPF_JSET, PROPAGATES, Self::allow);
            program.fail(EPERM);
        });
        self.allow();
    }
}

/// The filter for a process that holds `groups` through a role.
pub fn filter(groups: &[u32]) -> Vec<sock_filter> {
    let mut program = Program::default();
    program.load(ARCH);
    for abi in &ABIS {
        program.when(BPF_JEQ, abi.audit_arch, |program| program.abi(abi, groups));
    }
    program.fail(ENOSYS);
    program.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_filter_fits_the_kernels_limit_for_any_number_of_groups() {
        for count in [1, MOST_GROUPS, MOST_GROUPS + 1, 65_536] {
            let groups: Vec<u32> = (1000..).take(count).collect();
            assert!(filter(&groups).len() <= 4096, "{count} groups");
        }
    }

    #[test]
    fn the_native_numbers_are_libcs() {
        use libc::*;
        let native = &ABIS[0];
        let changes = [SYS_setgid, SYS_setfsgid, SYS_setregid, SYS_setresgid];
        assert_eq!(native.group_changes.map(i64::from), changes);
        let attributes = [SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr];
        assert_eq!(native.attributes.map(i64::from), attributes);
        assert_eq!(i64::from(native.mount), SYS_mount);
        assert!(OPAQUE.contains(&(SYS_fsopen as u32)) && OPAQUE.contains(&(SYS_fsconfig as u32)));
        assert!(native.opens.contains(&(SYS_openat as u32, 2)));
        assert!(native.modes.contains(&(SYS_fchmodat as u32, 2)));
        assert_eq!(CREATES as i32, O_CREAT | (O_TMPFILE & !O_DIRECTORY));
    }
}
