//! The hosts' traffic: UDP each way in each family, and two TCP connections that must last the whole run.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tango_lab::traffic::{Connection, Record, Stream, StreamOptions};
use tango_lab::{Family, Lab, wait};

use super::PATIENCE;
use crate::history::Note;

/// A stream remembers every packet, so a long run replaces its streams this often.
const STREAM_LIFE: Duration = Duration::from_secs(60);
/// How long after an action its losses are still counted.
const AFTERMATH: Duration = Duration::from_millis(400);

#[derive(Clone, Copy)]
pub(crate) struct Load {
    /// Packets a second, in each stream.
    rate: u32,
    /// The TCP connections rest, except while they are being confirmed.
    resting: bool,
}

impl Load {
    pub(crate) const USUAL: Self = Self { rate: 100, resting: false };
    /// What the Tofino model can carry beside Tango's own packets.
    pub(crate) const LIGHT: Self = Self { rate: 3, resting: true };
}

impl Default for Load {
    fn default() -> Self {
        Self::USUAL
    }
}

#[derive(Default)]
pub(crate) struct Traffic {
    load: Load,
    streams: Vec<(String, Stream)>,
    streams_started: Option<Instant>,
    connections: Vec<Connection>,
}

impl Traffic {
    pub(super) fn start(lab: &Lab, load: Load) -> Result<Self> {
        let mut traffic = Self { load, ..Self::default() };
        for (from, to, family) in [("x", "y", Family::V4), ("y", "x", Family::V6)] {
            let connection = Connection::open(lab, from, to, family)?;
            traffic.rest(&connection)?;
            traffic.connections.push(connection);
        }
        traffic.usual_rate(lab)?;
        Ok(traffic)
    }

    fn rest(&self, connection: &Connection) -> Result<()> {
        if self.load.resting { connection.pause() } else { Ok(()) }
    }

    /// Replaces the streams with ones of this many packets a second, and returns the old ones' summaries.
    pub(super) fn set_rate(&mut self, lab: &Lab, rate: u32) -> Result<Vec<Note>> {
        let summaries = self.summaries().collect();
        self.streams.clear();
        for (from, to) in [("x", "y"), ("y", "x")] {
            for family in Family::BOTH {
                let stream =
                    Stream::start(lab, from, to, StreamOptions { family, rate, ..Default::default() })?;
                self.streams.push((format!("{from} to {to} over {family}"), stream));
            }
        }
        self.streams_started = Some(Instant::now());
        Ok(summaries)
    }

    pub(super) fn refresh(&mut self, lab: &Lab) -> Result<Vec<Note>> {
        let old = self.streams_started.is_some_and(|started| started.elapsed() > STREAM_LIFE);
        if old { self.usual_rate(lab) } else { Ok(Vec::new()) }
    }

    pub(super) fn usual_rate(&mut self, lab: &Lab) -> Result<Vec<Note>> {
        self.set_rate(lab, self.load.rate)
    }

    pub(super) fn summaries(&self) -> impl Iterator<Item = Note> {
        self.streams.iter().map(|(name, stream)| {
            let record = stream.snapshot();
            let (sent, received, duplicates) = (record.sent(), record.received(), record.duplicates());
            Note::Stream { name: name.clone(), sent, received, duplicates, corrupt: record.corrupt }
        })
    }

    /// Waits until each stream has delivered a packet that was sent after this call.
    pub(crate) fn wait_flowing(&self) -> Result<()> {
        self.streams.iter().try_for_each(|(name, stream)| stream.wait_flowing(PATIENCE).context(name.clone()))
    }

    /// Fails if a connection has been reset, has altered a byte or doesn't get going again.
    pub(crate) fn confirm_tcp(&self) -> Result<u64> {
        let confirm = |connection: &Connection| {
            let bytes = connection.confirm_alive()?;
            self.rest(connection).map(|()| bytes)
        };
        self.connections.iter().map(confirm).sum()
    }

    /// What became of each stream's packets since `start`.
    pub(crate) fn since(&self, start: Instant) -> Result<Vec<(&str, Record)>> {
        let end = Instant::now();
        let record = |stream: &Stream| anyhow::Ok(stream.since(start, Duration::ZERO)?.between(start, end));
        self.streams.iter().map(|(name, stream)| Ok((name.as_str(), record(stream)?))).collect()
    }

    /// Fails if `act` costs any stream more than `allowed` packets.
    pub(crate) fn losing_at_most(&self, allowed: usize, act: impl FnOnce() -> Result<()>) -> Result<String> {
        let start = Instant::now();
        act()?;
        wait::sleep(AFTERMATH)?;
        let (mut lost, mut sent) = (0, 0);
        for (name, record) in self.since(start)? {
            let gaps =
                || record.gaps().into_iter().map(|(at, length)| (at - start, length)).collect::<Vec<_>>();
            ensure!(record.received() > 0, "{name} delivered nothing");
            ensure!(
                record.lost() <= allowed,
                "{name} lost {}, in gaps (after, for) {:.0?}",
                record.lost(),
                gaps()
            );
            (lost, sent) = (lost + record.lost(), sent + record.sent());
        }
        Ok(format!("{lost} of {sent} packets lost"))
    }
}
