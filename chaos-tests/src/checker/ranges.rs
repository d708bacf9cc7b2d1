//! A set of numbers that stays small while they come in runs.

use std::collections::BTreeMap;

/// The last number of each run, by its first.
#[derive(Default)]
pub(super) struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    /// Returns whether the number is new.
    pub(super) fn insert(&mut self, number: u64) -> bool {
        let below = self.0.range(..=number).next_back().map(|(&first, &last)| (first, last));
        if below.is_some_and(|(_, last)| number <= last) {
            return false;
        }
        let first = below.filter(|&(_, last)| last + 1 == number).map_or(number, |(first, _)| first);
        let last = number.checked_add(1).and_then(|next| self.0.remove(&next)).unwrap_or(number);
        self.0.insert(first, last);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set_and_ends_as_one_run() {
        let (mut random, mut ranges, mut plain) =
            (ChaCha8Rng::seed_from_u64(1), Ranges::default(), BTreeSet::new());
        while plain.len() < 300 {
            let number = u64::MAX - random.random_range(0..300);
            assert_eq!(ranges.insert(number), plain.insert(number));
        }
        assert_eq!(ranges.0.len(), 1);
    }
}
