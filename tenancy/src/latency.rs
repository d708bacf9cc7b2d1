//! Latency as a number of prepends, and when that number may change. No IO, no clock.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tango_bgp_adapter::guard::tenants::Budget;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    pub quantum: Duration,
    /// How long a change must last.
    pub hold: Duration,
    /// The most copies of the edge's AS.
    pub most: u8,
}

/// Whether a route comes from within the edge's AS, and whether it stays there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crossing {
    pub from_internal: bool,
    pub to_internal: bool,
}

/// The copies that a link adds over eBGP, the usual one included.
pub fn ceiling(latency: Duration, quantum: Duration) -> u32 {
    latency.as_nanos().div_ceil(quantum.as_nanos().max(1)).clamp(1, u32::MAX.into()) as u32
}

/// The copies that a link adds on receipt over iBGP.
pub fn floor(latency: Duration, quantum: Duration) -> u32 {
    (latency.as_nanos() / quantum.as_nanos().max(1)).min(u32::MAX.into()) as u32
}

impl Tuning {
    /// What has not been measured yet counts as slow.
    pub fn copies(self, latency: Option<Duration>, crossing: Crossing) -> u8 {
        let copies = latency.map_or(u32::MAX, |latency| match crossing {
            Crossing { to_internal: true, .. } => floor(latency, self.quantum),
            Crossing { from_internal: true, .. } => floor(latency, self.quantum).saturating_add(1),
            Crossing { .. } => ceiling(latency, self.quantum),
        });
        copies.min(self.most.into()) as u8
    }
}

/// The latency that AS paths stand for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Level {
    pub latency: Duration,
    pub budget: Budget,
}

/// The measurements of the last `hold`.
#[derive(Debug, Default)]
pub(crate) struct Gauge(VecDeque<(Duration, Duration)>);

impl Gauge {
    /// However long the daemon stalls, one or two measurements decide nothing.
    const FEWEST: usize = 3;

    /// Returns the latency to go by from now on, if that is no longer `settled`.
    ///
    /// The dead band is a quantum to each side of the settled latency, not a margin around each step. So
    /// jitter that spans less than a quantum changes nothing, wherever the steps fall.
    pub(crate) fn observe(
        &mut self,
        tuning: Tuning,
        now: Duration,
        measured: Duration,
        settled: Option<Duration>,
    ) -> Option<Duration> {
        let is_old = |&(at, _): &(Duration, Duration)| at + tuning.hold <= now;
        self.0.push_back((now, measured));
        while self.0.len() > Self::FEWEST && self.0.get(1).is_some_and(is_old) {
            self.0.pop_front();
        }
        if self.0.len() < Self::FEWEST || !self.0.front().is_some_and(is_old) {
            return None;
        }
        let mut sorted: Vec<_> = self.0.iter().map(|&(_, measured)| measured).collect();
        sorted.sort_unstable();
        let (least, most) = (*sorted.first()?, *sorted.last()?);
        let moved = settled.is_none_or(|at| least >= at + tuning.quantum || most + tuning.quantum <= at);
        moved.then(|| sorted[sorted.len() / 2])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    const TUNING: Tuning = Tuning { quantum: ms(10), hold: ms(1000), most: 8 };

    /// Each latency that is settled on, given a measurement every quarter of a second.
    fn settlements(measured: impl IntoIterator<Item = u64>) -> Vec<Duration> {
        let (mut gauge, mut settled) = (Gauge::default(), Vec::new());
        for (measured, step) in measured.into_iter().zip(0..) {
            settled.extend(gauge.observe(TUNING, ms(250 * step), ms(measured), settled.last().copied()));
        }
        settled
    }

    #[test]
    fn it_is_the_ceiling_over_ebgp_and_the_floor_over_ibgp_up_to_the_cap() {
        let copies = |from_internal, to_internal| {
            let latencies = [Some(0), Some(9), Some(10), Some(11), Some(25), Some(500), None];
            latencies.map(|latency| TUNING.copies(latency.map(ms), Crossing { from_internal, to_internal }))
        };
        assert_eq!(copies(false, false), [1, 1, 1, 2, 3, 8, 8]);
        assert_eq!(copies(false, true), [0, 0, 1, 1, 2, 8, 8]);
        assert_eq!(copies(true, false), [1, 1, 2, 2, 3, 8, 8]);
    }

    #[test]
    fn a_lasting_change_is_followed_in_one_step_and_a_brief_one_is_not() {
        let spells = [(15, 10), (90, 4), (15, 10), (38, 1), (45, 10), (15, 10)];
        let measured = spells.into_iter().flat_map(|(latency, count)| std::iter::repeat_n(latency, count));
        assert_eq!(settlements(measured), [ms(15), ms(45), ms(15)]);
    }

    proptest! {
        #[test]
        fn jitter_under_a_quantum_never_changes_it(base in 0..100u64, spells in prop::collection::vec((0..10u64, 5..20usize), 1..30)) {
            let measured = spells.into_iter().flat_map(|(jitter, count)| std::iter::repeat_n(base + jitter, count));
            prop_assert_eq!(settlements(measured).len(), 1);
        }
    }
}
