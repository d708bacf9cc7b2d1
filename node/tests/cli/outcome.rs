//! Running a command and judging what it did.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub(crate) const TANGO: &str = env!("CARGO_BIN_EXE_tango");
pub(crate) const EXAMPLE: &str = include_str!("../../example.toml");

#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Outcome {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output =
            command.stdin(Stdio::null()).output().unwrap_or_else(|e| panic!("can't run {command:?}: {e}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub(crate) fn lines(self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub(crate) fn fails(self, code: i32, saying: &str) -> Self {
        assert!(
            self.code == Some(code) && self.err.contains(saying),
            "wanted {code} and {saying:?}: {self:#?}"
        );
        self
    }
}

/// `line` is split at spaces. The command runs in `directory` and can find no daemon but that directory's.
pub(crate) fn command(directory: &Path, line: &str) -> Command {
    let mut command = Command::new(TANGO);
    command.args(line.split_whitespace()).current_dir(directory);
    command.env("TANGO_CONFIG", directory.join("tango.toml")).env_remove("TANGO_SOCKET");
    command
}

pub(crate) fn tango(directory: &Path, line: &str) -> Outcome {
    Outcome::of(&mut command(directory, line))
}

/// The deadline only turns a hang into a failure.
#[track_caller]
pub(crate) fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) => assert!(Instant::now() < deadline, "it never happened; the last sight was: {last}"),
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}
