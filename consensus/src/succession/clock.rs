//! Sharing the edge clock. Each echoed hello is a round trip that bounds the gap between two machines' clocks.

use serde::{Deserialize, Serialize};
use tango_wire::{EdgeTime, Tenure};

use super::Uptime;
use super::message::Echo;

/// An estimate ages by one part in this many (200 ppm), which two ordinary crystals stay within.
const DRIFT: u64 = 5000;

/// A slower round trip has been held up in a queue or a stalled process, and says little.
const LONGEST_ROUND_TRIP_NANOS: u64 = 100_000_000;

/// The edge clock as one machine has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EdgeClock {
    pub era: Tenure,
    /// From `CLOCK_BOOTTIME` to the edge clock.
    pub offset_nanos: i64,
}

impl EdgeClock {
    pub fn at(self, now: Uptime) -> EdgeTime {
        EdgeTime(now.0).shifted(self.offset_nanos)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reading {
    clock: EdgeClock,
    /// How far it may be from the active's. It grows with each hop, so members can't follow each other in a ring.
    error_nanos: u64,
}

#[derive(Default)]
pub(super) struct Tracker {
    /// The best reading, and when it was that good.
    best: Option<(Reading, Uptime)>,
}

impl Tracker {
    pub(super) fn clock(&self) -> Option<EdgeClock> {
        self.best.map(|(reading, _)| reading.clock)
    }

    pub(super) fn reading(&self, now: Uptime) -> Option<Reading> {
        let (Reading { clock, error_nanos }, taken) = self.best?;
        Some(Reading {
            clock,
            error_nanos: error_nanos.saturating_add(now.0.saturating_sub(taken.0) / DRIFT),
        })
    }

    pub(super) fn start(&mut self, era: Tenure, now: Uptime) {
        let clock = EdgeClock { era, offset_nanos: EdgeTime::COLD_START.ahead_of(EdgeTime(now.0)) };
        self.best = Some((Reading { clock, error_nanos: 0 }, now));
    }

    pub(super) fn forget_unless(&mut self, era: Tenure) {
        self.best = self.best.filter(|(reading, _)| reading.clock.era == era);
    }

    /// Makes this machine's clock the one that the others follow.
    pub(super) fn lead(&mut self, now: Uptime) {
        if let Some((reading, taken)) = &mut self.best {
            (reading.error_nanos, *taken) = (0, now);
        }
    }

    /// Considers the reading in a hello that left at `sent` on its sender's clock and echoes one of ours.
    pub(super) fn follow(&mut self, now: Uptime, era: Tenure, theirs: Reading, sent: Uptime, echo: Echo) {
        let away = now.0.saturating_sub(echo.sent.0);
        let round_trip = away.saturating_sub(sent.0.saturating_sub(echo.received.0));
        if theirs.clock.era != era || round_trip > LONGEST_ROUND_TRIP_NANOS {
            return;
        }
        let edge_now = theirs.clock.at(Uptime(sent.0.wrapping_add(round_trip / 2)));
        let sample = Reading {
            clock: EdgeClock { era, offset_nanos: edge_now.ahead_of(EdgeTime(now.0)) },
            error_nanos: theirs.error_nanos.saturating_add(round_trip / 2 + away / DRIFT + 1),
        };
        let better = self.reading(now).is_none_or(|ours| {
            let gap = ours.clock.offset_nanos.abs_diff(sample.clock.offset_nanos);
            let contradicted = gap > ours.error_nanos.saturating_add(sample.error_nanos);
            sample.error_nanos < ours.error_nanos || (contradicted && theirs.error_nanos == 0)
        });
        if better {
            self.best = Some((sample, now));
        }
    }
}
