//! The tree of attempts that a search's outcomes imply.

use std::collections::{BTreeSet, VecDeque};

use super::{Outcome, Search, Suppression, Suppressions, Tactics};
use crate::Asn;
use crate::guard::Refusal;

/// Each set of suppressions appears once, however many orders lead to it. A parent comes before its children.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    pub attempts: Vec<Attempt>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub set: Suppressions,
    /// The parent's index, and what this attempt adds to it.
    pub step: Option<(usize, Suppression)>,
    pub standing: Standing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    Tried {
        outcome: Outcome,
        new_path: bool,
    },
    /// It can be announced now.
    Ready,
    /// A smaller set must be tried first, since it may show this one to be hopeless.
    Waiting,
    /// A smaller set already leaves no route.
    Hopeless,
    Refused(Refusal),
    /// The search has used all its trials.
    OverLimit,
}

/// An attempt to be added, with the rungs to fall back on if it changes nothing.
struct Branch {
    parent: usize,
    rungs: VecDeque<Suppression>,
}

impl Tree {
    pub(super) fn grow(search: &Search, source: Asn, tactics: &Tactics) -> Self {
        let dead_ends =
            search.outcomes.iter().filter(|(set, outcome)| **outcome == Outcome::NoRoute && set.only_cuts());
        let dead_ends: Vec<_> = dead_ends.map(|(set, _)| set).collect();
        let mut tree = Self { attempts: Vec::new() };
        let (mut sets, mut paths) = (BTreeSet::new(), BTreeSet::new());
        let mut branches = VecDeque::from([None::<Branch>]);

        while let Some(mut branch) = branches.pop_front() {
            let step = branch.as_mut().and_then(|branch| Some((branch.parent, branch.rungs.pop_front()?)));
            let set = match step {
                Some((parent, rung)) => tree.attempts[parent].set.with(rung),
                None if branch.is_none() => Suppressions::default(),
                None => continue,
            };
            let (outcome, allowed) = (search.outcomes.get(&set), tactics.check(&set));
            let path = outcome.and_then(Outcome::path);
            let before = step.and_then(|(parent, _)| search.outcomes.get(&tree.attempts[parent].set));
            let ignored = path.is_some() && outcome == before;
            if (ignored || allowed.is_err()) && branch.is_some() {
                branches.push_front(branch);
            }
            if !sets.insert(set.clone()) {
                continue;
            }
            if let Some(path) = path.filter(|_| !ignored && allowed.is_ok()) {
                for ladder in tactics.ladders(source, path) {
                    let rungs = ladder.into_iter().filter(|&rung| !set.contains(rung)).collect();
                    branches.push_back(Some(Branch { parent: tree.attempts.len(), rungs }));
                }
            }
            let standing = match (allowed, outcome) {
                (_, None) if dead_ends.iter().any(|dead_end| dead_end.is_within(&set)) => Standing::Hopeless,
                (Err(refusal), _) => Standing::Refused(refusal),
                (_, Some(outcome)) => Standing::Tried {
                    outcome: outcome.clone(),
                    new_path: path.is_some_and(|path| paths.insert(path)),
                },
                (_, None) => Standing::Ready,
            };
            tree.attempts.push(Attempt { set, step, standing });
        }
        tree.schedule(tactics.max_trials);
        tree
    }

    /// Holds back the open attempts that must wait or that there is no room for.
    fn schedule(&mut self, max_trials: usize) {
        let open = self.in_turn();
        let mut room = max_trials.saturating_sub(self.tried());
        let exhausted = room == 0;
        for &index in &open {
            let set = &self.attempts[index].set;
            let blocked =
                || open.iter().any(|&other| other != index && self.attempts[other].set.is_within(set));
            if exhausted {
                self.attempts[index].standing = Standing::OverLimit;
            } else if room == 0 || blocked() {
                self.attempts[index].standing = Standing::Waiting;
            } else {
                room -= 1;
            }
        }
    }

    /// The ready attempts. Those that follow up a new path come first: they are the likeliest to find another.
    fn in_turn(&self) -> Vec<usize> {
        let follows_new_path = |attempt: &Attempt| {
            let parent = attempt.step.map(|(parent, _)| &self.attempts[parent].standing);
            matches!(parent, Some(Standing::Tried { new_path: true, .. }))
        };
        let mut ready: Vec<_> =
            (0..self.attempts.len()).filter(|&i| self.attempts[i].standing == Standing::Ready).collect();
        ready.sort_by_key(|&index| !follows_new_path(&self.attempts[index]));
        ready
    }

    /// What to announce next, most promising first. The search is over when this is empty.
    pub fn ready(&self) -> Vec<Suppressions> {
        self.in_turn().into_iter().map(|index| self.attempts[index].set.clone()).collect()
    }

    pub fn tried(&self) -> usize {
        self.attempts.iter().filter(|attempt| matches!(attempt.standing, Standing::Tried { .. })).count()
    }

    /// The attempts that are known of and still to be made. Each path found adds more.
    pub fn open(&self) -> usize {
        self.attempts
            .iter()
            .filter(|attempt| matches!(attempt.standing, Standing::Ready | Standing::Waiting))
            .count()
    }

    /// Whether the plain announcement arrived and every poisoned one vanished, as behind a provider that
    /// filters poison.
    pub fn poison_seems_filtered(&self) -> bool {
        let poisoned =
            self.attempts.iter().filter(|a| a.set.iter().any(|s| matches!(s, Suppression::Poison(_))));
        let mut outcomes = poisoned
            .filter_map(|attempt| match &attempt.standing {
                Standing::Tried { outcome, .. } => Some(outcome),
                _ => None,
            })
            .peekable();
        self.open() == 0 && outcomes.peek().is_some() && outcomes.all(|outcome| *outcome == Outcome::NoRoute)
    }
}
