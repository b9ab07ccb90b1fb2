//! The seal: a seccomp filter that keeps a process from leaving its groups behind in a file or a
//! mount.
//!
//! The program is assembled here because it must answer for the host's other system call ABIs
//! too, where seccompiler kills, and must go in without `no_new_privs`, which breaks sudo.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD,
    BPF_RET, BPF_W, ENOSYS, EOPNOTSUPP, EPERM, MS_BIND, MS_MOVE, MS_PRIVATE, MS_REMOUNT, MS_SHARED,
    MS_SLAVE, MS_UNBINDABLE, O_CREAT, O_DIRECTORY, O_TMPFILE, S_ISGID, SECCOMP_RET_ALLOW,
    SECCOMP_RET_ERRNO, sock_filter,
};

/// The system call numbers of one ABI, from the kernel's `syscall*.tbl` files.
struct Abi {
    /// The `AUDIT_ARCH_*` value by which seccomp names the ABI.
    audit_arch: u32,
    /// Applied to a call's number first. An x32 call is an x86-64 call with one more bit set.
    number_mask: u32,
    /// The calls that take a path and no directory descriptor. Newer architectures lack them.
    legacy: Option<LegacyCalls>,
    fchmod: u32,
    fchmodat: u32,
    mkdirat: u32,
    mknodat: u32,
    openat: u32,
    setxattr: u32,
    lsetxattr: u32,
    fsetxattr: u32,
    setgid: u32,
    setfsgid: u32,
    setregid: u32,
    setresgid: u32,
    mount: u32,
}

struct LegacyCalls {
    chmod: u32,
    mkdir: u32,
    mknod: u32,
    creat: u32,
    open: u32,
}

#[cfg(target_arch = "x86_64")]
const ABIS: [Abi; 2] = [
    // x86-64 and x32
    Abi {
        audit_arch: 0xc000_003e,
        number_mask: !0x4000_0000,
        legacy: Some(LegacyCalls {
            chmod: 90,
            mkdir: 83,
            mknod: 133,
            creat: 85,
            open: 2,
        }),
        fchmod: 91,
        fchmodat: 268,
        mkdirat: 258,
        mknodat: 259,
        openat: 257,
        setxattr: 188,
        lsetxattr: 189,
        fsetxattr: 190,
        setgid: 106,
        setfsgid: 123,
        setregid: 114,
        setresgid: 119,
        mount: 165,
    },
    // i386. The group calls are those that take 32-bit ids, such as setgid32.
    Abi {
        audit_arch: 0x4000_0003,
        number_mask: !0,
        legacy: Some(LegacyCalls {
            chmod: 15,
            mkdir: 39,
            mknod: 14,
            creat: 8,
            open: 5,
        }),
        fchmod: 94,
        fchmodat: 306,
        mkdirat: 296,
        mknodat: 297,
        openat: 295,
        setxattr: 226,
        lsetxattr: 227,
        fsetxattr: 228,
        setgid: 214,
        setfsgid: 216,
        setregid: 204,
        setresgid: 210,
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
    legacy: None,
    fchmod: 52,
    fchmodat: 53,
    mkdirat: 34,
    mknodat: 33,
    openat: 56,
    setxattr: 5,
    lsetxattr: 6,
    fsetxattr: 7,
    setgid: 144,
    setfsgid: 152,
    setregid: 143,
    setresgid: 149,
    mount: 40,
}];

// A call added since Linux 5.1 has the same number in all of these ABIs.
const IO_URING_SETUP: u32 = 425;
const IO_URING_ENTER: u32 = 426;
const IO_URING_REGISTER: u32 = 427;
const FSOPEN: u32 = 430;
const FSCONFIG: u32 = 431;
const OPENAT2: u32 = 437;
const FCHMODAT2: u32 = 452;
const SETXATTRAT: u32 = 463;

/// These calls keep their arguments in memory, which a filter cannot read. They fail with ENOSYS,
/// on which programs fall back to the older calls.
const UNREADABLE_CALLS: [u32; 7] = [
    IO_URING_SETUP,
    IO_URING_ENTER,
    IO_URING_REGISTER,
    FSOPEN,
    FSCONFIG,
    OPENAT2,
    SETXATTRAT,
];

impl Abi {
    /// Each call that always takes a mode, with the index of that argument.
    fn calls_with_mode(&self) -> Vec<(u32, u32)> {
        let mut calls = vec![
            (self.fchmod, 1),
            (self.fchmodat, 2),
            (FCHMODAT2, 2),
            (self.mkdirat, 2),
            (self.mknodat, 2),
        ];
        if let Some(old) = &self.legacy {
            calls.extend([old.chmod, old.mkdir, old.mknod, old.creat].map(|call| (call, 1)));
        }
        calls
    }

    /// open and openat, with the index of the flags. The mode is the next argument.
    fn open_calls(&self) -> impl Iterator<Item = (u32, u32)> {
        let open = self.legacy.as_ref().map(|old| (old.open, 1));
        open.into_iter().chain([(self.openat, 2)])
    }

    /// Each call that changes the primary group, with the number of group ids that it takes.
    fn group_calls(&self) -> [(u32, u32); 4] {
        [
            (self.setgid, 1),
            (self.setfsgid, 1),
            (self.setregid, 2),
            (self.setresgid, 3),
        ]
    }
}

/// With one of these flags, mount(2) works on an existing mount and creates no file system.
const EXISTING_MOUNT_FLAGS: u32 = (MS_BIND | MS_MOVE | MS_REMOUNT) as u32;
/// With one of these, it only changes how mounts propagate.
const PROPAGATION_FLAGS: u32 = (MS_PRIVATE | MS_SHARED | MS_SLAVE | MS_UNBINDABLE) as u32;
/// The top bit of `MS_MGC_VAL`. That old magic number includes bits of [`PROPAGATION_FLAGS`], but
/// the kernel removes it before it looks at the flags.
const MOUNT_MAGIC_BIT: u32 = 1 << 31;

/// With `O_CREAT` or `O_TMPFILE`, open(2) uses its mode. `O_TMPFILE` includes `O_DIRECTORY`.
const CREATE_FLAGS: u32 = (O_CREAT | (O_TMPFILE & !O_DIRECTORY)) as u32;
/// A filter's length is limited, so more groups than this are refused as one range of ids.
const MAX_GROUPS: usize = 100;

// Offsets into `struct seccomp_data`. On these little-endian machines, an argument's offset is
// that of its low 32 bits.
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
        self.when(BPF_JSET, S_ISGID, |program| program.fail(EPERM));
    }

    fn refuse_groups(&mut self, index: u32, groups: &[u32]) {
        self.load(argument(index));
        match (groups.iter().min(), groups.iter().max()) {
            (Some(&least), Some(&greatest)) if groups.len() > MAX_GROUPS => {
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
        for (number, mode) in abi.calls_with_mode() {
            self.call(number, |program| program.refuse_setgid_mode(mode));
        }
        for (number, flags) in abi.open_calls() {
            self.call(number, |program| {
                program.load(argument(flags));
                program.when(BPF_JSET, CREATE_FLAGS, |p| p.refuse_setgid_mode(flags + 1));
            });
        }
        for number in UNREADABLE_CALLS {
            self.when(BPF_JEQ, number, |program| program.fail(ENOSYS));
        }
        // chgrp keeps the setgid bit of a file that its group may not execute, and an ACL can
        // then add the missing bit. A filter cannot see which attribute is being set.
        for number in [abi.setxattr, abi.lsetxattr, abi.fsetxattr] {
            self.when(BPF_JEQ, number, |program| program.fail(EOPNOTSUPP));
        }
        // newgrp makes a held group the primary one. That can be mapped into a user namespace,
        // which the user's other processes may keep and join.
        for (number, arguments) in abi.group_calls() {
            self.call(number, |program| {
                (0..arguments).for_each(|index| program.refuse_groups(index, groups));
            });
        }
        // An overlay reads its layers with its mounter's groups for as long as it is mounted, and
        // any user can mount one in a namespace that they keep. A filter cannot see the type.
        self.when(BPF_JEQ, abi.mount, |program| {
            program.load(argument(3));
            program.when(BPF_JSET, EXISTING_MOUNT_FLAGS, Self::allow);
            program.when(BPF_JSET, MOUNT_MAGIC_BIT, |program| program.fail(EPERM));
            program.when(BPF_JSET, PROPAGATION_FLAGS, Self::allow);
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
        for count in [1, MAX_GROUPS, MAX_GROUPS + 1, 65_536] {
            let groups: Vec<u32> = (1000..).take(count).collect();
            assert!(filter(&groups).len() <= 4096, "{count} groups");
        }
    }

    #[test]
    fn the_native_numbers_are_libcs() {
        use libc::*;
        let native = &ABIS[0];
        let pairs = [
            (native.fchmod, SYS_fchmod),
            (native.fchmodat, SYS_fchmodat),
            (native.mkdirat, SYS_mkdirat),
            (native.mknodat, SYS_mknodat),
            (native.openat, SYS_openat),
            (native.setxattr, SYS_setxattr),
            (native.lsetxattr, SYS_lsetxattr),
            (native.fsetxattr, SYS_fsetxattr),
            (native.setgid, SYS_setgid),
            (native.setfsgid, SYS_setfsgid),
            (native.setregid, SYS_setregid),
            (native.setresgid, SYS_setresgid),
            (native.mount, SYS_mount),
            (IO_URING_SETUP, SYS_io_uring_setup),
            (IO_URING_ENTER, SYS_io_uring_enter),
            (IO_URING_REGISTER, SYS_io_uring_register),
            (FSOPEN, SYS_fsopen),
            (FSCONFIG, SYS_fsconfig),
            (OPENAT2, SYS_openat2),
        ];
        for (ours, libcs) in pairs {
            assert_eq!(i64::from(ours), libcs);
        }
    }
}
