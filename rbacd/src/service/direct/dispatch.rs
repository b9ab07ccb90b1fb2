//! From a call on the socket to the bus interface's method for it.

use rbac_common::bus::{Error, NAME, PATH};
use serde::Serialize;
use zbus::message::{Header, Type as MessageType};
use zbus::{DBusError, DynamicType, Message};

use crate::service::interface::Rbac;

fn reply(
    call: &Header<'_>,
    result: Result<impl Serialize + DynamicType, Error>,
) -> zbus::Result<Message> {
    match result {
        Ok(value) => Message::method_return(call).build(&value),
        Err(error) => error.create_reply(call),
    }
}

/// `None` unless it is a well-formed call of a method that we serve here.
pub async fn dispatch(rbac: &Rbac, call: &Message) -> Option<zbus::Result<Message>> {
    let (header, body) = (call.header(), call.body());
    let is_ours = header.path()? == PATH && header.interface()? == NAME;
    if call.message_type() != MessageType::MethodCall || !is_ours || body.validate().is_err() {
        return None;
    }
    macro_rules! serve {
        ($method:ident($($argument:ident),+)) => {{
            #[allow(unused_parens, reason = "a single argument is no tuple")]
            let ($($argument),+) = body.deserialize().ok()?;
            reply(&header, rbac.$method(call.header(), $($argument),+).await)
        }};
    }
    Some(match header.member()?.as_str() {
        "Check" => serve!(check(permission)),
        "CheckProcess" => serve!(check_process(pid, user, permission)),
        "Run" => serve!(run(argv, run_as, directory, environment)),
        "OpenSession" => serve!(open_session(user, service, terminal, remote, choose, roles)),
        "ConfirmSession" => serve!(confirm_session(session)),
        "CloseSession" => serve!(close_session(session)),
        "LoginRoles" => serve!(login_roles(user)),
        "Admit" => serve!(admit(user, service, roles)),
        _ => return None,
    })
}
