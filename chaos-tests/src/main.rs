//! The chaos scenarios, which `tango-lab run` hands over to, and `tango-chaos judge DIR`.

use std::path::Path;
use std::process::ExitCode;

use tango_chaos_tests::{checker, scenarios};
use tango_lab::console::say;
use tango_lab::scenario::command;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    match &arguments[..] {
        [verb, dir] if verb == "judge" => judge(Path::new(dir)),
        [verb, ..] if verb == "judge" => {
            eprintln!("usage: tango-chaos judge DIRECTORY");
            ExitCode::from(2)
        }
        _ if arguments.iter().any(|argument| argument == "--list") => command::main(scenarios::runnable()),
        _ => command::main(scenarios::SCENARIOS),
    }
}

fn judge(dir: &Path) -> ExitCode {
    match checker::judge(dir) {
        Ok(verdict) => {
            for finding in &verdict.findings {
                let word = if finding.violations == 0 { "ok    " } else { "FAILED" };
                say(format!("{word} {}: {finding}", finding.invariant));
            }
            if verdict.violated().is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
