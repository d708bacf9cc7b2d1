//! What a class wants of a path, and whether one path serves that better than another.

use std::time::Duration;

use crate::history::Loss;
use crate::history::Span::{Long, Medium, Short};
use crate::paths::{Path, Paths};

/// A path that loses this much more than another fails every objective but a pin.
const HEAVY_LOSS: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Objective<P> {
    Delay,
    /// Among equals, the lowest delay.
    Loss,
    /// Among equals, the lowest delay.
    Jitter,
    /// Stay, unless the path is over a limit and another is within them all.
    Limit(Limits),
    /// This path whenever it is up, and otherwise the lowest delay.
    Pinned(P),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub delay: Option<Duration>,
    pub jitter: Option<Duration>,
    /// From 0 to 1.
    pub loss: Option<f64>,
}

impl<P: Copy + Ord> Paths<P> {
    /// Whether, in this window, `candidate` serves `objective` better than `current` by the margin.
    pub(crate) fn is_better(&self, objective: Objective<P>, candidate: &Path, current: &Path) -> bool {
        if self.loses_heavily(candidate, current) {
            return false;
        }
        if self.loses_heavily(current, candidate) {
            return true;
        }
        let tuning = &self.tuning;
        let faster = (candidate.delay.latest().zip(current.delay_at_least()))
            .is_some_and(|(candidate, current)| candidate + tuning.delay_margin < current);
        let both = |span| (candidate.counts(span), current.counts(span));
        // A tie is a quarter of the margin, so that a move for delay never sets up a move back.
        match objective {
            Objective::Delay | Objective::Pinned(_) => faster,
            Objective::Loss => {
                let [short, medium, long] =
                    [Short, Medium, Long].map(both).map(|(a, b)| (a.loss(), b.loss()));
                let tied = |&(new, old): &(Loss, Loss)| new.rate() <= old.rate() + tuning.loss_margin / 4.0;
                let spans = [short, medium, long];
                let cleaner = spans.iter().any(|(new, old)| old.exceeds(*new, tuning.loss_margin));
                (cleaner && tied(&short) && tied(&medium)) || (faster && spans.iter().all(tied))
            }
            Objective::Jitter => {
                let [short, medium] = [Short, Medium].map(both).map(|(a, b)| (a.jitter(), b.jitter()));
                let tied = |(new, old): (Duration, Duration)| new <= old + tuning.jitter_margin / 4;
                short.0 + tuning.jitter_margin < short.1 || (faster && tied(short) && tied(medium))
            }
            Objective::Limit(limits) => self.is_over(limits, current) && self.is_within(limits, candidate),
        }
    }

    /// Orders the paths that a class could move to: the lowest is the best.
    pub(crate) fn rank(&self, objective: Objective<P>, path: &Path) -> impl Ord + use<P> {
        let recent = path.counts(Medium);
        let primary = match objective {
            Objective::Delay | Objective::Pinned(_) => 0.0,
            Objective::Loss => recent.loss().rate() / self.tuning.loss_margin,
            Objective::Jitter => path.counts(Short).jitter().div_duration_f64(self.tuning.jitter_margin),
            Objective::Limit(limits) => f64::from(!self.is_within(limits, path)),
        };
        let failing = recent.loss().is_over(HEAVY_LOSS);
        (path.hold_down.holds(self.now), failing, primary as u64, path.delay.typical())
    }

    /// Whether a path treats data worse than probes, which is how a path lures traffic.
    pub(crate) fn favours_probes(&self, path: &Path) -> bool {
        path.delay.excess() > self.tuning.delay_margin || self.drops_data(path)
    }

    pub(crate) fn loses_heavily(&self, path: &Path, other: &Path) -> bool {
        let loss = |path: &Path, span| path.counts(span).loss();
        let recently = loss(path, Short).rate() > HEAVY_LOSS / 2.0;
        self.drops_data(path)
            || (recently
                && [Short, Medium].iter().any(|&s| loss(path, s).exceeds(loss(other, s), HEAVY_LOSS)))
    }

    /// Catches a thin flow's loss, which the probes around it would dilute.
    fn drops_data(&self, path: &Path) -> bool {
        let data = self.data_loss(path);
        let probes = path.counts(Medium).lost() - data.lost;
        data.lost >= 8 + 4 * probes && data.rate() > 0.5
    }

    fn is_over(&self, limits: Limits, path: &Path) -> bool {
        let lossy = |limit| [Short, Medium, Long].iter().any(|&span| path.counts(span).loss().is_over(limit));
        self.is_slow_or_unsteady(limits, path) || limits.loss.is_some_and(lossy)
    }

    fn is_within(&self, limits: Limits, path: &Path) -> bool {
        let clean = |limit| path.counts(Medium).loss().rate() <= limit;
        !self.is_over(limits, path) && limits.loss.is_none_or(clean)
    }

    fn is_slow_or_unsteady(&self, limits: Limits, path: &Path) -> bool {
        let delay = path.delay.latest().map(|raw| self.true_delay(raw));
        limits.delay.is_some_and(|limit| delay > Some(limit))
            || limits.jitter.is_some_and(|limit| path.counts(Short).jitter() > limit)
    }
}
