//! How many slots of each destination each next hop should get.
//!
//! It is an integer program with one objective after another. Destinations affect each other only through the
//! links, so most of it never reaches the solver:
//!
//! 1. Each destination takes what is best for itself. If that fits the links, no plan is better.
//! 2. Otherwise a linear program decides. Its optimum has whole slots for all but a few destinations.
//! 3. Branch and bound settles those few. With no more than [`EXACT`] in play, it settles them all.

mod program;
mod ranges;
#[cfg(test)]
mod tests;
pub mod workload;

use self::program::{Failure, Kind, Outcome, Program};
use self::ranges::Ranges;
use crate::{Goal, Limit, Objective};

/// The most undecided destinations that go to branch and bound without a linear program before it.
pub const EXACT: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    /// The capacity of each link, in the unit of the demands.
    pub links: Vec<Option<f64>>,
    pub destinations: Vec<Destination>,
    pub objectives: Vec<Objective>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    /// It is taken to be spread evenly over the slots.
    pub demand: f64,
    /// The slots that every choice keeps.
    pub least: u16,
    /// How many choices may have more than that.
    pub most_next_hops: Option<usize>,
    pub choices: Vec<Choice>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub link: usize,
    /// Its slots now. Those of all choices are the destination's.
    pub present: u16,
    /// The most that it should have. Ceilings give way if no plan keeps under them.
    pub ceiling: Option<u16>,
    /// In seconds.
    pub delay: f64,
    pub loss: f64,
    /// The limit that bars it from having more than `least`.
    pub over: Option<Limit>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// For each choice of each destination. Whatever has no feasible plan keeps what it has.
    pub slots: Vec<Vec<u16>>,
    pub unmet: Vec<Unmet>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Unmet {
    /// Every next hop of this destination is over one of these limits.
    Limits { destination: usize, limits: Vec<Limit> },
    /// These links can't all be kept within their capacity. With `because`, they could but for that limit.
    Capacity { links: Vec<usize>, because: Option<Limit> },
    /// The solver gave up.
    Unsolved(String),
}

impl Destination {
    fn slots(&self) -> u16 {
        self.choices.iter().map(|choice| choice.present).sum()
    }

    fn demand_of_slot(&self) -> f64 {
        self.demand / f64::from(self.slots().max(1))
    }

    fn is_barred(&self) -> bool {
        !self.choices.is_empty() && self.choices.iter().all(|choice| choice.over.is_some())
    }
}

impl Problem {
    pub fn solve(&self) -> Plan {
        let barred = self.destinations.iter().enumerate().filter(|(_, destination)| destination.is_barred());
        let mut unmet: Vec<_> = barred
            .map(|(index, destination)| {
                let limits = destination.choices.iter().filter_map(|choice| choice.over);
                let limits = std::collections::BTreeSet::from_iter(limits).into_iter().collect();
                Unmet::Limits { destination: index, limits }
            })
            .collect();
        let uncapped = self.edited(|_| {}, |choice| choice.ceiling = None);
        let slots = match self.optimise() {
            Err(Failure::Infeasible) if uncapped != *self => uncapped.optimise(),
            outcome => outcome,
        };
        let slots = slots.unwrap_or_else(|failure| {
            unmet.push(match failure {
                Failure::Infeasible => uncapped.diagnose(),
                Failure::GaveUp(cause) => Unmet::Unsolved(cause),
            });
            self.present()
        });
        Plan { slots, unmet }
    }

    /// What each link carries under a plan.
    pub fn loads(&self, slots: &[Vec<u16>]) -> Vec<f64> {
        let mut loads = vec![0.0; self.links.len()];
        for (destination, slots) in self.destinations.iter().zip(slots) {
            for (choice, &count) in destination.choices.iter().zip(slots) {
                loads[choice.link] += destination.demand_of_slot() * f64::from(count);
            }
        }
        loads
    }

    pub fn present(&self) -> Vec<Vec<u16>> {
        let of =
            |destination: &Destination| destination.choices.iter().map(|choice| choice.present).collect();
        self.destinations.iter().map(of).collect()
    }

    /// Tries the most hopeful ranges first: those in which each destination has its way on every objective
    /// that it can judge alone.
    fn optimise(&self) -> Result<Vec<Vec<u16>>, Failure> {
        let mut attempts = vec![Ranges::widest(self)];
        for (rank, &objective) in self.objectives.iter().enumerate() {
            let has_slack = objective.goal == Goal::Moves && objective.tolerance > 0.0;
            if objective.goal == Goal::Balance || (has_slack && rank + 1 < self.objectives.len()) {
                break;
            }
            attempts.push(attempts[rank].narrowed(self, objective));
        }
        attempts.dedup();
        let mut outcomes = attempts.into_iter().rev().map(|ranges| self.optimise_within(ranges));
        outcomes.find(|outcome| *outcome != Err(Failure::Infeasible)).unwrap_or(Err(Failure::Infeasible))
    }

    fn optimise_within(&self, ranges: Ranges) -> Result<Vec<Vec<u16>>, Failure> {
        if ranges.open().count() <= EXACT {
            return Program::new(self, &ranges, Kind::Integer).whole_slots(None);
        }
        let round = |(ranges, relaxed): (Ranges, Outcome)| {
            Program::new(self, &ranges, Kind::Integer).whole_slots(Some(&relaxed))
        };
        round(self.relax(ranges.clone(), EXACT)?).or_else(|failure| {
            // No way to round was found that fits. With a few slots to spare on each link, every way does.
            let heaviest =
                ranges.open().map(|index| self.destinations[index].demand_of_slot()).fold(0.0, f64::max);
            let spare = heaviest * self.links.len() as f64;
            let links = self.links.iter().map(|capacity| capacity.map(|capacity| capacity - spare)).collect();
            Self { links, ..self.clone() }.relax(ranges, 0).and_then(round).or(Err(failure))
        })
    }

    /// Decides all but the few destinations that a linear program splits, and `crowded` that it gives too many
    /// next hops.
    fn relax(&self, mut ranges: Ranges, crowded: usize) -> Result<(Ranges, Outcome), Failure> {
        loop {
            let relaxed = Program::new(self, &ranges, Kind::Linear).optimise(None)?;
            if !ranges.settle(self, &relaxed.slots, crowded) {
                return Ok((ranges, relaxed));
            }
        }
    }

    fn diagnose(&self) -> Unmet {
        let fits_without = |&limit: &Limit| {
            let mut lifted = self.edited(
                |destination| {
                    destination.most_next_hops =
                        destination.most_next_hops.filter(|_| limit != Limit::NextHops)
                },
                |choice| choice.over = choice.over.filter(|&over| over != limit),
            );
            lifted != *self && {
                lifted.objectives.clear();
                lifted.optimise().is_ok()
            }
        };
        let because = [Limit::Loss, Limit::Delay, Limit::NextHops].into_iter().find(fits_without);
        let mut links = Program::new(self, &Ranges::widest(self), Kind::Linear).bottlenecks();
        if links.is_empty() {
            // Fractions of slots would fit, so no one link is to blame.
            links = (0..self.links.len()).filter(|&link| self.links[link].is_some()).collect();
        }
        Unmet::Capacity { links, because }
    }

    fn edited(&self, destination: impl Fn(&mut Destination), choice: impl Fn(&mut Choice)) -> Self {
        let mut edited = self.clone();
        for each in &mut edited.destinations {
            destination(each);
            each.choices.iter_mut().for_each(&choice);
        }
        edited
    }
}
