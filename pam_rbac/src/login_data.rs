//! Keeps a [`Login`] in PAM's module data, so that each hook finds what the one before it did.

use crate::login::Login;
use crate::system::Transaction;

impl Transaction<'_> {
    /// The login that an earlier hook of this transaction opened.
    pub fn recall(&self) -> Option<Login> {
        self.data::<Option<Login>>().flatten()
    }

    pub fn remember(&mut self, login: Option<Login>) {
        self.set_data(Box::new(login));
    }
}
