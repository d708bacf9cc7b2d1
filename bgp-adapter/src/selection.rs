//! Which announcements get the pool's prefixes. One announcement is seen by every peer, each by its own path.
//!
//! This is maximum coverage, so the search is by branch and bound. It starts from the greedy answer and keeps
//! the best so far if it runs out of steps.

use std::cmp::Reverse;
use std::collections::BTreeSet;

const MAX_STEPS: usize = 20_000;

/// One path of one peer, other than its default.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gain {
    pub peer: usize,
    pub path: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub gains: BTreeSet<Gain>,
    /// Breaks ties. It must not be zero, or a candidate that adds nothing could be chosen.
    pub cost: u64,
}

/// Greater is better: first give as many peers as possible a second path, then the most paths overall.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score {
    pub peers: usize,
    pub paths: usize,
    cost: Reverse<u64>,
}

impl Score {
    pub fn of(candidates: &[Candidate], chosen: &[usize]) -> Self {
        let gains: BTreeSet<_> = chosen.iter().flat_map(|&index| &candidates[index].gains).collect();
        Self {
            peers: gains.iter().map(|gain| gain.peer).collect::<BTreeSet<_>>().len(),
            paths: gains.len(),
            cost: Reverse(chosen.iter().map(|&index| candidates[index].cost).sum()),
        }
    }
}

/// The indices of the best candidates: all of `fixed`, and others up to a total of `prefixes`.
pub fn choose(candidates: &[Candidate], fixed: &[usize], prefixes: usize) -> Vec<usize> {
    let dominated = |index: usize| {
        let this = &candidates[index];
        candidates.iter().enumerate().any(|(other_index, other)| {
            this.gains.is_subset(&other.gains)
                && other.cost <= this.cost
                && (other != this || other_index < index)
        })
    };
    let open: Vec<_> =
        (0..candidates.len()).filter(|index| !fixed.contains(index) && !dominated(*index)).collect();
    let best = (Score::of(candidates, fixed), fixed.to_vec());
    let mut solver = Solver { candidates, prefixes, best, steps: 0 };
    solver.extend(&mut fixed.to_vec(), &open);
    solver.best.1
}

struct Solver<'a> {
    candidates: &'a [Candidate],
    prefixes: usize,
    best: (Score, Vec<usize>),
    steps: usize,
}

impl Solver<'_> {
    fn extend(&mut self, chosen: &mut Vec<usize>, open: &[usize]) {
        let here = Score::of(self.candidates, chosen);
        if here > self.best.0 {
            self.best = (here, chosen.clone());
        }
        let room = self.prefixes.saturating_sub(chosen.len());
        if room == 0 {
            return;
        }
        let with = |more: &[usize]| Score::of(self.candidates, &[chosen, more].concat());
        let mut options: Vec<_> = open.iter().map(|&index| (with(&[index]), index)).collect();
        options.retain(|(score, _)| score.paths > here.paths);
        options.sort_by_key(|&(score, index)| (Reverse(score), index));
        self.steps += open.len();
        let open: Vec<_> = options.iter().map(|&(_, index)| index).collect();
        let all = with(&open);

        for (position, &index) in open.iter().enumerate() {
            // A candidate adds no more later than it would now.
            let most = |measure: fn(&Score) -> usize| {
                let mut gains: Vec<_> =
                    options[position..].iter().map(|(s, _)| measure(s) - measure(&here)).collect();
                gains.sort_unstable_by_key(|&gain| Reverse(gain));
                (measure(&here) + gains.iter().take(room).sum::<usize>()).min(measure(&all))
            };
            let bound =
                Score { peers: most(|score| score.peers), paths: most(|score| score.paths), cost: here.cost };
            if bound <= self.best.0 || (position > 0 && self.steps > MAX_STEPS) {
                return;
            }
            chosen.push(index);
            self.extend(chosen, &open[position + 1..]);
            chosen.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn best_of_all_subsets(candidates: &[Candidate], fixed: &[usize], prefixes: usize) -> Score {
        let subsets = (0..1u32 << candidates.len())
            .map(|mask| (0..candidates.len()).filter(|index| mask >> index & 1 == 1).collect::<Vec<_>>());
        let allowed =
            subsets.filter(|s| s.len() <= prefixes.max(fixed.len()) && fixed.iter().all(|f| s.contains(f)));
        allowed.map(|subset| Score::of(candidates, &subset)).max().unwrap()
    }

    fn candidate() -> impl Strategy<Value = Candidate> {
        (prop::collection::btree_map(0..4usize, 0..3usize, 0..4), 1..4u64).prop_map(|(paths, cost)| {
            Candidate { gains: paths.into_iter().map(|(peer, path)| Gain { peer, path }).collect(), cost }
        })
    }

    proptest! {
        #[test]
        fn the_choice_is_as_good_as_any_subset(
            candidates in prop::collection::vec(candidate(), 2..9),
            fixed in 0..3usize,
            prefixes in 0..5usize,
        ) {
            let fixed: Vec<_> = (0..fixed).collect();
            let chosen = choose(&candidates, &fixed, prefixes);
            prop_assert!(chosen.len() <= prefixes.max(fixed.len()) && chosen.starts_with(&fixed));
            prop_assert_eq!(Score::of(&candidates, &chosen), best_of_all_subsets(&candidates, &fixed, prefixes));
        }
    }
}
