//! Asking for a password on a terminal.

use std::fs::File;
use std::io::{self, Read, Write};

use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use zeroize::Zeroizing;

/// The longest line that a terminal in canonical mode accepts.
const LINE: usize = 4096;

/// Writes `prompt` to `output`, and reads the answer from `terminal`.
///
/// It reads one line, or gives `None` on Ctrl-C or Ctrl-D. Ctrl-C is made an end-of-line character
/// (`VEOL`) in place of a signal, so that we live to turn echo back on.
pub fn ask(
    mut terminal: &File,
    mut output: impl Write,
    prompt: &str,
    echo: bool,
) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
    let saved = tcgetattr(terminal)?;
    let mut modes = saved.clone();
    modes.local_modes.set(LocalModes::ECHO, echo);
    modes.local_modes.insert(LocalModes::ICANON);
    modes
        .local_modes
        .remove(LocalModes::ISIG | LocalModes::ECHONL);
    modes.special_codes[SpecialCodeIndex::VEOL] = saved.special_codes[SpecialCodeIndex::VINTR];
    tcsetattr(terminal, OptionalActions::Flush, &modes)?;
    let mut line = Zeroizing::new(vec![0; LINE]);
    let length = output
        .write_all(prompt.as_bytes())
        .and_then(|()| terminal.read(&mut line));
    tcsetattr(terminal, OptionalActions::Drain, &saved)?;
    line.truncate(length?);
    let entered = line.pop() == Some(b'\n');
    if !(echo && entered) {
        writeln!(output)?;
    }
    Ok(entered.then_some(line))
}
