//! Executing a program that can execute no other: a command rule's `noexec`.
//!
//! A seccomp filter fails execve(2) and execveat(2) with EACCES. It has to be installed before our
//! own execve, so it allows a call that carries a random key in the three argument registers which
//! execve does not use. The key is gone with our memory once that call succeeds. Unlike sudo's
//! preloaded library, this also binds static programs and direct system calls.

use std::ffi::{CStr, CString, c_char};
use std::io;

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use nix::errno::Errno;

/// The `AUDIT_ARCH_*` value by which seccomp names this machine's own system call ABI.
const NATIVE_ARCH: u32 = if cfg!(target_arch = "x86_64") {
    0xc000_003e
} else if cfg!(target_arch = "aarch64") {
    0xc000_00b7
} else {
    0xc000_00f3
};
/// x32 calls have the architecture of x86-64, and this bit set in their number.
const X32_BIT: u32 = 0x4000_0000;

// Offsets into `struct seccomp_data`. An argument's offset is that of its low 32 bits.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const UNUSED_ARGUMENTS: [u32; 3] = [40, 48, 56];

/// Proof that the filter is installed, and the only way past it.
pub struct Key([u32; 3]);

fn filter(key: &Key) -> Vec<sock_filter> {
    let instruction = |code: u32, k, jt, jf| sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| instruction(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let allow = instruction(BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0);
    let refusal = libc::SECCOMP_RET_ERRNO | libc::EACCES.unsigned_abs();
    let refuse = instruction(BPF_RET, refusal, 0, 0);
    let skip_if_equal = |k| instruction(BPF_JMP | BPF_JEQ, k, 1, 0);
    let skip_unless = |test, k| instruction(BPF_JMP | test, k, 0, 1);

    // Other ABIs number their calls differently, so every call through one of them is refused.
    let mut program = vec![load(ARCH), skip_if_equal(NATIVE_ARCH), refuse, load(NUMBER)];
    program.extend([skip_unless(BPF_JGE, X32_BIT), refuse]);
    program.extend([skip_unless(BPF_JEQ, libc::SYS_execveat as u32), refuse]);
    program.extend([skip_if_equal(libc::SYS_execve as u32), allow]);
    for (offset, word) in UNUSED_ARGUMENTS.into_iter().zip(key.0) {
        program.extend([load(offset), skip_if_equal(word), refuse]);
    }
    program.push(allow);
    program
}

/// Installs the filter without `no_new_privs`, which takes `CAP_SYS_ADMIN`.
pub fn forbid_exec() -> io::Result<Key> {
    let mut key = Key([0; 3]);
    let size = size_of_val(&key.0);
    // SAFETY: the kernel writes at most `size` bytes, and any bytes are valid integers.
    let filled = unsafe { libc::getrandom(key.0.as_mut_ptr().cast(), size, 0) };
    if usize::try_from(filled) != Ok(size) {
        return Err(io::Error::last_os_error());
    }
    let mut instructions = filter(&key);
    let program = sock_fprog {
        len: u16::try_from(instructions.len()).map_err(io::Error::other)?,
        filter: instructions.as_mut_ptr(),
    };
    let (operation, flags) = (libc::SECCOMP_SET_MODE_FILTER, 0_u32);
    // SAFETY: `program` describes a live slice, which the kernel only reads.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_seccomp, operation, flags, &raw const program)
    })?;
    Ok(key)
}

/// execve(2), with the key if there is a filter. It returns only if it fails.
pub fn execve(
    key: Option<&Key>,
    program: &CStr,
    argv: &[CString],
    environment: &[CString],
) -> Errno {
    let pointers = |strings: &[CString]| -> Vec<*const c_char> {
        let each = strings.iter().map(|string| string.as_ptr());
        each.chain([std::ptr::null()]).collect()
    };
    let (argv, environment) = (pointers(argv), pointers(environment));
    let [a, b, c] = key.map_or([0; 3], |key| key.0).map(libc::c_ulong::from);
    let (program, argv, environment) = (program.as_ptr(), argv.as_ptr(), environment.as_ptr());
    // SAFETY: both lists end in a null pointer, and they and their strings outlive the call.
    unsafe { libc::syscall(libc::SYS_execve, program, argv, environment, a, b, c) };
    Errno::last()
}
