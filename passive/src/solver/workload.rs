//! Random problems of a realistic shape, for tests and benchmarks.

use rand::{Rng, RngExt};

use super::{Choice, Destination, Problem};
use crate::{Goal, Objective};

const SLOTS: u16 = 200;
const PROBES: u16 = 10;

/// Three links, 200 slots a destination, demands by Zipf's law, and all four objectives.
///
/// The first link tends to be the fastest and the last the slowest. Each can carry `room` of all the traffic, so
/// that at 0.4 the first is too small for what would like to use it. One route in ten is lossy, and one
/// destination in four may use only two next hops.
pub fn generate(random: &mut impl Rng, destinations: usize, room: f64) -> Problem {
    let destination = |rank: usize| {
        let (distance, home) = (random.random_range(0.01..0.15), random.random_range(0..3));
        let choice = |link: usize| Choice {
            link,
            present: if link == home { SLOTS - 2 * PROBES } else { PROBES },
            ceiling: None,
            delay: distance * random.random_range(1.0..1.5) * (1.0 + 0.15 * link as f64),
            loss: if random.random_bool(0.1) { random.random_range(0.0..0.03) } else { 0.0 },
            over: None,
        };
        let choices = (0..3).map(choice).collect();
        let most_next_hops = random.random_bool(0.25).then_some(2);
        Destination { demand: 1e9 / (rank + 1) as f64, least: PROBES, most_next_hops, choices }
    };
    let destinations: Vec<_> = (0..destinations).map(destination).collect();
    let demand: f64 = destinations.iter().map(|destination| destination.demand).sum();
    let objectives = [(Goal::Loss, 0.002), (Goal::Delay, 0.1), (Goal::Balance, 0.05), (Goal::Moves, 0.0)];
    Problem {
        links: vec![Some(demand * room); 3],
        destinations,
        objectives: objectives.map(|(goal, tolerance)| Objective { goal, tolerance }).into(),
    }
}
