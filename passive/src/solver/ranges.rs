//! The numbers of slots that each choice may still end up with.

use super::{Choice, Destination, Problem};
use crate::{Goal, Objective};

/// Delays closer than this are alike, whatever the tolerance.
const DELAY_RESOLUTION: f64 = 0.001;
/// Costs closer than this differ only by rounding.
const TIE: f64 = 1e-12;

/// A slot that moves to a next hop that isn't its best costs this many times what one that is there does. So
/// destinations trade places on a full link only for a clear gain, and not to fill its last bit.
pub(super) const RELUCTANCE: f64 = 1.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Range {
    pub low: u16,
    pub high: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ranges(pub Vec<Vec<Range>>);

/// By how much each choice is worse than the best. Those within the tolerance of a better one cost the same.
pub(super) fn costs(destination: &Destination, Objective { goal, tolerance }: Objective) -> Vec<f64> {
    let figure = |choice: &Choice| if goal == Goal::Delay { choice.delay } else { choice.loss };
    let slack =
        |from: f64| if goal == Goal::Delay { (from * tolerance).max(DELAY_RESOLUTION) } else { tolerance };
    let mut tiers: Vec<_> =
        destination.choices.iter().filter(|choice| choice.over.is_none()).map(figure).collect();
    tiers.sort_by(f64::total_cmp);
    tiers.dedup_by(|figure, tier| *figure <= *tier + slack(*tier));
    let cost =
        |choice| tiers.iter().rfind(|&&tier| tier <= figure(choice)).map_or(0.0, |tier| tier - tiers[0]);
    destination.choices.iter().map(cost).collect()
}

impl Ranges {
    pub(super) fn widest(problem: &Problem) -> Self {
        let of = |destination: &Destination| {
            let (low, all) = (destination.least, destination.slots());
            let range = |choice: &Choice| match choice.over {
                _ if destination.is_barred() => Range { low: choice.present, high: choice.present },
                Some(_) => Range { low, high: low },
                None => Range { low, high: choice.ceiling.unwrap_or(all).max(low) },
            };
            let mut ranges: Vec<_> = destination.choices.iter().map(range).collect();
            // One destination's ceilings must not cost all the others theirs.
            if ranges.iter().map(|range| range.high).sum::<u16>() < all {
                ranges = destination
                    .choices
                    .iter()
                    .map(|&choice| range(&Choice { ceiling: None, ..choice }))
                    .collect();
            }
            tightened(ranges, all)
        };
        Self(problem.destinations.iter().map(of).collect())
    }

    /// The destinations that are undecided.
    pub(super) fn open(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(|&index| self.0[index].iter().any(|range| range.low < range.high))
    }

    /// Only the plans that are best for `objective`, were there no links to share.
    pub(super) fn narrowed(&self, problem: &Problem, objective: Objective) -> Self {
        let of = |(destination, ranges): (&Destination, &Vec<Range>)| {
            let all = destination.slots();
            let narrowed = match objective.goal {
                Goal::Moves => unmoved(destination, ranges),
                _ => cheapest(destination, ranges, &costs(destination, objective)),
            };
            tightened(narrowed, all)
        };
        Self(problem.destinations.iter().zip(&self.0).map(of).collect())
    }

    /// Fixes the destinations to which a linear program gave whole slots on few enough next hops. If that leaves
    /// too many with too many next hops, they lose their least used, and it returns true for another round.
    pub(super) fn settle(&mut self, problem: &Problem, slots: &[Vec<f64>], most_crowded: usize) -> bool {
        let excess = |index: usize| {
            let destination = &problem.destinations[index];
            let used =
                slots[index].iter().filter(|&&count| count > f64::from(destination.least) + 1e-6).count();
            destination.most_next_hops.is_some_and(|most| used > most)
        };
        let (crowded, rest): (Vec<_>, Vec<_>) = self.open().partition(|&index| excess(index));
        if crowded.len() > most_crowded {
            let before = self.clone();
            for &index in &crowded {
                let (destination, ranges) = (&problem.destinations[index], &mut self.0[index]);
                let mut order: Vec<_> = (0..ranges.len()).collect();
                order.sort_by(|&a, &b| slots[index][b].total_cmp(&slots[index][a]));
                for &choice in order.iter().skip(destination.most_next_hops.unwrap_or(usize::MAX)) {
                    ranges[choice].high = ranges[choice].low;
                }
            }
            if *self != before {
                return true;
            }
        }
        for index in rest {
            if slots[index].iter().all(|count| (count - count.round()).abs() < 1e-6) {
                let fixed = |count: &f64| Range { low: count.round() as u16, high: count.round() as u16 };
                self.0[index] = slots[index].iter().map(fixed).collect();
            }
        }
        false
    }
}

/// Fills the choices in order of cost. Slots that cost as much as the last one needed stay open.
fn cheapest(destination: &Destination, ranges: &[Range], costs: &[f64]) -> Vec<Range> {
    let filled = |is_cheap: &dyn Fn(f64) -> bool| -> Vec<u16> {
        let fill = |((choice, &Range { low, high }), &cost): ((&Choice, &Range), &f64)| match cost {
            _ if is_cheap(cost * RELUCTANCE) => high,
            _ if is_cheap(cost) => choice.present.clamp(low, high),
            _ => low,
        };
        destination.choices.iter().zip(ranges).zip(costs).map(fill).collect()
    };
    let suffices = |&price: &f64| filled(&|cost| cost <= price).iter().sum::<u16>() >= destination.slots();
    let prices = costs.iter().flat_map(|&cost| [cost, cost * RELUCTANCE]);
    let margin = prices.filter(suffices).fold(f64::INFINITY, f64::min);
    let (lows, highs) = (filled(&|cost| cost < margin - TIE), filled(&|cost| cost <= margin + TIE));
    lows.into_iter().zip(highs).map(|(low, high)| Range { low, high }).collect()
}

/// From the nearest that each choice can stay to what it has, slots are only added or else only taken away.
fn unmoved(destination: &Destination, ranges: &[Range]) -> Vec<Range> {
    let nearest = || {
        destination
            .choices
            .iter()
            .zip(ranges)
            .map(|(choice, range)| choice.present.clamp(range.low, range.high))
    };
    let short = nearest().sum::<u16>() <= destination.slots();
    let narrow = |(kept, &Range { low, high })| {
        if short { Range { low: kept, high } } else { Range { low, high: kept } }
    };
    nearest().zip(ranges).map(narrow).collect()
}

/// No choice can have more than the others leave, or less than they can't take.
fn tightened(ranges: Vec<Range>, all: u16) -> Vec<Range> {
    let (lows, highs) =
        ranges.iter().fold((0, 0), |(lows, highs), range| (lows + range.low, highs + range.high));
    let tighten = |Range { low, high }| Range {
        low: all.saturating_sub(highs - high).clamp(low, high),
        high: all.saturating_sub(lows - low).clamp(low, high),
    };
    ranges.into_iter().map(tighten).collect()
}
