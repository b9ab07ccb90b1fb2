//! The application side of libpam, as far as the `pam` module needs it.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use zeroize::{Zeroize, Zeroizing};

// From <security/_pam_types.h>, without the prefix `PAM_`.
pub const SUCCESS: c_int = 0;
pub const PERM_DENIED: c_int = 6;
pub const AUTH_ERR: c_int = 7;
pub const NEW_AUTHTOK_REQD: c_int = 12;
pub const ACCT_EXPIRED: c_int = 13;
const CONV_ERR: c_int = 19;
pub const AUTHTOK_EXPIRED: c_int = 27;
pub const DISALLOW_NULL_AUTHTOK: c_int = 1;
const PROMPT_ECHO_OFF: c_int = 1;
const PROMPT_ECHO_ON: c_int = 2;
const ERROR_MSG: c_int = 3;
const TEXT_INFO: c_int = 4;

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    code: c_int,
}

#[repr(C)]
struct Conv {
    call: unsafe extern "C" fn(
        c_int,
        *const *const Message,
        *mut *mut Response,
        *mut c_void,
    ) -> c_int,
    data: *mut c_void,
}

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_start_confdir(
        service: *const c_char,
        user: *const c_char,
        conv: *const Conv,
        folder: *const c_char,
        handle: *mut *mut c_void,
    ) -> c_int;
    fn pam_set_item(handle: *mut c_void, item: c_int, value: *const c_void) -> c_int;
    fn pam_get_item(handle: *mut c_void, item: c_int, value: *mut *const c_void) -> c_int;
    fn pam_authenticate(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_acct_mgmt(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_open_session(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_end(handle: *mut c_void, status: c_int) -> c_int;
}

/// The person at the other end of the prompts.
pub trait Conversation {
    /// `None` abandons the conversation.
    fn ask(&mut self, prompt: &str, echo: bool) -> Option<Zeroizing<Vec<u8>>>;
    fn tell(&mut self, text: &str);
}

/// The items of pam_set_item(3) that we use. Each is a string.
#[derive(Clone, Copy)]
pub enum Item {
    User = 2,
    Tty = 3,
    Rhost = 4,
    Ruser = 8,
}

/// A PAM transaction, from `pam_start` until dropping it calls `pam_end`.
pub struct Handle<'c> {
    raw: *mut c_void,
    last_result: c_int,
    conversation: PhantomData<&'c mut ()>,
}

impl<'c> Handle<'c> {
    /// Reads the service's file in `folder`, or with `None` in /etc/pam.d.
    pub fn start<C: Conversation>(
        folder: Option<&CStr>,
        service: &CStr,
        user: &CStr,
        conversation: &'c mut C,
    ) -> Option<Self> {
        let conv = Conv {
            call: converse::<C>,
            data: ptr::from_mut(conversation).cast(),
        };
        let (mut raw, folder) = (ptr::null_mut(), folder.map_or(ptr::null(), CStr::as_ptr));
        // SAFETY: PAM copies the strings and `conv`. The handle borrows `conversation`, which so
        // outlives it.
        let result =
            unsafe { pam_start_confdir(service.as_ptr(), user.as_ptr(), &conv, folder, &mut raw) };
        (result == SUCCESS).then(|| Self {
            raw,
            last_result: result,
            conversation: PhantomData,
        })
    }

    pub fn set(&mut self, item: Item, value: &CStr) -> Option<()> {
        // SAFETY: the handle is live, and for these items PAM copies the C string.
        let result = unsafe { pam_set_item(self.raw, item as c_int, value.as_ptr().cast()) };
        (result == SUCCESS).then_some(())
    }

    pub fn authenticate(&mut self) -> c_int {
        // SAFETY: the handle is live.
        self.last_result = unsafe { pam_authenticate(self.raw, DISALLOW_NULL_AUTHTOK) };
        self.last_result
    }

    pub fn check_account(&mut self, flags: c_int) -> c_int {
        // SAFETY: the handle is live.
        self.last_result = unsafe { pam_acct_mgmt(self.raw, flags) };
        self.last_result
    }

    pub fn open_session(&mut self) -> c_int {
        // SAFETY: the handle is live.
        self.last_result = unsafe { pam_open_session(self.raw, 0) };
        self.last_result
    }

    /// Whether `PAM_USER` is still `user`.
    pub fn is_for(&self, user: &str) -> bool {
        let mut name = ptr::null();
        // SAFETY: the handle is live, and a user item that is not null is a C string that it owns.
        unsafe {
            pam_get_item(self.raw, Item::User as c_int, &mut name) == SUCCESS
                && !name.is_null()
                && CStr::from_ptr(name.cast()).to_bytes() == user.as_bytes()
        }
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { pam_end(self.raw, self.last_result) };
    }
}

/// The callback of pam_conv(3).
unsafe extern "C" fn converse<C: Conversation>(
    count: c_int,
    messages: *const *const Message,
    responses: *mut *mut Response,
    data: *mut c_void,
) -> c_int {
    let Ok(count @ 1..=32) = usize::try_from(count) else {
        return CONV_ERR;
    };
    if messages.is_null() || responses.is_null() {
        return CONV_ERR;
    }
    // SAFETY: `data` is the `&mut C` that `Handle::start` lent to PAM, and Linux-PAM passes an
    // array of `count` pointers.
    let (conversation, messages) = unsafe {
        (
            &mut *data.cast::<C>(),
            std::slice::from_raw_parts(messages, count),
        )
    };
    let answers = catch_unwind(AssertUnwindSafe(|| {
        let answers = messages.iter().map(|message| {
            // SAFETY: each pointer is null or points to a message for the length of this call.
            let message = unsafe { message.as_ref() }.filter(|m| !m.text.is_null())?;
            // SAFETY: a message's text is a C string.
            let text = unsafe { CStr::from_ptr(message.text) }.to_string_lossy();
            answer(conversation, message.style, &text)
        });
        answers.collect::<Option<Vec<_>>>()
    }));
    let Ok(Some(answers)) = answers else {
        return CONV_ERR;
    };
    // SAFETY: PAM frees the array and each answer, so they come from the C allocator. The array
    // has one zeroed slot for each answer, and `strndup` reads no more than the answer's length.
    unsafe {
        let array = libc::calloc(count, size_of::<Response>()).cast::<Response>();
        if array.is_null() {
            return CONV_ERR;
        }
        for (index, answer) in answers.into_iter().enumerate() {
            if let Some(mut answer) = answer {
                (*array.add(index)).text = libc::strndup(answer.as_ptr().cast(), answer.len());
                answer.zeroize();
            }
        }
        *responses = array;
    }
    SUCCESS
}

/// `None` fails the conversation; `Some(None)` is a message that takes no answer.
fn answer(
    conversation: &mut impl Conversation,
    style: c_int,
    text: &str,
) -> Option<Option<Zeroizing<Vec<u8>>>> {
    match style {
        PROMPT_ECHO_OFF | PROMPT_ECHO_ON => {
            let answer = conversation.ask(text, style == PROMPT_ECHO_ON)?;
            // A NUL would cut the answer short.
            (!answer.contains(&0)).then_some(Some(answer))
        }
        ERROR_MSG | TEXT_INFO => {
            conversation.tell(text);
            Some(None)
        }
        _ => None,
    }
}
