//! Where a password comes from: the terminal, standard input (`-S`) or a helper program (`-A`).

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};

use rbac_common::bus::{Error, Kind};
use zeroize::Zeroizing;

use crate::flags::Flags;
use crate::messages::warn;

/// `PAM_MAX_RESP_SIZE`, with room to spare.
const LONGEST_ANSWER: usize = 1023;

type Answer = Zeroizing<Vec<u8>>;

pub enum Source {
    Terminal(File),
    /// A copy of the descriptor. Rust's own `Stdin` would buffer input that is meant for the command.
    Stdin(File),
    Askpass(OsString),
}

impl Source {
    /// `None`, after saying so, if there is nowhere to ask.
    pub fn choose(flags: &Flags) -> Result<Option<Self>, Error> {
        let askpass = env::var_os("SUDO_ASKPASS")
            .filter(|path| !path.is_empty())
            .map(Self::Askpass);
        if flags.askpass {
            let message = "no askpass program specified, try setting SUDO_ASKPASS";
            return askpass
                .map(Some)
                .ok_or_else(|| Error::new(Kind::Usage, message));
        }
        if flags.stdin {
            let stdin = io::stdin().as_fd().try_clone_to_owned();
            let stdin =
                stdin.map_err(|error| Error::fault(format!("unable to read password: {error}")))?;
            return Ok(Some(Self::Stdin(stdin.into())));
        }
        let terminal = File::options().read(true).write(true).open("/dev/tty");
        let source = (terminal.ok().map(Self::Terminal))
            .or(askpass.filter(|_| env::var_os("DISPLAY").is_some()));
        if source.is_none() {
            warn(
                "a terminal is required to read the password; either use the -S option to read \
                 from standard input or configure an askpass helper",
            );
        }
        Ok(source)
    }

    /// `None`, after saying so, if no answer came.
    pub fn read(&self, prompt: &str, echo: bool) -> Option<Answer> {
        let answer = match self {
            Self::Terminal(terminal) => rbac_job::ask(terminal, terminal, prompt, echo),
            Self::Stdin(stdin) if stdin.is_terminal() => {
                rbac_job::ask(stdin, io::stderr(), prompt, echo)
            }
            Self::Stdin(stdin) => from_pipe(stdin, prompt),
            Self::Askpass(program) => from_program(program, prompt),
        };
        match &answer {
            Ok(Some(_)) => {}
            Ok(None) => warn("no password was provided"),
            Err(error) => warn(&format!("unable to read password: {error}")),
        }
        answer.ok().flatten()
    }
}

fn from_pipe(stdin: &File, prompt: &str) -> io::Result<Option<Answer>> {
    // A script may have closed stderr, and still give the password.
    let _ = io::stderr().write_all(prompt.as_bytes());
    let answer = read_line(stdin)?;
    if answer.is_none() {
        let _ = writeln!(io::stderr());
    }
    Ok(answer)
}

fn from_program(program: &OsString, prompt: &str) -> io::Result<Option<Answer>> {
    let child = Command::new(program)
        .arg(prompt)
        .stdout(Stdio::piped())
        .spawn();
    let mut child =
        child.map_err(|error| io::Error::other(format!("{}: {error}", program.display())))?;
    let answer = child.stdout.take().map_or(Ok(None), read_line);
    child.wait()?;
    answer
}

/// Reads a byte at a time, so that whatever follows the line is left for the command.
fn read_line(mut input: impl Read) -> io::Result<Option<Answer>> {
    let (mut line, mut byte) = (Zeroizing::new(Vec::with_capacity(LONGEST_ANSWER)), [0]);
    while line.len() < LONGEST_ANSWER {
        match input.read_exact(&mut byte) {
            Ok(()) if matches!(byte, [b'\n' | b'\r']) => break,
            Ok(()) => line.extend(byte),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            Err(_) => return Ok(Some(line).filter(|line| !line.is_empty())),
        }
    }
    Ok(Some(line))
}
