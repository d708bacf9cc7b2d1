//! A rate of traffic over the last seconds, and the demand that it makes.

use std::time::Duration;

const SPAN: f64 = 2.0;
const HEADROOM: f64 = 1.05;
/// A lull is this long under this share of what is planned for.
const LULL: Duration = Duration::from_secs(30);
const SHRUNK: f64 = 0.8;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rate {
    bits: f64,
    seconds: f64,
}

impl Rate {
    pub(crate) fn add(&mut self, bytes: u64, elapsed: Duration) {
        let kept = (-elapsed.as_secs_f64() / SPAN).exp();
        self.bits = self.bits * kept + 8.0 * bytes as f64;
        self.seconds = self.seconds * kept + elapsed.as_secs_f64();
    }

    /// Whole bits a second, so that a rate that fades reaches zero.
    pub(crate) fn get(self) -> f64 {
        if self.seconds > 0.0 { (self.bits / self.seconds).floor() } else { 0.0 }
    }
}

/// What is planned for. It rises at once and falls only after a long lull, so that ripples move nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    pub planned: f64,
    /// When the lull began, and the highest rate in it.
    lull: Option<(Duration, f64)>,
}

impl Demand {
    pub(crate) fn follow(&mut self, now: Duration, rate: f64) {
        if rate >= self.planned * SHRUNK {
            self.lull = None;
            self.planned = if rate > self.planned { rate * HEADROOM } else { self.planned };
            return;
        }
        let (since, most) = self.lull.get_or_insert((now, rate));
        *most = most.max(rate);
        if now >= *since + LULL {
            *self = Self { planned: *most * HEADROOM, lull: None };
        }
    }
}
