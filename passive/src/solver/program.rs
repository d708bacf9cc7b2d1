//! The undecided destinations as a linear or an integer program, solved once for each objective.

use std::time::Duration;

use microlp::ComparisonOp::{Eq, Ge, Le};
use microlp::{OptimizationDirection, SolveOptions, Variable};

use super::Problem;
use super::ranges::{RELUCTANCE, Range, Ranges, costs};
use crate::{Goal, Objective};

/// Branch and bound then stops with the best that it has. Unlike a time limit, this gives the same plan each time.
const NODES: u64 = 5000;
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// The least that a slot weighs beside the heaviest. The solver needs coefficients within six orders of magnitude.
const LIGHTEST: f64 = 1e-5;
const ROUNDING: f64 = 1e-6;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Failure {
    Infeasible,
    GaveUp(String),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Slots may be split, and a destination may have any number of next hops.
    Linear,
    Integer,
}

pub(super) struct Outcome {
    pub slots: Vec<Vec<f64>>,
    /// For each objective, a value that is good enough. Only that of balance means the same with other ranges.
    pub allowances: Vec<f64>,
}

/// One variable: slots of a choice above its lowest number. Those that it has now and those that would move to it
/// are apart, so that counting moves needs no constraint.
struct Share {
    destination: usize,
    choice: usize,
    most: u16,
    moves: bool,
}

/// What is minimised.
enum Aim<'a> {
    /// A cost for each share.
    Sum(&'a [f64]),
    /// The gap between the most and the least used link, down to this.
    Gap(f64),
    /// What the links carry beyond their capacities.
    Overload,
}

pub(super) struct Program<'a> {
    problem: &'a Problem,
    ranges: &'a Ranges,
    kind: Kind,
    shares: Vec<Share>,
    /// The demand of the heaviest slot, in which loads are counted.
    unit: f64,
    /// What each link carries with every share at zero.
    fixed: Vec<f64>,
    /// What the objectives so far have won.
    sums: Vec<(Vec<f64>, f64)>,
    gap: Option<f64>,
}

impl<'a> Program<'a> {
    pub(super) fn new(problem: &'a Problem, ranges: &'a Ranges, kind: Kind) -> Self {
        let mut shares = Vec::new();
        for destination in ranges.open() {
            for (choice, &Range { low, high }) in ranges.0[destination].iter().enumerate() {
                let kept = problem.destinations[destination].choices[choice].present.clamp(low, high);
                let parts =
                    [(kept - low, false), (high - kept, true)].into_iter().filter(|&(most, _)| most > 0);
                shares.extend(parts.map(|(most, moves)| Share { destination, choice, most, moves }));
            }
        }
        let demands = shares.iter().map(|share| problem.destinations[share.destination].demand_of_slot());
        let unit = demands.reduce(f64::max).filter(|&unit| unit > 0.0).unwrap_or(1.0);
        let lows: Vec<_> =
            ranges.0.iter().map(|ranges| ranges.iter().map(|range| range.low).collect()).collect();
        let fixed = problem.loads(&lows).into_iter().map(|load| load / unit).collect();
        Self { problem, ranges, kind, shares, unit, fixed, sums: Vec::new(), gap: None }
    }

    /// The search starts from `relaxed`, rounded, and doesn't grant its tolerance a second time.
    pub(super) fn optimise(mut self, relaxed: Option<&Outcome>) -> Result<Outcome, Failure> {
        let (start, allowances) = (
            relaxed.map(|relaxed| self.rounded(&relaxed.slots)),
            relaxed.map_or(&[][..], |relaxed| &relaxed.allowances),
        );
        let (mut best, mut granted) = (None::<Vec<f64>>, Vec::new());
        for (rank, &objective) in self.problem.objectives.iter().enumerate() {
            let (costs, enough) = (self.costs(objective), allowances.get(rank).copied());
            let aim = match objective.goal {
                Goal::Balance => Aim::Gap(enough.unwrap_or(0.0)),
                _ if costs.iter().all(|&cost| cost == 0.0) => {
                    granted.push(0.0);
                    continue;
                }
                _ => Aim::Sum(&costs),
            };
            let (values, reached) = match self.minimise(&aim, best.as_deref().or(start.as_deref())) {
                Ok(solved) => solved,
                // The last answer meets every constraint, so only rounding or a limit can have failed this.
                Err(_) if best.is_some() => break,
                Err(failure) => return Err(failure),
            };
            let slots: f64 = self.problem.destinations.iter().map(|each| f64::from(each.slots())).sum();
            let allowed = match objective.goal {
                Goal::Balance if enough.is_some() => reached,
                Goal::Balance => reached + objective.tolerance,
                Goal::Moves => reached + objective.tolerance * slots,
                Goal::Delay | Goal::Loss => reached,
            };
            match objective.goal {
                Goal::Balance => self.gap = Some(allowed + ROUNDING / self.scale()),
                _ => self.sums.push((costs, allowed + ROUNDING)),
            }
            granted.push(allowed);
            best = Some(values);
        }
        let values = best
            .map_or_else(|| self.minimise(&Aim::Sum(&[]), start.as_deref()).map(|(values, _)| values), Ok)?;
        let lows =
            self.ranges.0.iter().map(|ranges| ranges.iter().map(|range| f64::from(range.low)).collect());
        let mut slots: Vec<Vec<f64>> = lows.collect();
        self.shares
            .iter()
            .zip(values)
            .for_each(|(share, value)| slots[share.destination][share.choice] += value);
        Ok(Outcome { slots, allowances: granted })
    }

    pub(super) fn whole_slots(self, relaxed: Option<&Outcome>) -> Result<Vec<Vec<u16>>, Failure> {
        let slots = self.optimise(relaxed)?.slots;
        Ok(slots.iter().map(|slots| slots.iter().map(|count| count.round() as u16).collect()).collect())
    }

    /// The links that are full when the overload is least, or none if there is no overload.
    pub(super) fn bottlenecks(&self) -> Vec<usize> {
        let Ok((values, ROUNDING..)) = self.minimise(&Aim::Overload, None) else { return Vec::new() };
        let mut loads = self.fixed.clone();
        self.shares
            .iter()
            .zip(values)
            .for_each(|(share, value)| loads[self.link(share)] += self.weight(share) * value);
        let is_full = |&link: &usize| {
            self.problem.links[link].is_some_and(|most| loads[link] + ROUNDING >= most / self.unit)
        };
        (0..loads.len()).filter(is_full).collect()
    }

    /// The shares' values for these slots. Rounding running totals keeps each destination's sum.
    fn rounded(&self, slots: &[Vec<f64>]) -> Vec<f64> {
        let value = |share: &Share| {
            let up_to = |choices: usize| slots[share.destination][..choices].iter().sum::<f64>().round();
            let Range { low, high } = self.ranges.0[share.destination][share.choice];
            let floor = if share.moves { high - share.most } else { low };
            (up_to(share.choice + 1) - up_to(share.choice) - f64::from(floor)).clamp(0.0, share.most.into())
        };
        self.shares.iter().map(value).collect()
    }

    fn link(&self, share: &Share) -> usize {
        self.problem.destinations[share.destination].choices[share.choice].link
    }

    fn weight(&self, share: &Share) -> f64 {
        (self.problem.destinations[share.destination].demand_of_slot() / self.unit).max(LIGHTEST)
    }

    /// For each share, beside the cheapest of its destination, and with the dearest of all at 1.
    fn costs(&self, objective: Objective) -> Vec<f64> {
        let mut all = Vec::with_capacity(self.shares.len());
        for shares in self.shares.chunk_by(|a, b| a.destination == b.destination) {
            let of_choices = costs(&self.problem.destinations[shares[0].destination], objective);
            let cost = |share: &Share| match objective.goal {
                Goal::Moves => f64::from(share.moves),
                Goal::Balance => 0.0,
                Goal::Delay | Goal::Loss => {
                    of_choices[share.choice] * self.weight(share) * if share.moves { RELUCTANCE } else { 1.0 }
                }
            };
            let least = shares.iter().map(cost).fold(f64::INFINITY, f64::min);
            all.extend(shares.iter().map(|share| cost(share) - least));
        }
        let dearest = all.iter().copied().fold(0.0, f64::max);
        all.into_iter().map(|cost| if cost > 0.0 { (cost / dearest).max(LIGHTEST) } else { 0.0 }).collect()
    }

    /// What counts as the whole of a link: its capacity if every link has one, and otherwise all the traffic.
    fn whole_of(&self, link: usize) -> f64 {
        match self.problem.links[link] {
            Some(capacity) if self.problem.links.iter().all(Option::is_some) => capacity / self.unit,
            _ => (self.problem.destinations.iter().map(|each| each.demand).sum::<f64>() / self.unit).max(1.0),
        }
    }

    /// The links' use is counted in parts of this size, which keeps its coefficients near 1.
    fn scale(&self) -> f64 {
        (0..self.fixed.len()).map(|link| self.whole_of(link)).fold(1.0, f64::max)
    }

    /// Returns the value of each share, and of the aim.
    fn minimise(&self, aim: &Aim, start: Option<&[f64]>) -> Result<(Vec<f64>, f64), Failure> {
        let mut model = microlp::Problem::new(OptimizationDirection::Minimize);
        let mut declare = |(at, share): (usize, &Share)| {
            let cost = if let Aim::Sum(costs) = aim { costs.get(at).copied().unwrap_or(0.0) } else { 0.0 };
            match self.kind {
                Kind::Linear => model.add_var(cost, (0.0, share.most.into())),
                _ => model.add_integer_var(cost, (0, share.most.into())),
            }
        };
        let variables: Vec<_> = self.shares.iter().enumerate().map(&mut declare).collect();
        let switches = self.constrain_destinations(&mut model, &variables)?;
        self.constrain_links(&mut model, &variables, aim)?;
        for (costs, most) in &self.sums {
            let terms = variables.iter().copied().zip(costs.iter().copied()).filter(|&(_, cost)| cost > 0.0);
            model.add_constraint(terms, Le, *most);
        }

        let mut options = SolveOptions::default();
        (options.node_limit, options.time_limit) = (Some(NODES), Some(TIME_LIMIT));
        options.warm_start = start.map(|values| {
            let value = |variable: &Variable| values[variable.idx()].round();
            let in_use = switches
                .iter()
                .map(|(switch, shares)| (*switch, shares.iter().map(value).sum::<f64>().min(1.0)));
            variables.iter().map(|variable| (*variable, value(variable))).chain(in_use).collect()
        });
        let solution = match model.solve_with(options).map(microlp::SolveOutcome::into_solution) {
            Ok(Ok(solution)) => solution,
            Ok(Err(stopped)) => return Err(Failure::GaveUp(format!("{:?}", stopped.termination_reason()))),
            Err(microlp::Error::Infeasible) => return Err(Failure::Infeasible),
            Err(error) => return Err(Failure::GaveUp(error.to_string())),
        };
        let reached = solution.objective() / if let Aim::Gap(_) = aim { self.scale() } else { 1.0 };
        Ok((variables.iter().map(|&variable| solution.var_value(variable)).collect(), reached))
    }

    /// Returns the variables that say whether a choice is in use, each with that choice's shares.
    fn constrain_destinations(
        &self,
        model: &mut microlp::Problem,
        variables: &[Variable],
    ) -> Result<Vec<(Variable, Vec<Variable>)>, Failure> {
        let mut all_switches = Vec::new();
        let mut all = self.shares.iter().zip(variables).peekable();
        for (index, (destination, ranges)) in self.problem.destinations.iter().zip(&self.ranges.0).enumerate()
        {
            let shares: Vec<_> =
                std::iter::from_fn(|| all.next_if(|(share, _)| share.destination == index)).collect();
            let spare =
                f64::from(destination.slots()) - ranges.iter().map(|range| f64::from(range.low)).sum::<f64>();
            let in_use = ranges.iter().filter(|range| range.low > destination.least).count();
            let most = destination.most_next_hops.filter(|_| !destination.is_barred()).unwrap_or(usize::MAX);
            if in_use > most || (shares.is_empty() && spare != 0.0) {
                return Err(Failure::Infeasible);
            }
            if shares.is_empty() {
                continue;
            }
            model.add_constraint(shares.iter().map(|&(_, &variable)| (variable, 1.0)), Eq, spare);
            if self.kind != Kind::Linear && most < ranges.len() {
                let unused = shares.chunk_by(|a, b| a.0.choice == b.0.choice);
                let mut switches = Vec::new();
                for parts in unused.filter(|parts| ranges[parts[0].0.choice].low <= destination.least) {
                    let switch = model.add_binary_var(0.0);
                    let terms = parts.iter().map(|&(_, &variable)| (variable, 1.0));
                    model.add_constraint(terms.chain([(switch, -spare)]), Le, 0.0);
                    switches.push((switch, 1.0));
                    all_switches.push((switch, parts.iter().map(|&(_, &variable)| variable).collect()));
                }
                if !switches.is_empty() {
                    model.add_constraint(switches, Le, (most - in_use) as f64);
                }
            }
        }
        Ok(all_switches)
    }

    fn constrain_links(
        &self,
        model: &mut microlp::Problem,
        variables: &[Variable],
        aim: &Aim,
    ) -> Result<(), Failure> {
        let mut loads = vec![Vec::new(); self.fixed.len()];
        for (share, &variable) in self.shares.iter().zip(variables) {
            loads[self.link(share)].push((variable, self.weight(share)));
        }
        for ((load, fixed), capacity) in loads.iter().zip(&self.fixed).zip(&self.problem.links) {
            let Some(room) = capacity.map(|capacity| capacity / self.unit - fixed) else { continue };
            let overload =
                matches!(aim, Aim::Overload).then(|| (model.add_var(1.0, (0.0, f64::INFINITY)), -1.0));
            let terms: Vec<_> = load.iter().copied().chain(overload).collect();
            if !terms.is_empty() {
                model.add_constraint(terms, Le, room);
            } else if room < -ROUNDING {
                return Err(Failure::Infeasible);
            }
        }
        let scale = self.scale();
        let gap = match (aim, self.gap) {
            (Aim::Gap(enough), _) => model.add_var(1.0, (enough * scale, f64::INFINITY)),
            (_, Some(most)) => model.add_var(0.0, (0.0, most * scale)),
            (_, None) => return Ok(()),
        };
        let lowest = model.add_var(0.0, (0.0, f64::INFINITY));
        for (link, load) in loads.iter().enumerate() {
            let factor = scale / self.whole_of(link);
            let above_lowest =
                || load.iter().map(|&(variable, weight)| (variable, weight * factor)).chain([(lowest, -1.0)]);
            model.add_constraint(above_lowest(), Ge, -self.fixed[link] * factor);
            model.add_constraint(above_lowest().chain([(gap, -1.0)]), Le, -self.fixed[link] * factor);
        }
        Ok(())
    }
}
