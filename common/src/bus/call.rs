//! What defines one of the daemon's methods. The methods themselves are in [`crate::calls`].

use zbus::message::{Body, Builder, Message};
use zbus::wire::{OwnedFd, Signature, Type};

/// The name and D-Bus type of an argument or a result. A lone result has an empty name.
pub type Parameter = (&'static str, &'static Signature);

/// Values that travel as the body of a D-Bus message.
pub trait Arguments: Sized {
    /// For introspection.
    const PARAMETERS: &'static [Parameter];

    fn encode(&self, message: Builder<'_>) -> zbus::Result<Message>;

    fn decode(body: &Body) -> zbus::Result<Self>;
}

/// The arguments of one method. The client sends this type, and the daemon receives it.
pub trait Call: Arguments {
    const METHOD: &'static str;
    /// Whether the daemon also serves it on [its own socket](super::direct).
    const ON_SOCKET: bool;
    /// For introspection.
    const DESCRIPTION: &'static str;

    type Reply: Arguments;
}

impl Arguments for () {
    const PARAMETERS: &'static [Parameter] = &[];

    fn encode(&self, message: Builder<'_>) -> zbus::Result<Message> {
        message.build(self)
    }

    fn decode(body: &Body) -> zbus::Result<Self> {
        body.deserialize()
    }
}

macro_rules! lone_results {
    ($($type:ty),*) => {$(
        impl Arguments for $type {
            const PARAMETERS: &'static [Parameter] = &[("", <$type>::SIGNATURE)];

            fn encode(&self, message: Builder<'_>) -> zbus::Result<Message> {
                message.build(self)
            }

            fn decode(body: &Body) -> zbus::Result<Self> {
                body.deserialize()
            }
        }
    )*};
}
lone_results!(String, Vec<u32>, OwnedFd);

/// Defines structs whose fields, in order, are the body of a message.
macro_rules! arguments {
    ($(
        $(#[doc = $doc:literal])*
        $name:ident { $($(#[doc = $field_doc:literal])* $field:ident: $type:ty),* $(,)? }
    )*) => {$(
        $(#[doc = $doc])*
        #[derive(Debug)]
        pub struct $name {
            $($(#[doc = $field_doc])* pub $field: $type),*
        }

        impl $crate::bus::Arguments for $name {
            const PARAMETERS: &'static [$crate::bus::Parameter] =
                &[$((stringify!($field), <$type as zbus::wire::Type>::SIGNATURE)),*];

            fn encode(&self, message: zbus::message::Builder<'_>) -> zbus::Result<zbus::Message> {
                message.build(&($(&self.$field,)*))
            }

            fn decode(body: &zbus::message::Body) -> zbus::Result<Self> {
                let ($($field,)*): ($($type,)*) = body.deserialize()?;
                Ok(Self { $($field),* })
            }
        }
    )*};
}

/// Defines methods: for each, a struct of its arguments that implements [`Call`].
macro_rules! methods {
    ($(
        $(#[doc = $doc:literal])*
        $name:ident $fields:tt -> $reply:ty, on_socket = $on_socket:literal;
    )*) => {$(
        $crate::bus::arguments! { $(#[doc = $doc])* $name $fields }

        impl $crate::bus::Call for $name {
            const METHOD: &'static str = stringify!($name);
            const ON_SOCKET: bool = $on_socket;
            const DESCRIPTION: &'static str = concat!($($doc),*);

            type Reply = $reply;
        }
    )*};
}

pub(crate) use {arguments, methods};
