//! `tango run`.

use std::io::{self, IsTerminal};

use tango_consensus::raft::LOG_FILTER;
use tracing_subscriber::EnvFilter;

use super::daemon::Daemon;
use super::failure::{Failure, Outcome};
use super::output::Output;
use crate::config::KeyFiles;

#[derive(clap::Args)]
pub(super) struct Run {
    /// What to log: a level, or a list such as `info,tango_node::peering=debug`
    #[arg(long, env = "TANGO_LOG", default_value = "info", value_name = "FILTER")]
    log: String,
}

impl Run {
    pub(super) fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        // The libraries narrate their every step, and the daemon reports what matters of it.
        let filter = EnvFilter::try_new(format!("{LOG_FILTER},netlink_packet_route=error,{}", self.log))
            .map_err(|error| Failure::new(format!("--log {:?} is not a filter: {error}", self.log)))?;
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr)
            .log_internal_errors(false);
        if output.json {
            logs.json().flatten_event(true).init();
        } else {
            logs.with_ansi(io::stderr().is_terminal()).init();
        }
        let (config, report) = daemon.load_config(KeyFiles::Check)?;
        for problem in &report.problems.0 {
            tracing::warn!(file = report.file, line = problem.line, "{problem}");
        }
        crate::daemon::run(config).map_err(|error| Failure::new(format!("{error:#}")))
    }
}
