//! The words after `pam_rbac.so` on a PAM line.

use std::ffi::CStr;
use std::time::Duration;

/// How long to wait for the daemon. A login may wait twice: in its own PAM stack, and in that of
/// `systemd --user`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq, Eq)]
pub struct Options {
    pub ask: bool,
    pub required_roles: Vec<String>,
    pub timeout: Duration,
    /// The error for the first option that was not understood. That option may have been meant to
    /// restrict logins, so the account hook then refuses.
    pub mistake: Option<String>,
}

impl Options {
    pub fn parse(args: &[&CStr]) -> Self {
        let mut options = Self {
            ask: false,
            required_roles: Vec::new(),
            timeout: DEFAULT_TIMEOUT,
            mistake: None,
        };
        for arg in args {
            if options.take(arg).is_none() {
                options.mistake.get_or_insert(format!(
                    "pam_rbac does not understand {arg:?}; \
                     its options are ask, require_role=ROLE and timeout=SECONDS (1 to 60)"
                ));
            }
        }
        options
    }

    fn take(&mut self, arg: &CStr) -> Option<()> {
        let arg = arg.to_str().ok()?;
        match arg.split_once('=') {
            None if arg == "ask" => self.ask = true,
            Some(("require_role", role)) if !role.is_empty() => {
                self.required_roles.push(role.to_owned());
            }
            Some(("timeout", seconds)) => {
                let seconds = seconds.parse().ok().filter(|s| (1..=60).contains(s))?;
                self.timeout = Duration::from_secs(seconds);
            }
            _ => return None,
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_option_is_read() {
        let options = Options::parse(&[c"ask", c"require_role=a", c"require_role=b", c"timeout=5"]);
        let expected = Options {
            ask: true,
            required_roles: vec!["a".into(), "b".into()],
            timeout: Duration::from_secs(5),
            mistake: None,
        };
        assert_eq!(options, expected);
    }

    #[test]
    fn a_misspelt_or_empty_option_is_a_mistake() {
        for word in [c"require_rol=a", c"require_role=", c"timeout=0", c"ask=1"] {
            assert!(Options::parse(&[word]).mistake.is_some(), "{word:?}");
        }
    }
}
