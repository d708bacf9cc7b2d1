//! `tango keygen` and `tango pubkey`.

use std::path::{Path, PathBuf};

use serde_json::json;
use tango_wire::{Identity, Secret};
use zeroize::Zeroizing;

use super::failure::{Failure, Outcome};
use super::output::Output;
use crate::config::{self, Config, KeyFiles, text};

#[derive(clap::Args)]
pub(super) struct Keygen {
    /// Make a cluster key or pre-shared key, and print nothing
    #[arg(long)]
    secret: bool,
    /// Where to write it. An existing file is never replaced
    file: PathBuf,
}

impl Keygen {
    pub(super) fn run(self, output: Output) -> Outcome {
        let secret = write_fresh(&self.file)?;
        let file = self.file.display().to_string();
        match (self.secret, output.json) {
            (true, false) => Ok(()),
            (true, true) => output.show(&json!({ "file": file }), ""),
            (false, _) => {
                let key = Identity::new(secret).public();
                output.show(&json!({ "file": file, "public_key": key }), key)
            }
        }
    }
}

pub(super) fn write_fresh(file: &Path) -> Outcome<Secret> {
    let secret = config::fresh_secret();
    let contents = Zeroizing::new(format!("{}\n", *secret.to_base64()));
    config::create_private(file, contents.as_bytes()).map_err(Failure::on("write", file))?;
    Ok(secret)
}

#[derive(clap::Args)]
pub(super) struct Pubkey {
    /// An identity from `tango keygen`, or a config file
    file: PathBuf,
}

impl Pubkey {
    pub(super) fn run(self, output: Output) -> Outcome {
        let text = text::read(&self.file)?;
        let identity = match text.parse() {
            Ok(secret) => Identity::new(secret),
            Err(_) if text.contains("[gateway]") => {
                Config::load(&self.file, KeyFiles::Skip)?.0.gateway.load_identity()?
            }
            Err(cause) => return Err(Failure::new(format!("{} holds no key: {cause}", self.file.display()))),
        };
        output.show(&json!({ "public_key": identity.public() }), identity.public())
    }
}
