//! A next hop's delay: the median of its latest readings, which a few slow handshakes can't drag.

use std::collections::VecDeque;
use std::time::Duration;

use super::Estimate;

const KEPT: usize = 15;
/// With fewer, even the least and the greatest don't bound the median well.
const FEWEST: usize = 7;

#[derive(Clone, Debug, Default)]
pub(crate) struct Delays(VecDeque<f32>);

impl Delays {
    pub(crate) fn add(&mut self, handshakes: u64, sum: Duration) {
        if handshakes > 0 {
            self.0.truncate(KEPT - 1);
            self.0.push_front(sum.as_secs_f32() / handshakes as f32);
        }
    }

    /// In seconds. The bounds are order statistics, which assume nothing of the distribution.
    pub(crate) fn estimate(&self) -> Option<Estimate> {
        let (count, outliers) = (self.0.len(), self.0.len().checked_sub(FEWEST)? / 4);
        let mut sorted = Vec::from(self.0.clone());
        sorted.sort_by(f32::total_cmp);
        let [low, likely, high] = [outliers, count / 2, count - 1 - outliers].map(|rank| sorted[rank].into());
        Some(Estimate { low, likely, high })
    }
}
