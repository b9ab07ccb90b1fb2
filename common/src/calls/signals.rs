//! The daemon's signals. Each is a hint to ask again, and can be lost.

use zbus::Message;

use crate::bus::{Arguments, NAME, PATH, Parameter, arguments};

macro_rules! signals {
    ($($(#[doc = $doc:literal])* $name:ident $fields:tt)*) => {
        arguments! { $($(#[doc = $doc])* $name $fields)* }

        /// Any one of the signals.
        #[derive(Debug)]
        #[non_exhaustive]
        pub enum Signal {
            $($name($name)),*
        }

        $(impl From<$name> for Signal {
            fn from(signal: $name) -> Self {
                Self::$name(signal)
            }
        })*

        impl Signal {
            /// The name, description and arguments of each, for introspection.
            pub const ALL: &[(&str, &str, &[Parameter])] =
                &[$((stringify!($name), concat!($($doc),*), $name::PARAMETERS)),*];

            pub fn to_message(&self) -> zbus::Result<Message> {
                match self {
                    $(Self::$name(signal) => {
                        signal.encode(Message::signal(PATH, NAME, stringify!($name)))
                    })*
                }
            }
        }
    };
}

signals! {
    /// A session has begun or ended, or its roles may have changed.
    SessionChanged { session: u64 }

    /// Another policy is in force.
    PolicyChanged {}

    /// An activation waits for approval. The bus shows this to root, and to whom root allows.
    ApprovalRequested { request: u64, user: String, role: String, reason: String }

    /// A request was approved, denied or withdrawn, or has expired.
    ApprovalSettled { request: u64, outcome: String }
}
