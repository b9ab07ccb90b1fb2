//! The three inputs of an import.

use super::directory::Directory;
use super::sudoers::Sudoers;

/// A host's name, its users and groups, and its sudo rules.
pub struct Host {
    pub name: String,
    pub directory: Directory,
    pub sudoers: Sudoers,
}
