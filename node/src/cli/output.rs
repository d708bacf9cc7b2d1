//! Standard output, as text for people or as one JSON object a line.

use std::fmt::Display;
use std::io::{self, Write};

use comfy_table::{Table, presets};
use serde::Serialize;

use super::failure::Outcome;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) json: bool,
}

impl Output {
    pub(super) fn show(self, value: &impl Serialize, text: impl Display) -> Outcome {
        self.write(&mut io::stdout().lock(), value, text)
    }

    pub(super) fn write(self, to: &mut impl Write, value: &impl Serialize, text: impl Display) -> Outcome {
        if self.json {
            serde_json::to_writer(&mut *to, value).map_err(io::Error::from)?;
            Ok(writeln!(to)?)
        } else {
            Ok(writeln!(to, "{text}")?)
        }
    }

    /// Text that JSON output has no need of.
    pub(super) fn say(self, text: impl Display) -> Outcome {
        if self.json { Ok(()) } else { Ok(writeln!(io::stdout(), "{text}")?) }
    }
}

/// Writes to standard error. Unlike `eprintln!`, it doesn't panic if that is closed.
pub(super) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub(super) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    Table::new().load_style(presets::NOTHING).set_header(header).add_rows(rows).trim_fmt()
}

/// The items with commas between, or a dash for none.
pub(super) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".into() } else { items.join(", ") }
}
