//! Calling rbacd.

use std::fs::File;
use std::io::BufReader;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rbac_common::bus::{Call, Client, Error};
use rbac_common::calls::{Json, ReviewPolicy, Status};
use rbac_common::policy::Sources;
use serde::de::DeserializeOwned;

use crate::failure::cannot;

/// The timeout for a call that the daemon answers from its own state.
pub const QUICK: Duration = Duration::from_secs(5);
/// The timeout for a call that may wait on a slow directory, or for processes to end.
pub const SLOW: Duration = Duration::from_secs(120);

pub fn call<C: Call>(timeout: Duration, call: &C) -> Result<C::Reply, Error> {
    Client::new(timeout).send(call)
}

/// Calls a method that answers in JSON, and parses the answer.
pub fn report<R: DeserializeOwned>(
    timeout: Duration,
    method: &impl Call<Reply = Json<R>>,
) -> Result<R, Error> {
    call(timeout, method)?.parse()
}

pub fn is_down() -> bool {
    call(QUICK, &Status {}).is_err()
}

/// The files that the daemon decides by. Only root and reviewers get them.
pub fn policy_in_force(timeout: Duration) -> Result<Sources, Error> {
    let file = File::from(OwnedFd::from(call(timeout, &ReviewPolicy {})?));
    serde_json::from_reader(BufReader::new(file)).map_err(cannot("read the daemon's answer"))
}
