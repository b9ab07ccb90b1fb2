//! Results that travel as JSON text, so that they can gain fields without a new signature.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zbus::message::{Body, Builder, Message};

use crate::bus::{Arguments, Error, Parameter};

/// A `T`, as one string of JSON.
#[derive(Debug)]
pub struct Json<T>(String, PhantomData<fn() -> T>);

impl<T> Json<T> {
    pub fn new(value: &T) -> Result<Self, Error>
    where
        T: Serialize,
    {
        let text = serde_json::to_string(value).map_err(|e| Error::fault(e.to_string()))?;
        Ok(Self(text, PhantomData))
    }

    pub fn parse(&self) -> Result<T, Error>
    where
        T: DeserializeOwned,
    {
        serde_json::from_str(&self.0)
            .map_err(|error| Error::fault(format!("cannot read the daemon's answer: {error}")))
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}

impl<T> Arguments for Json<T> {
    const PARAMETERS: &'static [Parameter] = String::PARAMETERS;

    fn encode(&self, message: Builder<'_>) -> zbus::Result<Message> {
        self.0.encode(message)
    }

    fn decode(body: &Body) -> zbus::Result<Self> {
        Ok(Self(String::decode(body)?, PhantomData))
    }
}
