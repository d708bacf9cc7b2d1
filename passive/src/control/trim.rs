//! Keeps a link within its capacity when its slots carry more than their share, as with a few heavy flows.

use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(3);
/// Then the whole capacity is tried again.
const LIFETIME: Duration = Duration::from_secs(600);
/// Each correction goes this much further than the excess, since the slots that leave may be light ones.
const CAUTION: f64 = 0.95;
/// Demands that are wrong by more than this are the operator's to put right.
const LEAST: f64 = 0.25;

/// What a link has carried so far, and what its slots should carry by the demands, in bits a second.
#[derive(Clone, Copy)]
pub(super) struct Gauge {
    pub bytes: u64,
    pub expected: f64,
}

#[derive(Default)]
pub(super) struct Trim {
    window: Option<(Duration, Gauge)>,
    /// The share of the capacity to plan for.
    share: Option<f64>,
    /// When that ends. An inherited one's lifetime starts afresh.
    until: Option<Duration>,
}

impl Trim {
    pub(super) fn inherited(share: f64) -> Self {
        Self { share: Some(share.clamp(LEAST, 1.0)), ..Self::default() }
    }

    pub(super) fn share(&self) -> f64 {
        self.share.unwrap_or(1.0)
    }

    /// Returns the share, if it has just been lowered.
    pub(super) fn review(
        &mut self,
        now: Duration,
        capacity: f64,
        gauge: impl FnOnce() -> Gauge,
    ) -> Option<f64> {
        self.share.take_if(|_| now >= *self.until.get_or_insert(now + LIFETIME));
        if self.window.is_some_and(|(began, _)| now < began + WINDOW) {
            return None;
        }
        let after = gauge();
        let (began, before) = self.window.replace((now, after))?;
        let carried = 8.0 * after.bytes.saturating_sub(before.bytes) as f64 / (now - began).as_secs_f64();
        // An overload that the demands foresee is one that the plan is already putting right, or can't.
        let (expected, held) = (before.expected.max(after.expected), self.share());
        if carried > capacity && expected <= capacity * held * (1.0 + f64::from(f32::EPSILON)) {
            // In whole thousandths, so that it is the same once it has been stored.
            let share = ((CAUTION * expected / carried).max(LEAST) * 1e3).floor() / 1e3;
            (self.share, self.until) = (Some(share), Some(now + LIFETIME));
        }
        self.share.filter(|&share| share < held)
    }
}
