//! How a command fails: one message and a documented exit code.

use std::{fmt, io};

use tonic::Code;

use crate::config::{Problem, Report};

/// Exit code 2, for a mistaken command line, is clap's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    /// The reader of our output has gone, as after `| head`.
    PipeClosed = 0,
    Failed = 1,
    Unreachable = 3,
    NoQuorum = 4,
    Denied = 5,
    Unhealthy = 6,
}

#[derive(Debug)]
pub(super) struct Failure {
    pub(super) exit: Exit,
    /// `None` when the command has already said all there is to say.
    pub(super) message: Option<String>,
}

pub(super) type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub(super) fn new(message: impl fmt::Display) -> Self {
        Self::with(Exit::Failed, message)
    }

    pub(super) fn with(exit: Exit, message: impl fmt::Display) -> Self {
        Self { exit, message: Some(message.to_string()) }
    }

    pub(super) fn silent(exit: Exit) -> Self {
        Self { exit, message: None }
    }

    /// For `map_err`: names what was being done to which file.
    pub(super) fn on<'a>(verb: &'a str, file: &'a std::path::Path) -> impl Fn(io::Error) -> Self + 'a {
        move |error| match error.kind() {
            io::ErrorKind::AlreadyExists => Self::new(format!(
                "{} exists and is left as it is: move it away or choose another name",
                file.display()
            )),
            _ => Self::new(format!("can't {verb} {}: {error}", file.display())),
        }
    }
}

/// For writes to standard output. Errors on files go through [`Failure::on`].
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::silent(Exit::PipeClosed),
            _ => Self::new(format!("can't write the output: {error}")),
        }
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::new(problem)
    }
}

impl From<Report> for Failure {
    fn from(report: Report) -> Self {
        Self::new(format!("{} is not valid\n{}", report.file, report.to_string().trim_end()))
    }
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Self {
        // A status has a source only if it was made here, from a broken connection, and not by the daemon.
        if let Some(cause) = std::error::Error::source(&status) {
            return Self::with(Exit::Unreachable, format!("the daemon didn't answer: {}", root_cause(cause)));
        }
        let exit = match status.code() {
            Code::Unavailable => Exit::NoQuorum,
            Code::PermissionDenied | Code::Unauthenticated => Exit::Denied,
            Code::Cancelled => Exit::Unreachable,
            _ => Exit::Failed,
        };
        Self::with(exit, status.message())
    }
}

pub(super) fn root_cause<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error)
}
