//! Writing the notes of a history.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Note, Site};

pub(super) const JOURNAL: &str = "journal.jsonl";
pub(super) const SITES: &str = "sites.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Line {
    pub at: Duration,
    pub note: Note,
}

pub struct Journal(File);

impl Journal {
    /// Begins a history in `dir`.
    pub fn create(dir: &Path, sites: &[Site; 2]) -> Result<Self> {
        fs::create_dir_all(dir).with_context(|| format!("creating {}", dir.display()))?;
        fs::write(dir.join(SITES), serde_json::to_vec(sites)?)?;
        Ok(Self(File::create(dir.join(JOURNAL))?))
    }

    pub fn note(&self, note: Note) -> Result<()> {
        // The clock with which the kernel stamps captured frames.
        let at = SystemTime::UNIX_EPOCH.elapsed()?;
        let line = serde_json::to_string(&Line { at, note })? + "\n";
        (&self.0).write_all(line.as_bytes()).context("writing the journal")
    }
}
