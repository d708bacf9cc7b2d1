//! Reading a text file as editors save it.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

use super::Problem;

pub const MOST_BYTES: u64 = 1 << 20;
const DENIED: &str =
    "run the command as root or as the file's owner. For the systemd service, keep the file in /etc/tango";

/// The file as UTF-8, with no byte-order mark and with every line ended by a line feed alone.
pub fn read(file: &Path) -> Result<Zeroizing<String>, Problem> {
    let name = file.display();
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    File::open(file).and_then(|opened| opened.take(MOST_BYTES + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => DENIED,
                _ => "check the file's name",
            };
            Problem::new("", format!("can't read {name}: {error}"), remedy)
        },
    )?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(Problem::new(
            "",
            format!("{name} is over the limit of 1 MiB"),
            "check that it is the right file",
        ));
    }
    decode(&bytes).map_err(|(line, encoding)| Problem {
        line: Some(line),
        ..Problem::new("", format!("line {line} of {name} is not {encoding} text"), "save the file as UTF-8")
    })
}

/// Reads the file that `setting` names. `remedy` is for every failure but a lack of permission.
pub(super) fn read_named(setting: &str, file: &Path, remedy: &str) -> Result<Zeroizing<String>, Problem> {
    read(file).map_err(|error| {
        Problem::new(setting, error.cause, if error.remedy == DENIED { DENIED } else { remedy })
    })
}

/// An error is the line of the first bad byte, and the encoding tried.
fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, (usize, &'static str)> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err((1, "UTF-8 or UTF-16"));
    }
    // Every file that Tango reads starts with an ASCII character, which gives UTF-16 away with no mark.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = Zeroizing::new(text.into_owned());
    let text = Zeroizing::new(text.replace("\r\n", "\n"));
    let text = Zeroizing::new(text.trim_start_matches('\u{feff}').replace('\r', "\n"));
    match text.split_once(char::REPLACEMENT_CHARACTER) {
        Some((before, _)) if malformed => Err((before.matches('\n').count() + 1, encoding.name())),
        _ => Ok(text),
    }
}
