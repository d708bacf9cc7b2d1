//! What became of each packet of a stream.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub sent: Instant,
    /// One way, of the first copy to arrive.
    pub delay: Option<Duration>,
    pub copies: u32,
    /// A packet sent later arrived first.
    pub overtaken: bool,
}

/// The packets of a stream, in the order in which they were sent.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub samples: Vec<Sample>,
    /// Datagrams that arrived but were never sent in that form.
    pub corrupt: usize,
}

impl Record {
    /// The packets sent from `start` until just before `end`.
    pub fn between(&self, start: Instant, end: Instant) -> Self {
        let samples = self.samples.iter().filter(|sample| (start..end).contains(&sample.sent));
        Self { samples: samples.copied().collect(), corrupt: self.corrupt }
    }

    pub fn sent(&self) -> usize {
        self.samples.len()
    }

    pub fn received(&self) -> usize {
        self.delays().count()
    }

    pub fn lost(&self) -> usize {
        self.sent() - self.received()
    }

    pub fn duplicates(&self) -> usize {
        self.samples.iter().map(|sample| sample.copies.saturating_sub(1) as usize).sum()
    }

    pub fn reordered(&self) -> usize {
        self.samples.iter().filter(|sample| sample.overtaken).count()
    }

    pub fn delays(&self) -> impl Iterator<Item = Duration> {
        self.samples.iter().filter_map(|sample| sample.delay)
    }

    pub fn median_delay(&self) -> Option<Duration> {
        quantile(self.delays(), 0.5)
    }

    /// Each run of lost packets: when it began, and how long it was until one that arrived was sent.
    pub fn gaps(&self) -> Vec<(Instant, Duration)> {
        self.spells(|sample| sample.delay.is_none())
    }

    pub fn longest_gap(&self) -> Duration {
        self.gaps().into_iter().map(|(_, length)| length).max().unwrap_or_default()
    }

    /// Each run of packets that were `bad`, timed by when they were sent. An unfinished run counts.
    pub fn spells(&self, bad: impl Fn(&Sample) -> bool) -> Vec<(Instant, Duration)> {
        let (mut spells, mut start) = (Vec::new(), None);
        for sample in &self.samples {
            if bad(sample) {
                start.get_or_insert(sample.sent);
            } else if let Some(start) = start.take() {
                spells.push((start, sample.sent - start));
            }
        }
        spells.extend(start.zip(self.samples.last()).map(|(start, last)| (start, last.sent - start)));
        spells
    }
}

/// The nearest-rank quantile, with `fraction` from 0 to 1.
pub fn quantile<T: PartialOrd>(values: impl IntoIterator<Item = T>, fraction: f64) -> Option<T> {
    let mut values: Vec<T> = values.into_iter().collect();
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    let rank = (fraction * values.len() as f64).ceil() as usize;
    values.into_iter().nth(rank.saturating_sub(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_gaps_and_duplicates_are_counted() {
        let (start, ms) = (Instant::now(), Duration::from_millis(1));
        let samples = (0..).zip([1, 0, 0, 0, 3, 1, 0, 0]).map(|(index, copies)| Sample {
            sent: start + index * ms,
            delay: (copies > 0).then_some(index * ms),
            copies,
            overtaken: false,
        });
        let record = Record { samples: samples.collect(), corrupt: 0 };
        assert_eq!((record.lost(), record.duplicates(), record.median_delay()), (5, 2, Some(4 * ms)));
        assert_eq!(record.gaps(), [(start + ms, 3 * ms), (start + 6 * ms, ms)]);
        assert_eq!(record.between(start + 4 * ms, start + 6 * ms).lost(), 0);
    }
}
