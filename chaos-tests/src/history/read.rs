//! Reading a history back as one stream of events in time order, a frame at a time.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::iter::Peekable;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pcap_file::pcap::PcapReader;

use super::frame::interpret;
use super::journal::{JOURNAL, Line, SITES};
use super::{Event, Site, What};

type Source<'a> = Peekable<Box<dyn Iterator<Item = Result<Event>> + 'a>>;

pub struct History {
    dir: PathBuf,
    pub sites: [Site; 2],
}

/// The frames of one capture: when each came, its bytes, and whether they are all of it.
pub struct Frames(PcapReader<File>);

impl History {
    pub fn open(dir: &Path) -> Result<Self> {
        let sites =
            fs::read(dir.join(SITES)).with_context(|| format!("{} is not a history", dir.display()))?;
        Ok(Self { dir: dir.into(), sites: serde_json::from_slice(&sites).context(SITES)? })
    }

    pub fn capture_path(dir: &Path, edge: &str) -> PathBuf {
        dir.join(format!("{edge}.pcap"))
    }

    pub fn frames(&self, edge: &str) -> Result<Frames> {
        let path = Self::capture_path(&self.dir, edge);
        let open = || anyhow::Ok(PcapReader::new(File::open(&path)?)?);
        open().map(Frames).with_context(|| format!("reading {}", path.display()))
    }

    pub fn events(&self) -> Result<impl Iterator<Item = Result<Event>>> {
        let journal = BufReader::new(File::open(self.dir.join(JOURNAL)).context(JOURNAL)?);
        let mut sources = vec![source(journal.lines().map(|line| {
            let Line { at, note } = serde_json::from_str(&line?).context(JOURNAL)?;
            Ok(Event { at, what: What::Noted(note) })
        }))];
        for (edge, site) in self.sites.iter().enumerate() {
            sources.push(source(self.frames(&site.name)?.filter_map(move |frame| {
                frame
                    .map(|(at, bytes, _)| Some(Event { at, what: interpret(edge, site, &bytes)? }))
                    .transpose()
            })));
        }
        Ok(std::iter::from_fn(move || {
            // An error has no time, and so comes out first.
            let heads = sources
                .iter_mut()
                .filter_map(|source| Some((source.peek()?.as_ref().ok().map(|event| event.at), source)));
            heads.min_by_key(|(at, _)| *at)?.1.next()
        }))
    }
}

fn source<'a>(events: impl Iterator<Item = Result<Event>> + 'a) -> Source<'a> {
    (Box::new(events) as Box<dyn Iterator<Item = _>>).peekable()
}

impl Iterator for Frames {
    type Item = Result<(Duration, Vec<u8>, bool)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next_packet()?.context("reading a capture").map(|packet| {
            let whole = packet.data().len() == packet.orig_len() as usize;
            (packet.timestamp(), packet.data().to_vec(), whole)
        }))
    }
}
