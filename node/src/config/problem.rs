//! What is wrong with a setting, and what to do about it.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    /// Keys and list positions from the top of the file, as in `peer.0.prefixes.1`.
    pub setting: String,
    /// Counted from 1. `None` when the setting came from no file.
    pub line: Option<usize>,
    pub cause: String,
    pub remedy: String,
    /// A warning is reported and refuses nothing.
    pub warning: bool,
}

impl Problem {
    pub fn new(setting: impl fmt::Display, cause: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self {
            setting: redact(&setting.to_string()),
            line: None,
            cause: redact(&cause.to_string()),
            remedy: redact(&remedy.to_string()),
            warning: false,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.cause, self.remedy)
    }
}

impl std::error::Error for Problem {}

/// Gathers every problem, so that one run of `tango check` names them all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Problems(pub Vec<Problem>);

impl Problems {
    pub fn error(&mut self, setting: impl fmt::Display, cause: impl fmt::Display, remedy: impl fmt::Display) {
        self.0.push(Problem::new(setting, cause, remedy));
    }

    pub fn warn(&mut self, setting: impl fmt::Display, cause: impl fmt::Display, remedy: impl fmt::Display) {
        self.0.push(Problem { warning: true, ..Problem::new(setting, cause, remedy) });
    }

    pub fn errors(&self) -> impl Iterator<Item = &Problem> {
        self.0.iter().filter(|problem| !problem.warning)
    }

    pub fn has_errors(&self) -> bool {
        self.errors().next().is_some()
    }
}

/// Hides whatever is shaped like a key, since a secret pasted into the wrong setting would be quoted, and
/// escapes control characters, which would reach a terminal.
fn redact(message: &str) -> String {
    let in_key = |c: char| c.is_ascii_alphanumeric() || "+/=".contains(c);
    let mut shown = String::new();
    for piece in message.split_inclusive(|c| !in_key(c)) {
        let (run, end) = piece.split_at(piece.find(|c| !in_key(c)).unwrap_or(piece.len()));
        let whole_key = run.len() >= 44 && run.ends_with('=');
        // A long file name is such a run too, but has few capitals.
        let most_of_one = run.len() >= 32 && run.matches(char::is_uppercase).count() >= 8;
        shown.push_str(if whole_key || most_of_one { "[a key, not shown]" } else { run });
        shown.push_str(&if end.contains(char::is_control) {
            end.escape_default().to_string()
        } else {
            end.into()
        });
    }
    shown
}
