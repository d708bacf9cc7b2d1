//! One path's loss and jitter over the last seconds.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Sample;
use crate::delay::push;

/// A stretch of time that ends with the last window.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Span {
    /// Long enough to show heavy loss at once.
    Short,
    /// What operators see.
    Medium,
    /// Long enough to show light loss in probes alone.
    Long,
}

const LENGTHS: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(30)];

const STEP: Duration = Duration::from_millis(250);
/// A gap in the sequence numbers is loss once it has stayed open for this many windows.
const REORDER_WINDOWS: usize = 5;

/// Counts since the path was first heard, or over a span.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) probes: u64,
    pub(crate) data: u64,
    lost: i64,
    jitter_sum: Duration,
}

impl Counts {
    pub(crate) fn lost(&self) -> u64 {
        self.lost.max(0).cast_unsigned()
    }

    pub(crate) fn loss(&self) -> Loss {
        Loss { lost: self.lost(), arrived: self.probes + self.data }
    }

    pub(crate) fn jitter(&self) -> Duration {
        self.jitter_sum.div_f64((self.probes + self.data).max(1) as f64)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Loss {
    pub(crate) lost: u64,
    pub(crate) arrived: u64,
}

impl Loss {
    pub(crate) fn rate(self) -> f64 {
        self.lost as f64 / self.sent()
    }

    /// Whether this is higher than `other` by `margin`, and by more than chance explains.
    pub(crate) fn exceeds(self, other: Self, margin: f64) -> bool {
        let difference = self.rate() - other.rate();
        difference > margin && difference > 3.0 * (self.variance() + other.variance()).sqrt()
    }

    /// Whether this is over `limit` by more than chance explains.
    pub(crate) fn is_over(self, limit: f64) -> bool {
        self.rate() - limit > 2.0 * (limit / self.sent()).sqrt() && self.lost > 1
    }

    fn sent(self) -> f64 {
        (self.lost + self.arrived).max(1) as f64
    }

    /// Poisson, with one loss added so that a few clean packets don't pass for certainty.
    fn variance(self) -> f64 {
        (self.lost + 1) as f64 / self.sent().powi(2)
    }
}

#[derive(Debug, Default)]
pub(crate) struct History {
    total: Counts,
    /// Sequence numbers that have not arrived.
    missing: i64,
    stragglers: i64,
    /// Packets that were counted as lost, and then came.
    late: u64,
    /// Both, after each recent window.
    recent: VecDeque<(i64, i64)>,
    snapshots: VecDeque<(Duration, Counts)>,
    /// The oldest snapshot within each span. Every class asks for these many times in every window.
    starts: [Counts; 3],
    /// When the first of `starts` leaves its span.
    starts_until: Duration,
}

impl History {
    /// With `count_loss` false, the gaps that this sample shows are forgiven.
    pub(crate) fn observe(&mut self, now: Duration, sample: &Sample, count_loss: bool) {
        if self.snapshots.back().is_none_or(|&(at, _)| now >= at + STEP) {
            let most = LENGTHS[Span::Long as usize].div_duration_f64(STEP) as usize + 1;
            push(&mut self.snapshots, (now, self.total), most);
        }
        if now > self.starts_until || self.snapshots.len() == 1 {
            self.find_starts(now);
        }
        self.total.probes += sample.probes.count;
        self.total.data += sample.data.count;
        self.total.jitter_sum += sample.jitter_sum;
        let gap = sample.expected.cast_signed() - sample.packets().cast_signed();
        self.missing = (self.missing + if count_loss { gap } else { gap.min(0) }).max(0);
        self.stragglers += sample.stragglers.cast_signed();
        push(&mut self.recent, (self.missing, self.stragglers), REORDER_WINDOWS);
        self.count_lost();
    }

    /// Steady reordering leaves some gap open after every window, though each soon closes. So the count rises
    /// only by the old gaps that the stragglers since can't all have filled.
    fn count_lost(&mut self) {
        let at_most = self.recent.iter().map(|&(missing, _)| missing).min().unwrap_or(0);
        let at_least =
            self.recent.front().map_or(0, |&(missing, before)| missing - (self.stragglers - before));
        let lost = self.total.lost.max(at_least).min(at_most);
        self.late += (self.total.lost - lost).max(0).cast_unsigned();
        self.total.lost = lost;
    }

    fn find_starts(&mut self, now: Duration) {
        self.starts_until = Duration::MAX;
        for (start, length) in self.starts.iter_mut().zip(LENGTHS) {
            let first = self.snapshots.partition_point(|&(at, _)| at + length < now);
            let (at, counts) = self.snapshots.get(first).copied().unwrap_or((now, self.total));
            (*start, self.starts_until) = (counts, self.starts_until.min(at + length));
        }
    }

    pub(crate) fn add_lost(&mut self, packets: u32) {
        self.missing += i64::from(packets);
    }

    /// Starts the spans afresh with the next window. The totals go on.
    pub(crate) fn forget(&mut self) {
        self.snapshots.clear();
    }

    pub(crate) fn total(&self) -> Counts {
        self.total
    }

    pub(crate) fn late(&self) -> u64 {
        self.late
    }

    pub(crate) fn over(&self, span: Span) -> Counts {
        let then = &self.starts[span as usize];
        Counts {
            probes: self.total.probes - then.probes,
            data: self.total.data - then.data,
            lost: self.total.lost - then.lost,
            jitter_sum: self.total.jitter_sum - then.jitter_sum,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::Arrivals;

    #[test]
    fn a_packet_that_comes_after_it_was_given_up_is_late_and_no_longer_lost() {
        let (mut history, mut now) = (History::default(), Duration::ZERO);
        let mut window = |expected, count, stragglers| {
            now += Duration::from_millis(10);
            let data = Arrivals { count, ..Arrivals::default() };
            history.observe(now, &Sample { expected, data, stragglers, ..Sample::default() }, true);
            (history.total().lost(), history.late())
        };
        window(10, 7, 0);
        assert_eq!((0..REORDER_WINDOWS).map(|_| window(1, 1, 0)).last(), Some((3, 0)));
        assert_eq!(window(0, 2, 2), (1, 2));
    }

    #[test]
    fn each_span_agrees_with_a_search_of_the_snapshots_through_pauses_and_outages() {
        let (mut history, mut now) = (History::default(), Duration::ZERO);
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let sample = Sample { probes: Arrivals { count: 1, ..Arrivals::default() }, ..Sample::default() };
        for _ in 0..30_000 {
            let longest = if random.random_ratio(1, 500) { 8000 } else { 30 };
            now += Duration::from_millis(random.random_range(0..longest));
            if random.random_ratio(1, 5000) {
                history.forget();
            }
            history.observe(now, &sample, true);
            for (span, length) in [Span::Short, Span::Medium, Span::Long].into_iter().zip(LENGTHS) {
                let (_, then) = history.snapshots.iter().find(|(at, _)| *at + length >= now).unwrap();
                assert_eq!(
                    history.over(span).probes,
                    history.total.probes - then.probes,
                    "{span:?} at {now:?}"
                );
            }
        }
    }
}
