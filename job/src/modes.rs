//! Questions about terminal modes, as termios(3) describes them.

use rustix::termios::{LocalModes, OutputModes, SpecialCodeIndex as Code, Termios};

/// The keys that a terminal in canonical mode acts on, instead of passing them to the reader.
const SPECIAL_KEYS: [Code; 11] = [
    Code::VINTR,
    Code::VQUIT,
    Code::VSUSP,
    Code::VERASE,
    Code::VWERASE,
    Code::VKILL,
    Code::VEOF,
    Code::VLNEXT,
    Code::VREPRINT,
    Code::VSTART,
    Code::VSTOP,
];

/// Leaves out the control modes, such as the speed, which a pty does not share with a serial line.
pub fn are_equal(a: &Termios, b: &Termios) -> bool {
    let other_codes = [Code::VEOL, Code::VEOL2, Code::VMIN, Code::VTIME];
    let mut codes = SPECIAL_KEYS.into_iter().chain(other_codes);
    (a.input_modes, a.output_modes, a.local_modes) == (b.input_modes, b.output_modes, b.local_modes)
        && codes.all(|code| a.special_codes[code] == b.special_codes[code])
}

/// Whether input is edited and read a line at a time.
pub fn is_canonical(modes: &Termios) -> bool {
    modes.local_modes.contains(LocalModes::ICANON)
}

pub fn echoes(modes: &Termios) -> bool {
    modes.local_modes.contains(LocalModes::ECHO)
}

/// Whether output has a carriage return put before each newline.
pub fn adds_carriage_returns(modes: &Termios) -> bool {
    let flags = OutputModes::OPOST | OutputModes::ONLCR;
    modes.output_modes.contains(flags)
}

/// Whether `byte` ends a line of input. A carriage return does, because Enter is stored as one if
/// it is pressed while the shell's line editor has turned `ICRNL` off.
pub fn ends_line(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

/// Text that another terminal has already edited, prepared for writing to a pty's master.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Keystrokes {
    /// The keys that make the pty's reader get exactly that text.
    pub keys: Vec<u8>,
    /// What the pty will echo for them.
    pub echo: Vec<u8>,
}

impl Keystrokes {
    pub fn for_text(text: &[u8], modes: &Termios) -> Self {
        let has = |flag| modes.local_modes.contains(flag);
        let can_quote = is_canonical(modes) && has(LocalModes::IEXTEN);
        let newline: &[u8] = if adds_carriage_returns(modes) {
            b"\r\n"
        } else {
            b"\n"
        };
        let (mut keys, mut echo) = (Vec::new(), Vec::new());
        for &byte in text {
            // A code of 0 means that the key is disabled.
            let is_special = |code: &Code| byte != 0 && modes.special_codes[*code] == byte;
            if can_quote && SPECIAL_KEYS.iter().any(is_special) {
                keys.push(modes.special_codes[Code::VLNEXT]);
                if has(LocalModes::ECHO | LocalModes::ECHOCTL) {
                    echo.extend(b"^\x08");
                }
            }
            keys.push(byte);
            if is_canonical(modes) && ends_line(byte) {
                if echoes(modes) || has(LocalModes::ECHONL) {
                    echo.extend(newline);
                }
            } else if echoes(modes) {
                match byte {
                    b'\t' => echo.push(byte),
                    _ if byte.is_ascii_control() && has(LocalModes::ECHOCTL) => {
                        echo.extend([b'^', byte ^ 0x40]);
                    }
                    b'\n' => echo.extend(newline),
                    _ => echo.push(byte),
                }
            }
        }
        // Ctrl-D submits a line that has no newline. With no text, the reader sees end of file.
        if is_canonical(modes) && !text.last().copied().is_some_and(ends_line) {
            keys.push(modes.special_codes[Code::VEOF]);
        }
        Self { keys, echo }
    }
}
