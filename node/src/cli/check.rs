//! `tango check`.

use std::path::PathBuf;

use serde_json::json;

use super::failure::{Exit, Failure, Outcome};
use super::output::{Output, note};
use crate::config::{Config, KeyFiles};

#[derive(clap::Args)]
pub(super) struct Check {
    file: PathBuf,
    /// Don't open the keys and certificates that it names, as when it is for another machine
    #[arg(long)]
    skip_keys: bool,
    /// Print the shared settings as Tango reads them, with every default
    #[arg(long)]
    print: bool,
}

impl Check {
    pub(super) fn run(self, output: Output) -> Outcome {
        let key_files = if self.skip_keys { KeyFiles::Skip } else { KeyFiles::Check };
        let (config, report) = match Config::load(&self.file, key_files) {
            Ok((config, report)) => (Some(config), report),
            Err(report) => (None, report),
        };
        let settings = config.as_ref().and_then(|config| config.settings.as_ref()).filter(|_| self.print);
        if output.json {
            let mut verdict =
                json!({ "file": report.file, "valid": config.is_some(), "problems": report.problems });
            if self.print {
                verdict["settings"] = json!(settings);
            }
            output.show(&verdict, "")?;
        } else {
            if !report.problems.0.is_empty() {
                note(report.to_string().trim_end());
            }
            match settings {
                Some(settings) => output.say(settings.to_toml().trim_end())?,
                None if config.is_some() => output.say(format!("{} is valid", report.file))?,
                None => {}
            }
        }
        config.map(drop).ok_or(Failure::silent(Exit::Failed))
    }
}
