//! From the monitors' counts to what can be said of a next hop, and with how much confidence.

mod delay;
mod demand;
mod loss;
mod standing;

use std::ops::AddAssign;
use std::time::Duration;

pub(crate) use delay::Delays;
pub(crate) use demand::{Demand, Rate};
pub(crate) use loss::Losses;
pub(crate) use standing::Standing;

/// What one destination sent through one next hop over some time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    pub bytes: u64,
    /// Those that the loss monitor watched, and the runs of them that were resent.
    pub segments: u64,
    pub resent: u64,
    pub handshakes: u64,
    pub delay_sum: Duration,
}

impl AddAssign for Reading {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.segments += more.segments;
        self.resent += more.resent;
        self.handshakes += more.handshakes;
        self.delay_sum += more.delay_sum;
    }
}

/// A figure, between bounds that hold about 99 times in 100.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Estimate {
    pub low: f64,
    pub likely: f64,
    pub high: f64,
}
