//! Logins through the host's own sshd, with the real ssh client, over the host's loopback.

use std::time::Duration;

use crate::text::find;
use crate::{Host, Output, Process, Terminal, eventually, quote};

/// How a user proves who they are to sshd.
#[derive(Clone, Copy, Debug)]
pub enum Auth {
    Key,
    Password,
    KeyboardInteractive,
}

impl Auth {
    pub const ALL: [Self; 3] = [Self::Key, Self::Password, Self::KeyboardInteractive];

    /// The start of an ssh command that tries only this method.
    pub fn ssh(self, user: &str) -> String {
        let method = match self {
            Self::Key => "publickey",
            Self::Password => "password",
            Self::KeyboardInteractive => "keyboard-interactive",
        };
        format!(
            "ssh -o PreferredAuthentications={method} -l {} localhost",
            quote(user)
        )
    }
}

/// The password of an example user, or of root.
pub fn password(user: &str) -> String {
    format!("{user}-password")
}

impl Host {
    /// `ssh USER@host COMMAND`: a new login with a key and no terminal.
    #[track_caller]
    pub fn ssh(&self, user: &str, command: &str) -> Output {
        self.ssh_spawn(user, command).finish()
    }

    /// [`Host::ssh`] with these bytes as input.
    #[track_caller]
    pub fn ssh_with_input(&self, user: &str, command: &str, input: impl AsRef<[u8]>) -> Output {
        self.sh_with_input(&remote(Auth::Key, user, command), input)
    }

    /// [`Host::ssh`] that returns at once.
    pub fn ssh_spawn(&self, user: &str, command: &str) -> Process {
        self.spawn(&remote(Auth::Key, user, command))
    }

    /// [`Host::ssh`] by this method, answering with the user's [`password`].
    #[track_caller]
    pub fn ssh_by(&self, auth: Auth, user: &str, command: &str) -> Output {
        self.sh(&format!(
            "export SSH_ASKPASS=/usr/local/libexec/askpass SSH_ASKPASS_REQUIRE=force ANSWER={}; {}",
            quote(&password(user)),
            remote(auth, user, command),
        ))
    }

    /// A login with a key and no terminal that stays open for several commands.
    #[track_caller]
    pub fn login(&self, user: &str) -> Login<'_> {
        let mut login = Login {
            host: self,
            shell: self.ssh_spawn(user, "exec bash"),
            leader: 0,
        };
        // The leader is the shell's grandparent, unless that is the listener: on Debian 12,
        // sshd forks no second process for root.
        let leader = "if grep -qxF $(cat /proc/$$/sessionid) /proc/$(($(ps -o ppid= -p $PPID)))/sessionid; \
                      then ps -o ppid= -p $PPID; else echo $PPID; fi";
        login.leader = login.run(leader).number();
        login
    }

    /// An interactive login with a key, at its first prompt.
    #[track_caller]
    pub fn terminal(&self, user: &str) -> Terminal {
        self.terminal_by(Auth::Key, user)
    }

    /// [`Host::terminal`] by this method, typing the user's [`password`] when asked.
    #[track_caller]
    pub fn terminal_by(&self, auth: Auth, user: &str) -> Terminal {
        let mut terminal = self.terminal_running(&format!("exec {}", auth.ssh(user)));
        if !matches!(auth, Auth::Key) {
            terminal.answer("assword:", &password(user));
        }
        terminal.prompt();
        terminal
    }
}

fn remote(auth: Auth, user: &str, command: &str) -> String {
    format!("exec {} -- {}", auth.ssh(user), quote(command))
}

/// One bash in one ssh session. Its directory, variables and background jobs last from command to command.
pub struct Login<'h> {
    host: &'h Host,
    shell: Process,
    leader: u64,
}

impl Login<'_> {
    /// Runs a command with empty input.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> Output {
        const END: &[u8] = b"\0end of command\0";
        self.shell.send(format!(
            "eval {} </dev/null; printf '\\0end of command\\0%3d' $?; printf '\\0end of command\\0' >&2\n",
            quote(command)
        ));
        self.shell
            .until(&format!("`{command}` to finish"), |shell| {
                let (stdout, stderr) = (&mut shell.stdout.seen, &mut shell.stderr.seen);
                let stderr_end = find(stderr, END)?;
                let stdout_end = find(stdout, END)?;
                let digits = stdout_end + END.len()..stdout_end + END.len() + 3;
                let status = str::from_utf8(stdout.get(digits.clone())?)
                    .ok()?
                    .trim()
                    .parse()
                    .ok()?;
                let output = Output::new(
                    command,
                    status,
                    stdout[..stdout_end].to_vec(),
                    &stderr[..stderr_end],
                );
                stdout.drain(..digits.end);
                stderr.drain(..stderr_end + END.len());
                Some(output)
            })
    }

    /// Starts a command as a background job with no input or output, and returns its pid.
    #[track_caller]
    pub fn background(&mut self, command: &str) -> u64 {
        self.run(&format!(
            "(eval {}) &>/dev/null & echo $!",
            quote(&format!("exec {command}"))
        ))
        .number()
    }

    /// The pid of the sshd process that opened the PAM session and will close it.
    pub fn leader(&self) -> u64 {
        self.leader
    }

    /// Gives each later command this long.
    pub fn set_patience(&mut self, limit: Duration) {
        self.shell.patience = limit;
    }

    /// Logs out, and waits until sshd has closed the session.
    #[track_caller]
    pub fn logout(self) {
        let _ = self.shell.finish();
        eventually("sshd has closed the session", || {
            !self.host.is_alive(self.leader)
        });
    }
}
