//! A safe wrapper around the PAM handle. All of the module's own unsafe code is here.

#![allow(unsafe_code)]

use std::any::Any;
use std::ffi::{CStr, CString, c_char, c_int};

use pam::constants::{PAM_ERROR_MSG, PAM_PROMPT_ECHO_ON, PAM_TEXT_INFO};
use pam::conv::Conv;
use pam::items::{RHost, RUser, Service, Tty, User};
use pam::module::PamHandle;
use rbac_common::text::printable;

/// The key for pam_set_data(3). Only [`Transaction::set_data`] stores under it.
const DATA_KEY: &str = "pam_rbac.login";

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_syslog(handle: *const PamHandle, priority: c_int, format: *const c_char, ...);
    fn pam_getenv(handle: *mut PamHandle, name: *const c_char) -> *const c_char;
    fn pam_putenv(handle: *mut PamHandle, assignment: *const c_char) -> c_int;
}

/// A PAM transaction, from pam_start(3) to pam_end(3), as one hook sees it.
pub struct Transaction<'a> {
    handle: &'a mut PamHandle,
    /// The program passed PAM_SILENT: it wants no messages shown to the user.
    pub silent: bool,
}

fn lossy(item: Option<&CStr>) -> String {
    item.map(|text| text.to_string_lossy().into_owned())
        .unwrap_or_default()
}

/// The item as text, or `None` if it is empty or not UTF-8. Replacing invalid bytes could turn one
/// user's name into another's.
fn exact(item: Option<&CStr>) -> Option<String> {
    let name = item?.to_str().ok()?;
    (!name.is_empty()).then(|| name.to_owned())
}

impl<'a> Transaction<'a> {
    pub fn new(handle: &'a mut PamHandle, silent: bool) -> Self {
        Self { handle, silent }
    }

    fn item<'s, T: pam::items::Item<'s>>(&'s self) -> Option<T> {
        self.handle.get_item().ok().flatten()
    }

    pub fn user(&self) -> Option<String> {
        exact(self.item::<User>().map(|item| item.0))
    }

    /// PAM_RUSER, which su and sudo set to their caller. If it is not set, PAM_USER.
    pub fn requesting_user(&self) -> Option<String> {
        match self.item::<RUser>().filter(|item| !item.0.is_empty()) {
            Some(item) => exact(Some(item.0)),
            None => self.user(),
        }
    }

    pub fn service(&self) -> String {
        lossy(self.item::<Service>().map(|item| item.0))
    }

    pub fn terminal(&self) -> String {
        lossy(self.item::<Tty>().map(|item| item.0))
    }

    pub fn remote_host(&self) -> String {
        lossy(self.item::<RHost>().map(|item| item.0))
    }

    /// Shows `text` as an error message: programs print those to stderr, if at all.
    pub fn tell(&self, text: &str) {
        if let Some(conversation) = self.item::<Conv>() {
            // Programs such as cron have no user to show it to, so a failure is ignored.
            let _ = conversation.send(PAM_ERROR_MSG, &format!("rbac: {}", printable(text)));
        }
    }

    /// Shows `text` to someone who is logging in.
    ///
    /// su prints every error message, even into the output of `su -c`. It shows information only
    /// before a login shell, as it does the message of the day, so it is given that, and only if it
    /// has a terminal.
    pub fn greet(&self, text: &str) {
        if !["su", "su-l", "runuser", "runuser-l"].contains(&self.service().as_str()) {
            return self.tell(text);
        }
        if let Some(conversation) = self.item::<Conv>().filter(|_| !self.terminal().is_empty()) {
            // A notice that cannot be shown is still in the log.
            let _ = conversation.send(PAM_TEXT_INFO, &format!("rbac: {}", printable(text)));
        }
    }

    /// Prompts with echo on: sshd's password method answers any other prompt with the password.
    pub fn prompt(&self, text: &str) -> Option<String> {
        let conversation = self.item::<Conv>()?;
        let answer = conversation.send(PAM_PROMPT_ECHO_ON, &printable(text));
        String::from_utf8(answer.ok()??.as_bytes().to_vec()).ok()
    }

    pub fn log(&self, text: &str) {
        if let Ok(text) = CString::new(printable(text).as_bytes()) {
            // SAFETY: the handle is live, and the format takes exactly the one C string given.
            unsafe {
                pam_syslog(
                    self.handle,
                    libc::LOG_WARNING,
                    c"%s".as_ptr(),
                    text.as_ptr(),
                )
            }
        }
    }

    /// A variable of PAM's environment. Unlike module data, it is copied back from the child in
    /// which sshd prompts.
    pub fn variable(&mut self, name: &str) -> Option<String> {
        let name = CString::new(name).ok()?;
        // SAFETY: the handle is live and the name is a C string.
        let value = unsafe { pam_getenv(self.handle, name.as_ptr()) };
        // SAFETY: a result that is not null is a C string, valid until PAM's environment changes.
        (!value.is_null()).then(|| lossy(Some(unsafe { CStr::from_ptr(value) })))
    }

    /// Sets a variable of PAM's environment, or with `None` removes it.
    pub fn set_variable(&mut self, name: &str, value: Option<&str>) {
        let assignment = value.map_or(name.to_owned(), |value| format!("{name}={value}"));
        if let Ok(assignment) = CString::new(assignment) {
            // SAFETY: the handle is live, and PAM copies the C string.
            unsafe { pam_putenv(self.handle, assignment.as_ptr()) };
        }
    }

    /// What an earlier hook of this transaction stored with [`Self::set_data`], if it is a `T`.
    pub fn data<T: Any + Clone>(&self) -> Option<T> {
        // SAFETY: the data under this key is always a `Box<dyn Any>`; it is cloned at once.
        let data = unsafe { self.handle.get_data::<Box<dyn Any>>(DATA_KEY) };
        data.ok()?.downcast_ref().cloned()
    }

    pub fn set_data(&mut self, data: Box<dyn Any>) {
        if self.handle.set_data(DATA_KEY, Box::new(data)).is_err() {
            self.log("out of memory");
        }
    }
}
