//! Where the peer's clock stands against ours, from answered challenges.
//!
//! It serves two ends. The anchor bounds a packet's age, and stays still so that ages can be compared. The
//! estimate turns ages into one-way delays, on the assumption that the fastest round trip seen was symmetric.

use std::time::Duration;

use tango_consensus::state::Anchor;
use tango_wire::EdgeTime;

/// Nothing older is accepted.
const LATE: Duration = Duration::from_secs(1);
/// The anchor's allowance for drift, in nanoseconds.
const SLACK: i64 = 50_000_000;
/// Two clocks are taken to drift apart by at most one part in this many: 200 ppm.
const DRIFT: u32 = 5000;
/// Drift may by now have used half the slack, which is all that the anchor is sure to have left.
const STALE: Duration = Duration::from_secs(120);
/// How often a confirmation is worth a commit.
const RECONFIRM: Duration = Duration::from_secs(30);
/// More than members' copies of one edge clock differ by.
const JUMP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
struct Reading {
    /// The peer's clock is ahead by at most this, and by at least this less the round trip.
    lead: i64,
    round_trip: Duration,
    at: EdgeTime,
}

impl Reading {
    fn least(self) -> i64 {
        self.lead.saturating_sub(nanos(self.round_trip))
    }
}

#[derive(Debug, Default)]
pub(super) struct PeerClock {
    anchor: Option<Anchor>,
    best: Option<Reading>,
}

impl PeerClock {
    pub(super) fn new(anchor: Option<Anchor>) -> Self {
        Self { anchor, best: None }
    }

    /// Takes a reading that the peer made between `challenged` and `now`. Returns whether its clock has
    /// jumped, as it does when the peer starts cold.
    pub(super) fn answer(&mut self, now: EdgeTime, challenged: EdgeTime, clock: EdgeTime) -> bool {
        let reading = Reading { lead: clock.ahead_of(challenged), round_trip: now - challenged, at: now };
        let drift = |best: Reading| (now - best.at) / DRIFT;
        let agrees = |least: i64, most: i64| reading.least() <= most && reading.lead >= least;
        let jumped = !match (self.best, self.anchor) {
            (Some(best), _) => {
                let allowance = nanos(JUMP + drift(best));
                agrees(best.least().saturating_sub(allowance), best.lead.saturating_add(allowance))
            }
            (None, Some(anchor)) => agrees(anchor.lead.saturating_sub(nanos(LATE)), anchor.lead),
            (None, None) => true,
        };
        let keep = |best: &Reading| !jumped && best.round_trip + 2 * drift(*best) < reading.round_trip;
        let best = *self.best.insert(self.best.filter(keep).unwrap_or(reading));
        let most = best.lead.saturating_add(nanos(drift(best)));
        let holds = |anchor: &Anchor| (SLACK / 2..SLACK * 4).contains(&anchor.lead.saturating_sub(most));
        self.anchor = Some(match self.anchor.filter(holds) {
            Some(anchor) if now - anchor.confirmed < RECONFIRM => anchor,
            Some(anchor) => Anchor { confirmed: now, ..anchor },
            None => Anchor { lead: most.saturating_add(SLACK), confirmed: now },
        });
        jumped
    }

    pub(super) fn anchor(&self) -> Option<Anchor> {
        self.anchor
    }

    /// The anchor's lead, unless it is stale.
    pub(super) fn lead(&self, now: EdgeTime) -> Option<i64> {
        self.anchor.filter(|anchor| now - anchor.confirmed < STALE).map(|anchor| anchor.lead)
    }

    /// Whether a reading of the peer's clock is from the last second.
    pub(super) fn is_recent(&self, now: EdgeTime, clock: EdgeTime) -> bool {
        self.lead(now)
            .is_some_and(|lead| now.shifted(lead).ahead_of(clock).unsigned_abs() < LATE.as_nanos() as u64)
    }

    /// By how many nanoseconds a packet's age exceeds its one-way delay.
    pub(super) fn age_excess(&self) -> Option<i64> {
        let (anchor, best) = self.anchor.zip(self.best)?;
        Some(anchor.lead.saturating_sub(best.lead).saturating_add(nanos(best.round_trip / 2)))
    }
}

fn nanos(span: Duration) -> i64 {
    span.as_nanos().try_into().unwrap_or(i64::MAX)
}
