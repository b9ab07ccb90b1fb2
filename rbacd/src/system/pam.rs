//! The application side of libpam, as far as re-authentication needs it.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use zeroize::{Zeroize, Zeroizing};

const SUCCESS: c_int = 0;
const CONV_ERR: c_int = 19;
const DISALLOW_NULL_AUTHTOK: c_int = 1;
const ITEM_USER: c_int = 2;
const ITEM_RUSER: c_int = 8;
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
    fn pam_start(
        service: *const c_char,
        user: *const c_char,
        conv: *const Conv,
        handle: *mut *mut c_void,
    ) -> c_int;
    fn pam_set_item(handle: *mut c_void, item: c_int, value: *const c_void) -> c_int;
    fn pam_get_item(handle: *mut c_void, item: c_int, value: *mut *const c_void) -> c_int;
    fn pam_authenticate(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_acct_mgmt(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_end(handle: *mut c_void, status: c_int) -> c_int;
}

/// The person at the other end of the prompts.
pub trait Conversation {
    /// `None` abandons the conversation.
    fn ask(&mut self, prompt: &str, echo: bool) -> Option<Zeroizing<Vec<u8>>>;
    fn tell(&mut self, text: &str);
}

/// Whether `service`'s auth and account stacks both accept `user`, and nobody in their place.
pub fn authenticate<C: Conversation>(service: &CStr, user: &CString, conversation: &mut C) -> bool {
    let conv = Conv {
        call: converse::<C>,
        data: ptr::from_mut(conversation).cast(),
    };
    let mut handle = ptr::null_mut();
    let mut accepted_user = ptr::null();
    // SAFETY: the strings and `conv` outlive the handle, which is used only between a successful
    // `pam_start` and `pam_end`. A user item that is not null is a C string owned by the handle.
    unsafe {
        if pam_start(service.as_ptr(), user.as_ptr(), &conv, &mut handle) != SUCCESS {
            return false;
        }
        let accepted = pam_set_item(handle, ITEM_RUSER, user.as_ptr().cast()) == SUCCESS
            && pam_authenticate(handle, DISALLOW_NULL_AUTHTOK) == SUCCESS
            && pam_acct_mgmt(handle, DISALLOW_NULL_AUTHTOK) == SUCCESS
            && pam_get_item(handle, ITEM_USER, &mut accepted_user) == SUCCESS
            && !accepted_user.is_null()
            && CStr::from_ptr(accepted_user.cast()) == user.as_c_str();
        pam_end(handle, if accepted { SUCCESS } else { CONV_ERR });
        accepted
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
    // SAFETY: `data` is the `&mut C` that `authenticate` lent to PAM, and Linux-PAM passes an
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
