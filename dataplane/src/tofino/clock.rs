//! How far the chip's clock is ahead of the host's.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// A moment is 2^16 ns, and the chip's clock has 48 bits.
pub(super) const MOMENT_SHIFT: u32 = 16;
const UNUSED_BITS: u32 = 16;
/// Every step shows in the delays of all paths, so smaller ones wait until they add up.
const SMALLEST_STEP: u64 = 200_000;

/// `CLOCK_BOOTTIME`, which can't fail to be read.
pub(super) fn boottime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default()
}

/// A report was stamped before it arrived, so each gives a lower bound on the lead, and the quickest the best.
/// By a lower bound, the chip reaches a deadline no later than the host does.
#[derive(Debug)]
pub(super) struct ChipClock {
    /// Samples count for one to two of these, so that drift is followed.
    period: Duration,
    period_began: Duration,
    /// The best of this period and of the one before.
    best: [Option<i64>; 2],
    lead: Option<i64>,
}

impl ChipClock {
    pub(super) fn new(period: Duration) -> Self {
        Self { period, period_began: Duration::ZERO, best: [None; 2], lead: None }
    }

    pub(super) fn sample(&mut self, arrived: Duration, moment: u32) {
        let (seen, near) =
            ((i64::from(moment) << MOMENT_SHIFT) - arrived.as_nanos() as i64, self.lead.unwrap_or(0));
        let sample = near + (seen.wrapping_sub(near) << UNUSED_BITS >> UNUSED_BITS);
        if arrived >= self.period_began + self.period {
            (self.period_began, self.best) = (arrived, [None, self.best[0]]);
        }
        self.best[0] = self.best[0].max(Some(sample));
        let best = self.best[0].max(self.best[1]);
        if self.lead.zip(best).is_none_or(|(lead, best)| lead.abs_diff(best) >= SMALLEST_STEP) {
            self.lead = best;
        }
    }

    /// In nanoseconds, and not wrapped.
    pub(super) fn lead(&self) -> Option<i64> {
        self.lead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn the_quickest_report_counts_and_drift_is_followed_across_the_wrap() {
        let mut clock = ChipClock::new(1000 * MS);
        let start = (1 << 48) - 5_000_000_000;
        let mut first = None;
        for step in 0..2000 {
            // The chip's clock is slow by 100 parts in a million, and one report in ten is quick.
            let (host, lead) = (10 * MS * step, start - 1000 * i64::from(step));
            let moment = ((host.as_nanos() as i64 + lead) >> MOMENT_SHIFT) as u32;
            clock.sample(host + if step % 10 == 0 { Duration::ZERO } else { 5 * MS }, moment);
            let error = clock.lead().unwrap() - lead;
            assert!((error - *first.get_or_insert(error)).abs() < 500_000, "step {step}");
        }
        assert!(first.unwrap() << UNUSED_BITS <= 0);
    }
}
