//! One path's MTU, found with padded probes, so that it needs no ICMP (as RFC 8899 does it).

use std::time::Duration;

use tango_wire::EdgeTime;

/// Used until a path has been measured.
pub(super) const ASSUMED: u16 = 1500;
/// Every path is taken to carry this. It goes with each round, so that an outage isn't read as a small MTU.
const SMALLEST: u16 = 576;
const LARGEST: u16 = 9000;
const ROUND: Duration = Duration::from_millis(150);
/// A size is too big once it has been lost in this many rounds that something smaller survived.
const ROUNDS: u8 = 5;
/// How many sizes a round tries.
const STEPS: u16 = 8;

#[derive(Debug)]
pub(super) struct MtuSearch {
    /// The search is for the largest size that passes: at least `good`, and below `bad`.
    good: u16,
    bad: u16,
    /// The sizes being tried, in ascending order. Empty between searches.
    sizes: Vec<u16>,
    rounds: u8,
    /// Whether anything of the last round has arrived.
    answered: bool,
    last_round: Option<EdgeTime>,
}

impl Default for MtuSearch {
    fn default() -> Self {
        Self {
            good: SMALLEST,
            bad: LARGEST + 1,
            sizes: Vec::new(),
            rounds: 0,
            answered: false,
            last_round: None,
        }
    }
}

impl MtuSearch {
    /// The sizes to send now. A search starts every `period`, by checking `mtu` and one byte more.
    pub(super) fn poll(&mut self, now: EdgeTime, mtu: &mut Option<u16>, period: Duration) -> Vec<u16> {
        let wait = if self.sizes.is_empty() { period } else { ROUND };
        if self.last_round.is_some_and(|last| now - last < wait) {
            return Vec::new();
        }
        self.last_round = Some(now);
        let known = mtu.unwrap_or(ASSUMED).clamp(SMALLEST, LARGEST);
        if self.sizes.is_empty() {
            *self =
                Self { sizes: vec![known, LARGEST.min(known + 1)], last_round: Some(now), ..Self::default() };
        }
        self.rounds += u8::from(std::mem::take(&mut self.answered));
        // A check that finds the MTU as it was needs no second round.
        if self.rounds == ROUNDS || self.good == known || self.sizes.last() <= Some(&self.good) {
            self.narrow();
        }
        if self.sizes.is_empty() {
            *mtu = Some(self.good);
            return Vec::new();
        }
        std::iter::once(SMALLEST).chain(self.sizes.iter().copied().filter(|&size| size > self.good)).collect()
    }

    pub(super) fn arrived(&mut self, size: u16) {
        self.answered = true;
        self.good = self.good.max(size.min(self.bad - 1));
    }

    fn narrow(&mut self) {
        self.bad = self.sizes.iter().copied().find(|&size| size > self.good).unwrap_or(self.bad);
        let step = (self.bad - self.good).div_ceil(STEPS).max(1);
        self.sizes = (self.good + step..self.bad).step_by(step.into()).collect();
        self.rounds = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_follows_a_changing_mtu_to_the_byte_and_ignores_an_outage() {
        let (mut search, mut mtu, mut now) = (MtuSearch::default(), None, EdgeTime(0));
        let truths =
            [(1500, 1500), (1400, 1400), (0, 1400), (1499, 1499), (9216, 9000), (1280, 1280), (1281, 1281)];
        for (carries, expected) in truths {
            for _ in 0..2000 {
                now = now + Duration::from_millis(10);
                let sizes = search.poll(now, &mut mtu, Duration::from_secs(5));
                sizes.into_iter().filter(|&size| size <= carries).for_each(|size| search.arrived(size));
            }
            assert_eq!(mtu, Some(expected));
        }
    }
}
