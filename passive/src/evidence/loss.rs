//! A loss rate that is as exact as a long history allows, and yet follows a change as soon as it is certain.

use std::collections::VecDeque;
use std::time::Duration;

use super::Estimate;

/// The seconds over which each count fades. The last gives the estimate, and the others find slight changes.
const SPANS: [f64; 3] = [5.0, 20.0, 60.0];
/// Among so many of the latest readings, a change is placed exactly.
const RECENT: usize = 24;
/// The log-likelihood ratio that proves a change. Chance reaches it about once in ten million looks.
const CHANGE: f64 = 14.0;
/// Fewer losses than this prove no rise, however clean the history.
const FEWEST: f64 = 4.5;
/// Standard deviations to each bound.
const Z: f64 = 2.5;
const REMEMBERED: usize = 16;
/// A reading that is late doesn't make the history older.
const LONGEST_READING: f64 = 0.2;

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    segments: f64,
    resent: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Losses {
    counts: [Count; SPANS.len()],
    /// The readings since the last change, the latest first.
    recent: VecDeque<Count>,
    /// The segments since the last retransmission, and the rate until then.
    clean: (f64, f64),
    /// The retransmissions of the latest readings, bursts and all.
    latest: [u64; REMEMBERED],
}

impl Losses {
    /// Time passes only with traffic, so a quiet next hop keeps what is known of it.
    pub(crate) fn add(&mut self, segments: u64, resent: u64, elapsed: Duration) {
        if segments == 0 {
            return;
        }
        let reading = Count { segments: segments as f64, resent: self.without_burst(resent) as f64 };
        self.recent.truncate(RECENT - 1);
        self.recent.push_front(reading);
        for (count, span) in self.counts.iter_mut().zip(SPANS) {
            *count = count.then(reading, (-elapsed.as_secs_f64().min(LONGEST_READING) / span).exp());
        }
        self.find_change();
        self.find_recovery(reading);
    }

    /// A few probing slots take longer to prove that loss has ended than the recent readings last.
    fn find_recovery(&mut self, reading: Count) {
        let ([.., history], (segments, rate)) = (self.counts, &mut self.clean);
        *segments += reading.segments;
        if reading.resent > 0.0 {
            self.clean = (0.0, history.resent / history.segments);
        } else if *segments * *rate >= CHANGE {
            self.counts.fill(Count { segments: *segments, resent: 0.0 });
            self.recent.truncate(self.recent.iter().take_while(|count| count.resent == 0.0).count());
            *rate = 0.0;
        }
    }

    /// Forgets all that came before the likeliest moment of a change, if there has surely been one.
    fn find_change(&mut self) {
        let [.., history] = self.counts;
        let since_each = self.recent.iter().scan(Count::default(), |sum, &earlier| {
            *sum = sum.then(earlier, 1.0);
            Some(*sum)
        });
        let weighed =
            since_each.chain(self.counts).enumerate().map(|(at, since)| (since.surprise(history), at, since));
        if let Some((CHANGE.., at, since)) = weighed.max_by(|a, b| a.0.total_cmp(&b.0)) {
            self.counts[at.saturating_sub(self.recent.len())..].fill(since);
            self.recent.truncate(at + 1);
        }
    }

    /// The score interval of a Poisson count.
    pub(crate) fn estimate(&self) -> Option<Estimate> {
        let [.., Count { segments, resent }] = self.counts;
        let (centre, reach) = (resent + Z * Z / 2.0, Z * (resent + Z * Z / 4.0).sqrt());
        let [low, likely, high] =
            [centre - reach, resent, centre + reach].map(|count| (count / segments).clamp(0.0, 1.0));
        (segments > 0.0).then_some(Estimate { low, likely, high })
    }

    /// A stall makes every flow resend at once, which is one event and no rate. So a reading counts for little
    /// more than the third worst before it: loss that lasts is believed in full from its fourth reading.
    fn without_burst(&mut self, resent: u64) -> u64 {
        let mut sorted = self.latest;
        sorted.sort_unstable();
        self.latest.rotate_left(1);
        self.latest[REMEMBERED - 1] = resent;
        resent.min(2 + 2 * sorted[REMEMBERED - 3])
    }
}

impl Count {
    /// A share of this, and all of `more`.
    fn then(self, more: Self, kept: f64) -> Self {
        Self { segments: self.segments * kept + more.segments, resent: self.resent * kept + more.resent }
    }

    /// The log of how much likelier this count is at its own rate than at the history's.
    fn surprise(self, history: Self) -> f64 {
        let (seen, expected) = (self.resent, self.segments * history.resent / history.segments);
        match seen {
            0.0 => expected,
            _ if seen.max(expected) < FEWEST => 0.0,
            _ => expected - seen + seen * (seen / expected).ln(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(readings: &[(usize, u64)]) -> Estimate {
        let mut losses = Losses::default();
        for &(times, resent) in readings {
            (0..times).for_each(|_| losses.add(500, resent, Duration::from_millis(100)));
        }
        losses.estimate().unwrap()
    }

    #[test]
    fn a_long_clean_history_does_not_hide_new_loss_nor_a_lossy_one_its_end() {
        assert!(after(&[(600, 0), (6, 4)]).low > 0.003);
        assert!(after(&[(600, 4), (30, 0)]).high < 0.002);
        let steady = after(&[(600, 4)]);
        assert!(steady.low > 0.007 && steady.high < 0.009, "{steady:?}");
    }

    #[test]
    fn a_trickle_of_clean_segments_shows_that_loss_has_ended() {
        let mut losses = Losses::default();
        let readings = std::iter::repeat_n((500, 4), 30).chain(std::iter::repeat_n((10, 0), 200));
        readings.for_each(|(segments, resent)| losses.add(segments, resent, Duration::from_millis(100)));
        assert_eq!(losses.estimate().unwrap().likely, 0.0);
    }

    #[test]
    fn a_burst_is_no_rate() {
        assert!(after(&[(600, 0), (2, 300)]).low < 0.0001);
        assert_eq!(Losses::default().estimate(), None);
    }
}
