//! An account, as NSS describes it.

use std::path::PathBuf;

/// The fields of a `passwd` entry that we use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub name: String,
    pub home: PathBuf,
    pub shell: PathBuf,
}

/// An account with the groups that the directory gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub account: Account,
    pub gids: Vec<u32>,
}
