//! Judges the packets that an edge sent, knowing nothing of how it came to send them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use tango_wire::{Cursor, EdgeTime, Tenure};

use super::{MILLISECOND, Nanos};

/// How far two gateways' edge clocks may be apart just after one has followed the other. A noisy network
/// delays hellos by tens of milliseconds in one direction, and half of that goes into an estimate.
const CLOCK_ERROR: u64 = 100 * MILLISECOND;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    OnceOnly(String),
    ForwardOnly(String),
    Recovery(String),
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OnceOnly(detail) => write!(f, "once only: {detail}"),
            Self::ForwardOnly(detail) => write!(f, "forward only: {detail}"),
            Self::Recovery(detail) => write!(f, "recovery: {detail}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Series {
    /// Taken by the packet path, which outlives its daemon.
    Sequence,
    /// Taken by the daemon, as pad indices are too.
    Nonce,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Packet {
    pub(super) key: u64,
    pub(super) series: Series,
    pub(super) cursor: Cursor,
    pub(super) stamp: EdgeTime,
    /// The place of its lease among all that were ever granted, which restores don't rewind.
    pub(super) grant: u64,
}

#[derive(Default)]
pub(super) struct History {
    used: BTreeSet<(u64, u8, u64)>,
    /// The lowest and the highest cursor under each grant.
    spans: BTreeMap<u64, (Cursor, Cursor)>,
    /// The last timestamp of each tenure under each key.
    stamps: BTreeMap<(u64, Tenure), EdgeTime>,
    /// How far each key's first timestamp was ahead of true time.
    leads: BTreeMap<u64, i64>,
}

impl History {
    pub(super) fn record(&mut self, now: Nanos, packet: Packet) -> Result<(), Violation> {
        let Packet { key, series, cursor, stamp, grant } = packet;
        if !self.used.insert((key, series as u8, cursor.0)) {
            return Err(Violation::OnceOnly(format!("{series:?} {cursor} was used twice under key {key}")));
        }
        let span = self.spans.entry(grant).or_insert((cursor, cursor));
        *span = (span.0.min(cursor), span.1.max(cursor));
        if self.stamps.insert((key, cursor.tenure()), stamp).is_some_and(|last| last > stamp) {
            return Err(Violation::OnceOnly(format!("timestamps went back at {cursor} under key {key}")));
        }
        let lead = stamp.ahead_of(EdgeTime(now));
        let jump = self.leads.entry(key).or_insert(lead).abs_diff(lead);
        if jump > CLOCK_ERROR {
            return Err(Violation::ForwardOnly(format!(
                "the clock jumped {jump} ns at {cursor} under key {key}"
            )));
        }
        Ok(())
    }

    /// Tenures may overlap in time, so they are compared in the order of their grants.
    pub(super) fn finish(&self) -> Result<(), Violation> {
        match self
            .spans
            .values()
            .zip(self.spans.values().skip(1))
            .find(|(earlier, later)| later.0 <= earlier.1)
        {
            Some((earlier, later)) => Err(Violation::ForwardOnly(format!(
                "a tenure started at {}, and an earlier one had reached {}",
                later.0, earlier.1
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn packets(&self) -> u64 {
        self.used.len() as u64
    }
}
