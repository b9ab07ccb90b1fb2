//! The system calls that the seal looks at, and their numbers in each ABI.
//!
//! The numbers are from the kernel's `syscall*.tbl` files.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Chmod,
    Fchmod,
    Fchmodat,
    Fchmodat2,
    Creat,
    Open,
    Openat,
    Openat2,
    Mknod,
    Mknodat,
    Setxattr,
    Lsetxattr,
    Fsetxattr,
    Setgid,
    Setfsgid,
    Setregid,
    Setresgid,
    Mount,
    Seccomp,
    LandlockRestrictSelf,
    /// A call whose arguments the seal can neither check nor safely copy, by name.
    Opaque(&'static str),
}

use Call::*;

impl Call {
    /// How many of the first arguments are group ids.
    pub fn group_arguments(self) -> usize {
        match self {
            Setgid | Setfsgid => 1,
            Setregid => 2,
            Setresgid => 3,
            _ => 0,
        }
    }
}

pub struct Abi {
    /// The `AUDIT_ARCH_*` value by which seccomp names the ABI.
    pub audit_arch: u32,
    /// Applied to a call's number first. An x32 call is an x86-64 call with one more bit set.
    pub number_mask: u32,
    /// The bits of an argument that the kernel uses.
    argument_mask: u64,
    numbers: &'static [(Call, u32)],
}

/// A call added since Linux 5.1 has the same number in every ABI.
const SHARED_NUMBERS: &[(Call, u32)] = &[
    (Opaque("io_uring_setup"), 425),
    (Opaque("io_uring_enter"), 426),
    (Opaque("io_uring_register"), 427),
    (Opaque("fsopen"), 430),
    (Opaque("fsconfig"), 431),
    (Openat2, 437),
    (LandlockRestrictSelf, 446),
    (Fchmodat2, 452),
    (Opaque("setxattrat"), 463),
];

#[cfg(target_arch = "x86_64")]
pub const ABIS: [Abi; 2] = [
    // x86-64 and x32
    Abi {
        audit_arch: 0xc000_003e,
        number_mask: !0x4000_0000,
        argument_mask: u64::MAX,
        numbers: &[
            (Open, 2),
            (Creat, 85),
            (Chmod, 90),
            (Fchmod, 91),
            (Setgid, 106),
            (Setregid, 114),
            (Setresgid, 119),
            (Setfsgid, 123),
            (Mknod, 133),
            (Mount, 165),
            (Setxattr, 188),
            (Lsetxattr, 189),
            (Fsetxattr, 190),
            (Openat, 257),
            (Mknodat, 259),
            (Fchmodat, 268),
            (Seccomp, 317),
        ],
    },
    // i386. The group calls are those that take 32-bit ids, such as setgid32.
    Abi {
        audit_arch: 0x4000_0003,
        number_mask: !0,
        argument_mask: u32::MAX as u64,
        numbers: &[
            (Open, 5),
            (Creat, 8),
            (Mknod, 14),
            (Chmod, 15),
            (Mount, 21),
            (Fchmod, 94),
            (Setregid, 204),
            (Setresgid, 210),
            (Setgid, 214),
            (Setfsgid, 216),
            (Setxattr, 226),
            (Lsetxattr, 227),
            (Fsetxattr, 228),
            (Openat, 295),
            (Mknodat, 297),
            (Fchmodat, 306),
            (Seccomp, 354),
        ],
    },
];

#[cfg(any(target_arch = "aarch64", target_arch = "riscv64"))]
pub const ABIS: [Abi; 1] = [Abi {
    audit_arch: if cfg!(target_arch = "aarch64") {
        0xc000_00b7
    } else {
        0xc000_00f3
    },
    number_mask: !0,
    argument_mask: u64::MAX,
    numbers: &[
        (Setxattr, 5),
        (Lsetxattr, 6),
        (Fsetxattr, 7),
        (Mknodat, 33),
        (Mount, 40),
        (Fchmod, 52),
        (Fchmodat, 53),
        (Openat, 56),
        (Setregid, 143),
        (Setgid, 144),
        (Setresgid, 149),
        (Setfsgid, 152),
        (Seccomp, 277),
    ],
}];

impl Abi {
    pub fn calls(&self) -> impl Iterator<Item = (Call, u32)> {
        self.numbers.iter().chain(SHARED_NUMBERS).copied()
    }
}

/// The call that a notification is about, and its arguments.
pub fn decode(data: &libc::seccomp_data) -> Option<(Call, [u64; 6])> {
    let abi = ABIS.iter().find(|abi| abi.audit_arch == data.arch)?;
    let wanted = data.nr.cast_unsigned() & abi.number_mask;
    let (call, _) = abi.calls().find(|(_, number)| *number == wanted)?;
    Some((call, data.args.map(|argument| argument & abi.argument_mask)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use libc::*;

    #[test]
    fn the_native_numbers_are_libcs() {
        let expected = [
            (Fchmod, SYS_fchmod),
            (Fchmodat, SYS_fchmodat),
            (Openat, SYS_openat),
            (Mknodat, SYS_mknodat),
            (Setxattr, SYS_setxattr),
            (Lsetxattr, SYS_lsetxattr),
            (Fsetxattr, SYS_fsetxattr),
            (Setgid, SYS_setgid),
            (Setfsgid, SYS_setfsgid),
            (Setregid, SYS_setregid),
            (Setresgid, SYS_setresgid),
            (Mount, SYS_mount),
            (Seccomp, SYS_seccomp),
            (LandlockRestrictSelf, SYS_landlock_restrict_self),
            (Opaque("io_uring_setup"), SYS_io_uring_setup),
            (Opaque("io_uring_enter"), SYS_io_uring_enter),
            (Opaque("io_uring_register"), SYS_io_uring_register),
            (Opaque("fsopen"), SYS_fsopen),
            (Opaque("fsconfig"), SYS_fsconfig),
            (Openat2, SYS_openat2),
        ];
        for (call, number) in expected {
            assert!(
                ABIS[0].calls().any(|ours| ours == (call, number as u32)),
                "{call:?}"
            );
        }
    }
}
