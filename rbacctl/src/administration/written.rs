//! A permission as it was typed, to catch a program's path that lacks `command:`.

use std::path::Path;
use std::str::FromStr;

use rbac_common::bus::{Error, Kind};
use rbac_common::permission::Permission;
use rbac_common::spelling::{Invalid, shell_word};

use crate::output;

#[derive(Clone)]
pub struct WrittenPermission {
    text: String,
    pub permission: Permission,
}

impl FromStr for WrittenPermission {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(Self {
            text: text.to_owned(),
            permission: text.parse()?,
        })
    }
}

impl WrittenPermission {
    /// A bare name is an action, and an action's name may start with a slash. So this refuses only
    /// the path of a file that exists, and warns of any other.
    pub fn to_grant(&self) -> Result<Permission, Error> {
        let text = &self.text;
        if text.starts_with('/') {
            let (command, action) = (format!("command:{text}"), format!("action:{text}"));
            let message = format!(
                "{text} names an action, not a program; to allow the program write {}, or for an \
                 action of that name {}",
                shell_word(&command),
                shell_word(&action)
            );
            if Path::new(text.split(' ').next().unwrap_or(text)).is_file() {
                return Err(Error::new(Kind::Usage, message));
            }
            output::notice(&message);
        }
        Ok(self.permission.clone())
    }
}
