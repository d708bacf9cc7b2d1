//! One path's delay, as its data would meet it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Sample;

/// The typical delay is the median of this many windows.
const WINDOWS: usize = 15;
/// Data must be slower than probes in this many windows before it counts against the path.
const EXCESSES: usize = 3;
/// For how long after the last data it goes on counting.
const EXCESS_LASTS: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Delay {
    windows: VecDeque<Duration>,
    probe: Option<Duration>,
    /// By how much data was slower than probes, in the last windows that had data.
    excesses: VecDeque<Duration>,
    last_data: Duration,
}

impl Delay {
    pub(crate) fn observe(&mut self, now: Duration, sample: &Sample) {
        if now.saturating_sub(self.last_data) > EXCESS_LASTS {
            self.excesses.clear();
        }
        self.probe = sample.probes.delay().or(self.probe);
        if let (Some(data), Some(probe)) = (sample.data.delay(), self.probe) {
            push(&mut self.excesses, data.saturating_sub(probe), EXCESSES);
            self.last_data = now;
        }
        if let Some(delay) = sample.data.delay().or(sample.probes.delay().map(|probe| probe + self.excess()))
        {
            push(&mut self.windows, delay, WINDOWS);
        }
    }

    /// The newest window's delay.
    pub(crate) fn latest(&self) -> Option<Duration> {
        self.windows.back().copied()
    }

    pub(crate) fn typical(&self) -> Option<Duration> {
        let mut sorted = Vec::from(self.windows.clone());
        sorted.sort_unstable();
        sorted.get(sorted.len() / 2).copied()
    }

    /// By how much the path consistently favours probes.
    pub(crate) fn excess(&self) -> Duration {
        self.excesses.iter().min().copied().filter(|_| self.excesses.len() == EXCESSES).unwrap_or_default()
    }
}

pub(crate) fn push<T>(recent: &mut VecDeque<T>, value: T, most: usize) {
    recent.push_back(value);
    recent.drain(..recent.len().saturating_sub(most));
}
