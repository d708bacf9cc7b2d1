//! Printing that survives a closed pipe, so that `tango-lab up | head -1` still leaves a lab.

use std::fmt::Display;
use std::io::Write;

pub fn say(line: impl Display) {
    // Nobody is reading, which is no reason to stop.
    let _ = writeln!(std::io::stdout(), "{line}");
}
