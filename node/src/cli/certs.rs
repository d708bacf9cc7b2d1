//! `tango certs`: a small CA for a cluster's members and for clients of the admin API.

use std::path::PathBuf;

use serde_json::json;
use tango_consensus::certs;

use super::failure::{Failure, Outcome};
use super::output::{Output, list};

#[derive(clap::Args)]
pub(super) struct Certs {
    /// Holds ca.pem and ca.key, which are made if they are missing
    directory: PathBuf,
    /// Each gets NAME.pem and NAME.key. An existing file is never replaced
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
}

impl Certs {
    pub(super) fn run(self, output: Output) -> Outcome {
        let written = certs::write(&self.directory, &self.names).map_err(Failure::new)?;
        let written: Vec<_> = written.iter().map(|file| file.display().to_string()).collect();
        output.show(&json!({ "written": written }), format!("wrote {}", list(&written)))
    }
}
