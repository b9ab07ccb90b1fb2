//! The C library's user and group look-ups. All of this crate's unsafe code is here.
//!
//! nix has wrappers, but they give up on an entry above 1 MiB, which a large group is.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsString, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStringExt;
use std::sync::{Mutex, PoisonError};
use std::{io, ptr};

use crate::account::Account;
use crate::error::LookupError;
use crate::nsswitch::{self, Database};

const FIRST_BUFFER: usize = 16 << 10;
const LARGEST_BUFFER: usize = 256 << 20;
/// The kernel's `NGROUPS_MAX`.
const MAX_GROUPS: c_int = 65_536;

/// Runs one of the `get*_r` functions with a buffer as large as it needs, and reads the entry
/// while that buffer lives.
fn look_up<Entry, T>(
    what: impl Fn() -> String,
    call: impl Fn(*mut Entry, *mut c_char, usize, *mut *mut Entry) -> c_int,
    read: impl FnOnce(&Entry) -> T,
) -> Result<Option<T>, LookupError> {
    let mut size = FIRST_BUFFER;
    loop {
        let mut buffer = Vec::<c_char>::with_capacity(size);
        let mut entry = MaybeUninit::uninit();
        let mut found = ptr::null_mut();
        match call(entry.as_mut_ptr(), buffer.as_mut_ptr(), size, &mut found) {
            // SAFETY: on success `found` is null or points to `entry`, which is then filled in.
            0 => return Ok(unsafe { found.as_ref() }.map(read)),
            libc::ERANGE if size < LARGEST_BUFFER => size *= 4,
            libc::EINTR => {}
            libc::ENOENT | libc::ECONNREFUSED if nsswitch::has_unused_sssd() => return Ok(None),
            // glibc says "no such entry" with 0. Even ENOENT means that a source is unavailable.
            errno => {
                return Err(LookupError::new(
                    what(),
                    io::Error::from_raw_os_error(errno),
                ));
            }
        }
    }
}

/// # Safety
///
/// `text` is null or a C string.
unsafe fn bytes(text: *const c_char) -> Vec<u8> {
    if text.is_null() {
        return Vec::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_bytes().to_vec()
}

fn read_account(entry: &libc::passwd) -> Account {
    // SAFETY: the fields of an entry that the C library filled in are C strings or null.
    let [name, home, shell] =
        [entry.pw_name, entry.pw_dir, entry.pw_shell].map(|f| unsafe { bytes(f) });
    Account {
        uid: entry.pw_uid,
        gid: entry.pw_gid,
        name: String::from_utf8_lossy(&name).into_owned(),
        home: OsString::from_vec(home).into(),
        shell: OsString::from_vec(shell).into(),
    }
}

pub fn account_named(name: &str) -> Result<Option<Account>, LookupError> {
    let Ok(key) = CString::new(name) else {
        return Ok(None);
    };
    look_up(
        || format!("user {name}"),
        // SAFETY: `look_up` passes room for an entry, a buffer of `size` bytes and a result slot.
        |entry, buffer, size, found| unsafe {
            libc::getpwnam_r(key.as_ptr(), entry, buffer, size, found)
        },
        read_account,
    )
}

pub fn account(uid: u32) -> Result<Option<Account>, LookupError> {
    look_up(
        || format!("uid {uid}"),
        // SAFETY: as in `account_named`.
        |entry, buffer, size, found| unsafe { libc::getpwuid_r(uid, entry, buffer, size, found) },
        read_account,
    )
}

/// The accounts that the host will list. A directory server often lists none of its own.
pub fn accounts() -> Result<Vec<Account>, LookupError> {
    static CURSOR: Mutex<()> = Mutex::new(());
    let _cursor = CURSOR.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: it takes nothing, and the process's one cursor is ours while we hold the lock.
    unsafe { libc::setpwent() };
    let next = || {
        // SAFETY: as in `account_named`.
        let call = |entry, buffer, size, found| match unsafe {
            libc::getpwent_r(entry, buffer, size, found)
        } {
            // The end of the list, with `found` null.
            libc::ENOENT => 0,
            result => result,
        };
        look_up(|| "all users".to_owned(), call, read_account).transpose()
    };
    let accounts = std::iter::from_fn(next).collect();
    // SAFETY: as for `setpwent`.
    unsafe { libc::endpwent() };
    accounts
}

fn group<T>(name: &str, read: impl FnOnce(&libc::group) -> T) -> Result<Option<T>, LookupError> {
    let Ok(key) = CString::new(name) else {
        return Ok(None);
    };
    look_up(
        || format!("group {name}"),
        // SAFETY: as in `account_named`.
        |entry, buffer, size, found| unsafe {
            libc::getgrnam_r(key.as_ptr(), entry, buffer, size, found)
        },
        read,
    )
}

pub fn group_id(name: &str) -> Result<Option<u32>, LookupError> {
    group(name, |entry| entry.gr_gid)
}

pub fn has_group(gid: u32) -> bool {
    let found = look_up(
        String::new,
        // SAFETY: as in `account_named`.
        |entry, buffer, size, found| unsafe { libc::getgrgid_r(gid, entry, buffer, size, found) },
        |_| (),
    );
    found == Ok(Some(()))
}

/// Whether this source's NSS module, called directly, reports that it is unavailable.
/// We ask for the name root, which SSSD answers without using its server or its memory cache.
pub fn is_down(source: &str, database: Database) -> bool {
    let answer = match database {
        Database::Passwd => ask_for_root::<libc::passwd>(source, "getpwnam_r"),
        Database::Group => ask_for_root::<libc::group>(source, "getgrnam_r"),
    };
    // NSS_STATUS_UNAVAIL and NSS_STATUS_TRYAGAIN are negative. With ERANGE, the latter only asks
    // for a larger buffer.
    answer.is_some_and(|(status, errno)| status < 0 && errno != libc::ERANGE)
}

/// The status and errno of the module's look-up by name, which must fill in an `Entry`. `None` if
/// the module is not installed or lacks that function.
fn ask_for_root<Entry>(source: &str, function: &str) -> Option<(c_int, c_int)> {
    type GetByName<Entry> =
        unsafe extern "C" fn(*const c_char, *mut Entry, *mut c_char, usize, *mut c_int) -> c_int;
    let file = CString::new(format!("libnss_{source}.so.2")).ok()?;
    let symbol = CString::new(format!("_nss_{source}_{function}")).ok()?;
    // SAFETY: both are C strings. The C library loads the same module for its own look-ups, and
    // like it we never unload one.
    let function = unsafe {
        let module = libc::dlopen(file.as_ptr(), libc::RTLD_LAZY);
        if module.is_null() {
            return None;
        }
        libc::dlsym(module, symbol.as_ptr())
    };
    if function.is_null() {
        return None;
    }
    let mut buffer = Vec::<c_char>::with_capacity(FIRST_BUFFER);
    let (mut entry, mut errno) = (MaybeUninit::uninit(), 0);
    // SAFETY: NSS fixes this symbol's signature, and `is_down` pairs each function with its type of
    // entry. The function gets room for an entry and a buffer.
    let status = unsafe {
        std::mem::transmute::<*mut c_void, GetByName<Entry>>(function)(
            c"root".as_ptr(),
            entry.as_mut_ptr(),
            buffer.as_mut_ptr(),
            FIRST_BUFFER,
            &mut errno,
        )
    };
    Some((status, errno))
}

pub fn group_members(name: &str) -> Result<Option<Vec<String>>, LookupError> {
    group(name, |entry| {
        let mut members = Vec::new();
        let mut next = entry.gr_mem;
        // SAFETY: `gr_mem` is null or an array of C strings that ends with a null pointer. NSS
        // modules do not all align it.
        unsafe {
            while !next.is_null() && !next.read_unaligned().is_null() {
                members.push(String::from_utf8_lossy(&bytes(next.read_unaligned())).into_owned());
                next = next.add(1);
            }
        }
        members
    })
}

/// The account's groups, its primary one included, sorted. `getgrouplist` silently
/// leaves out the groups of a source that is down.
pub fn groups_of(account: &Account) -> Result<Vec<u32>, LookupError> {
    let failure = |cause: &str| LookupError::new(format!("the groups of {}", account.name), cause);
    let name = CString::new(account.name.as_str()).map_err(|_| failure("the name has a NUL"))?;
    let mut count: c_int = 256;
    loop {
        let room = count;
        let mut groups = vec![0; room.unsigned_abs() as usize];
        // SAFETY: `groups` has room for `count` ids, and the call writes no more.
        let result = unsafe {
            libc::getgrouplist(name.as_ptr(), account.gid, groups.as_mut_ptr(), &mut count)
        };
        if result >= 0 {
            groups.truncate(count.unsigned_abs() as usize);
            groups.sort_unstable();
            groups.dedup();
            return Ok(groups);
        }
        if count <= room || count > MAX_GROUPS {
            return Err(failure("there are more than the kernel allows"));
        }
    }
}
