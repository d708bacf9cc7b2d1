//! The `run` command line.
//!
//! The chaos suite depends on this crate, so `tango-lab` can't link its scenarios. They are in the
//! `tango-chaos` binary, whose `main` is [`main`], and `tango-lab run` hands over what it does not know.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail};
use clap::Parser;

use super::{Options, Scenario};
use crate::console::say;
use crate::process::{output, sibling};
use crate::wait;

const CHAOS: &str = "tango-chaos";

/// Run a scenario in a lab of its own. Exits 0 only if its checks hold
#[derive(Parser)]
pub struct Arguments {
    #[arg(required_unless_present = "list")]
    scenario: Option<String>,
    /// Name the scenarios
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    options: Options,
}

/// The whole of a binary that offers these scenarios.
pub fn main(scenarios: &[Scenario]) -> ExitCode {
    run(Arguments::parse(), scenarios).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// `tango-lab run`: this crate's scenarios, and then the chaos suite's.
pub fn run_any(arguments: Arguments) -> Result<ExitCode> {
    let ours = |name: &str| super::SCENARIOS.iter().any(|scenario| scenario.name == name);
    match (&arguments.scenario, sibling(CHAOS)) {
        (_, chaos) if arguments.list => {
            list(super::SCENARIOS);
            match chaos {
                Ok(chaos) => say(output(Command::new(chaos).arg("--list"))?.trim_end()),
                Err(error) => eprintln!("The chaos scenarios are missing: {error}"),
            }
            Ok(ExitCode::SUCCESS)
        }
        (Some(name), Ok(chaos)) if !ours(name) => {
            Err(Command::new(chaos).args(std::env::args_os().skip(2)).exec())
                .context("starting the chaos suite")
        }
        _ => run(arguments, super::SCENARIOS),
    }
}

fn list(scenarios: &[Scenario]) {
    for Scenario { name, about, .. } in scenarios {
        say(format!("{name:<20} {about}"));
    }
}

fn run(arguments: Arguments, scenarios: &[Scenario]) -> Result<ExitCode> {
    let Some(name) = arguments.scenario.filter(|_| !arguments.list) else {
        list(scenarios);
        return Ok(ExitCode::SUCCESS);
    };
    let Some(scenario) = scenarios.iter().find(|scenario| scenario.name == name) else {
        bail!("there is no scenario {name:?}; `tango-lab run --list` names them");
    };
    wait::catch_interrupts()?;
    let json = arguments.options.json;
    let report = scenario.execute(arguments.options);
    if json {
        say(serde_json::to_string(&report)?);
    } else {
        report.error.iter().for_each(|error| say(format!("FAILED {error}")));
        let verdict = if report.passed { "passed" } else { "FAILED" };
        say(format!("{name} {verdict} with seed {} in {:.0} s", report.seed, report.seconds));
    }
    Ok(if report.passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
