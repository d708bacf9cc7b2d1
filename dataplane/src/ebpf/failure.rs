//! Turns the errors of the kernel and of libraries into ones that say what was being done.

use std::fmt::{Display, Write};

use crate::Error;

/// Adds the action to an error's text.
pub trait Doing<T> {
    /// `action` completes "cannot ...".
    fn doing(self, action: impl Display) -> Result<T, Error>;
}

impl<T, E: std::error::Error> Doing<T> for Result<T, E> {
    fn doing(self, action: impl Display) -> Result<T, Error> {
        self.map_err(|error| {
            let mut text = format!("cannot {action}: {error}");
            for cause in std::iter::successors(error.source(), |cause| cause.source()) {
                let _ = write!(text, ": {cause}");
            }
            if text.contains("Operation not permitted") {
                text += ". Run as root, or with CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_PERFMON";
            }
            Error(text)
        })
    }
}
