//! Calling rbacd.

use std::fs::File;
use std::io::BufReader;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rbac_common::bus::{Client, Error};
use rbac_common::policy::Sources;
use serde::Serialize;
use serde::de::DeserializeOwned;
use zbus::wire::{DynamicType, Type};

use crate::failure::cannot;

/// For what the daemon knows already.
pub const QUICK: Duration = Duration::from_secs(5);
/// For what may wait on a slow directory, or on processes that resist ending.
pub const SLOW: Duration = Duration::from_secs(120);

pub fn call<R: DeserializeOwned + Type>(
    patience: Duration,
    method: &str,
    arguments: &(impl Serialize + DynamicType),
) -> Result<R, Error> {
    Client::new(patience).call(method, arguments)
}

/// Calls a method that answers in JSON.
pub fn report<R: DeserializeOwned>(
    patience: Duration,
    method: &str,
    arguments: &(impl Serialize + DynamicType),
) -> Result<R, Error> {
    let json: String = call(patience, method, arguments)?;
    serde_json::from_str(&json).map_err(cannot("read the daemon's answer"))
}

/// Like [`report`], for an answer that may be too large for the bus and so comes as a file.
pub fn large_report<R: DeserializeOwned>(
    patience: Duration,
    method: &str,
    arguments: &(impl Serialize + DynamicType),
) -> Result<R, Error> {
    let file: zbus::wire::OwnedFd = call(patience, method, arguments)?;
    let reader = BufReader::new(File::from(OwnedFd::from(file)));
    serde_json::from_reader(reader).map_err(cannot("read the daemon's answer"))
}

/// The files that the daemon decides by. Only root and reviewers get them.
pub fn policy_in_force(patience: Duration) -> Result<Sources, Error> {
    large_report(patience, "ReviewPolicy", &())
}
