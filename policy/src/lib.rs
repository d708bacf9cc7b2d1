//! Path scores, class objectives and reroute decisions, for the edge that receives.
//!
//! Feed [`Paths`] one [`Sample`] of each path in every window, then ask each class's [`Steering`] whether
//! to move. There is no IO and no clock here: a time is a `Duration` since any fixed origin. `P` is the
//! caller's name for a path.

mod delay;
mod history;
mod hold_down;
mod objective;
mod paths;
mod steering;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use objective::{Limits, Objective};
pub use paths::{Paths, Score};
pub use steering::{Move, Reason, Steering};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    /// The time between samples.
    pub window: Duration,
    /// How often the sender is taken to probe, until its probes show it.
    pub probe_interval: Duration,
    /// For how many windows in a row another path must be better.
    pub better_windows: u32,
    pub delay_margin: Duration,
    pub jitter_margin: Duration,
    /// From 0 to 1.
    pub loss_margin: f64,
    pub missed_probes: u32,
    /// The first hold-down. Each further one is twice as long.
    pub hold_down: Duration,
}

/// What arrived on one path during one window.
///
/// Delays are raw: they include an offset between the two edges' clocks, which is the same on every path.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub probes: Arrivals,
    pub data: Arrivals,
    /// How many packets the sequence numbers account for. A straggler makes it fewer than arrived.
    pub expected: u64,
    /// How many of the arrivals filled a gap in the sequence numbers.
    pub stragglers: u64,
    /// The sum of the differences between successive packets' delays.
    pub jitter_sum: Duration,
    /// When the newest packet was sent, such that adding its raw delay gives its arrival.
    pub last_sent: Duration,
    /// The same for the newest probe.
    pub last_probe_sent: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Arrivals {
    pub count: u64,
    pub mean_delay: Duration,
}

impl Arrivals {
    fn delay(self) -> Option<Duration> {
        (self.count > 0).then_some(self.mean_delay)
    }
}

impl Sample {
    fn packets(&self) -> u64 {
        self.probes.count + self.data.count
    }
}
