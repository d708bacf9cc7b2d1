//! Stretches the election timeouts when disks or CPUs are too slow for them.
//!
//! A vote must be synced and answered within a timeout, or the election is held again, for ever if need be.
//! With pre-votes the term grows only while a majority is in reach, so a term that keeps growing without
//! a leader to show for it means slowness, and not a partition.

use std::time::Duration;

use tokio::time::Instant;

const FRUITLESS_TERMS: u64 = 3;
const STEP: u64 = 3;
const SLOWEST: u64 = 27;
const CALM: Duration = Duration::from_secs(60);

/// What a member knows of the cluster at one moment.
#[derive(Clone, Copy)]
pub(super) struct Sight {
    pub(super) at: Instant,
    pub(super) term: u64,
    pub(super) quorum: bool,
    pub(super) leading: bool,
}

/// For one run of Raft, whose timeouts are fixed.
pub(super) struct Pace {
    stretch: u64,
    term: u64,
    /// How often the term has changed since there was a quorum. A member that was away sees one large step.
    fruitless: u64,
    troubled: Instant,
}

impl Pace {
    pub(super) fn new(stretch: u64, start: Sight) -> Self {
        Self { stretch, term: start.term, fruitless: 0, troubled: start.at }
    }

    /// The stretch with which to start Raft again, if it should be another.
    pub(super) fn review(&mut self, now: Sight) -> Option<u64> {
        self.fruitless += u64::from(now.term != self.term);
        self.term = now.term;
        if now.quorum {
            self.fruitless = 0;
            // Starting again costs a follower nothing, and would cost a leader its place.
            return (self.stretch > 1 && !now.leading && now.at - self.troubled >= CALM).then_some(1);
        }
        self.troubled = now.at;
        (self.fruitless >= FRUITLESS_TERMS && self.stretch < SLOWEST).then_some(self.stretch * STEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fruitless_elections_stretch_the_timeouts_and_calm_restores_a_followers() {
        let start = Sight { at: Instant::now(), term: 10, quorum: false, leading: false };
        let mut pace = Pace::new(1, start);
        assert_eq!(pace.review(Sight { at: start.at + CALM, ..start }), None);
        assert_eq!(pace.review(Sight { term: 20, quorum: true, ..start }), None);
        let elections = |pace: &mut Pace| [50, 51, 52].map(|term| pace.review(Sight { term, ..start }));
        assert_eq!(elections(&mut pace), [None, None, Some(3)]);
        assert_eq!(elections(&mut Pace::new(SLOWEST, start)), [None; 3]);

        let mut pace = Pace::new(3, start);
        let calm = Sight { at: start.at + CALM, quorum: true, ..start };
        assert_eq!(pace.review(Sight { at: start.at + CALM / 2, ..calm }), None);
        assert_eq!(pace.review(Sight { leading: true, ..calm }), None);
        assert_eq!(pace.review(calm), Some(1));
    }
}
