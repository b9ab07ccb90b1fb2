//! The standard D-Bus interfaces that tools such as busctl use: Introspectable, Peer and Properties.

use std::collections::HashMap;

use rbac_common::bus::{NAME, PATH, Parameter};
use rbac_common::calls::signals::Signal;
use zbus::fdo::Error;
use zbus::{DBusError, Message, Variant};

use super::dispatch::METHODS;

const STANDARD: &str = r#"<interface name="org.freedesktop.DBus.Introspectable">
<method name="Introspect"><arg type="s" direction="out"/></method>
</interface>
<interface name="org.freedesktop.DBus.Peer">
<method name="Ping"/>
<method name="GetMachineId"><arg type="s" direction="out"/></method>
</interface>
"#;

/// `None` if the call is not to one of these interfaces.
pub fn reply(call: &Message) -> Option<zbus::Result<Message>> {
    let header = call.header();
    let interface = header.interface()?.strip_prefix("org.freedesktop.DBus.")?;
    let reply = Message::method_return(&header);
    Some(match (interface, header.member()?.as_str()) {
        ("Introspectable", "Introspect") => reply.build(&introspect(header.path()?)),
        ("Peer", "Ping") => reply.build(&()),
        ("Peer", "GetMachineId") => {
            reply.build(&std::fs::read_to_string("/etc/machine-id").ok()?.trim())
        }
        ("Properties", "GetAll") => reply.build(&HashMap::<&str, Variant<'_>>::new()),
        ("Properties", _) => {
            Error::UnknownProperty("rbacd has no properties".into()).create_reply(&header)
        }
        _ => return None,
    })
}

/// Our one object has the interface. Each path above it has the next one as its child.
fn introspect(path: &str) -> String {
    let below = PATH.strip_prefix(path.trim_end_matches('/'));
    let contents = match below.map(|rest| rest.strip_prefix('/')) {
        _ if path == PATH => interface(),
        Some(Some(rest)) => format!(
            "<node name=\"{}\"/>\n",
            rest.split('/').next().unwrap_or(rest)
        ),
        _ => String::new(),
    };
    format!("<node>\n{STANDARD}{contents}</node>\n")
}

fn interface() -> String {
    let arguments = |parameters: &[Parameter], direction: &str| {
        let argument = |(name, signature): &Parameter| {
            let name = if name.is_empty() {
                String::new()
            } else {
                format!(" name=\"{name}\"")
            };
            format!("<arg{name} type=\"{signature}\"{direction}/>\n")
        };
        parameters.iter().map(argument).collect::<String>()
    };
    let mut xml = format!("<interface name=\"{NAME}\">\n");
    for (name, description, inputs, outputs) in METHODS {
        let inputs = arguments(inputs, " direction=\"in\"");
        let outputs = arguments(outputs, " direction=\"out\"");
        xml += &format!(
            "<!--{description} -->\n<method name=\"{name}\">\n{inputs}{outputs}</method>\n"
        );
    }
    for (name, description, values) in Signal::ALL {
        let values = arguments(values, "");
        xml += &format!("<!--{description} -->\n<signal name=\"{name}\">\n{values}</signal>\n");
    }
    xml + "</interface>\n"
}
