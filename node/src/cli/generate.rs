//! `tango generate`: the man pages and shell completions, for packagers.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::Arguments;
use super::failure::{Failure, Outcome};

#[derive(clap::Subcommand)]
pub(super) enum Generate {
    /// Print tango.1, or write it and a page for each subcommand into a directory
    Man { directory: Option<PathBuf> },
    /// Print a shell's completions
    Completions { shell: Shell },
}

impl Generate {
    pub(super) fn run(self) -> Outcome {
        let mut command = Arguments::command();
        // clap_complete panics on a failed write, so it writes to memory.
        let mut text = Vec::new();
        match self {
            Self::Man { directory: Some(directory) } => {
                let written = fs::create_dir_all(&directory)
                    .and_then(|()| clap_mangen::generate_to(command, &directory));
                written.map_err(Failure::on("write into", &directory))?;
            }
            Self::Man { directory: None } => clap_mangen::Man::new(command).render(&mut text)?,
            Self::Completions { shell } => clap_complete::generate(shell, &mut command, "tango", &mut text),
        }
        Ok(io::stdout().write_all(&text)?)
    }
}
