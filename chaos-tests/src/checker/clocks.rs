//! *No wall clock*: within a session, an edge's timestamps keep pace with real time, whichever gateway makes
//! them and whatever its time of day does.

use std::collections::BTreeMap;
use std::time::Duration;

use tango_wire::{Header, SessionId, TICK_NANOS, Timestamp};

use super::Invariant::NoWallClock;
use super::Verdict;
use crate::history::Gateway;

/// Packets may wait between being stamped and being captured, as for a neighbour's address, and then leave
/// together. So an error counts when it is this large and has lasted this long.
const SLACK: Duration = Duration::from_millis(500);
/// The recorder's own clock may be slewed by one part in this many.
const SLEW: u32 = 1000;

#[derive(Default)]
pub(super) struct Clock {
    first: BTreeMap<SessionId, (Duration, Timestamp)>,
    wrong_since: Option<Duration>,
}

impl Clock {
    pub(super) fn sent(&mut self, verdict: &mut Verdict, gateway: Gateway, header: &Header) {
        verdict.judged(NoWallClock);
        let reading = (verdict.now, header.timestamp);
        let first = self.first.entry(header.session).or_insert(reading);
        let passed = verdict.since(first.0);
        let expected = Timestamp::from_ticks(first.1.ticks() + passed.as_nanos() as u64 / TICK_NANOS);
        let error = Duration::from_nanos(header.timestamp.ticks_after(expected).unsigned_abs() * TICK_NANOS);
        self.wrong_since = (error > SLACK + passed / SLEW).then(|| self.wrong_since.unwrap_or(verdict.now));
        if self.wrong_since.take_if(|since| verdict.since(*since) > SLACK).is_some() {
            *first = reading;
            verdict.broken(
                NoWallClock,
                format!("{}'s timestamps are off by {error:.1?}", verdict.name(gateway)),
            );
        }
    }
}
