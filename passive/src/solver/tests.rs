//! The solver against brute force, and on problems too large for that.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

type Slots = Vec<Vec<u16>>;

/// Every way to put `slots` into `choices`.
fn splits(slots: u16, choices: usize) -> Vec<Vec<u16>> {
    if choices == 1 {
        return vec![vec![slots]];
    }
    let starting =
        |first| splits(slots - first, choices - 1).into_iter().map(move |rest| [vec![first], rest].concat());
    (0..=slots).flat_map(starting).collect()
}

fn allows(destination: &Destination, split: &[u16], ceilings: bool) -> bool {
    let pairs = || destination.choices.iter().zip(split.iter().copied());
    if destination.is_barred() {
        return pairs().all(|(choice, count)| count == choice.present);
    }
    let used = || pairs().filter(|&(_, count)| count > destination.least);
    pairs().all(|(_, count)| count >= destination.least)
        && used().all(|(choice, count)| {
            choice.over.is_none() && (!ceilings || choice.ceiling.is_none_or(|most| count <= most))
        })
        && destination.most_next_hops.is_none_or(|most| used().count() <= most)
}

fn fits(problem: &Problem, slots: &Slots) -> bool {
    let loads = problem.loads(slots);
    loads
        .iter()
        .zip(&problem.links)
        .all(|(load, capacity)| capacity.is_none_or(|most| *load <= most * (1.0 + 1e-9)))
}

fn score(problem: &Problem, slots: &Slots, objective: Objective) -> f64 {
    if objective.goal == Goal::Balance {
        let demand: f64 = problem.destinations.iter().map(|destination| destination.demand).sum();
        let wholes = problem.links.iter().copied().collect::<Option<Vec<_>>>().unwrap_or(vec![demand; 3]);
        let used: Vec<_> =
            problem.loads(slots).iter().zip(wholes).map(|(load, whole)| load / whole).collect();
        return used.iter().copied().fold(0.0, f64::max) - used.iter().copied().fold(f64::MAX, f64::min);
    }
    let mut sum = 0.0;
    for (destination, split) in problem.destinations.iter().zip(slots) {
        for ((choice, &count), cost) in
            destination.choices.iter().zip(split).zip(ranges::costs(destination, objective))
        {
            let moved = f64::from(count.saturating_sub(choice.present));
            sum += match objective.goal {
                Goal::Moves => moved,
                _ => {
                    cost * destination.demand_of_slot()
                        * (f64::from(count) + moved * (ranges::RELUCTANCE - 1.0))
                }
            };
        }
    }
    sum
}

/// All the plans that are as good as any.
fn brute_force(problem: &Problem, ceilings: bool) -> Vec<Slots> {
    let mut plans = vec![Vec::new()];
    for destination in &problem.destinations {
        let mut splits = splits(destination.slots(), destination.choices.len());
        splits.retain(|split| allows(destination, split, ceilings));
        plans = plans
            .iter()
            .flat_map(|plan| splits.iter().map(|split| [&plan[..], std::slice::from_ref(split)].concat()))
            .collect();
    }
    plans.retain(|plan| fits(problem, plan));
    let slots: f64 = problem.destinations.iter().map(|destination| f64::from(destination.slots())).sum();
    for &objective in &problem.objectives {
        let best = plans.iter().map(|plan| score(problem, plan, objective)).fold(f64::MAX, f64::min);
        let slack = match objective.goal {
            Goal::Balance => objective.tolerance,
            Goal::Moves => objective.tolerance * slots,
            Goal::Delay | Goal::Loss => 0.0,
        };
        plans.retain(|plan| score(problem, plan, objective) <= best + slack + 1e-9);
    }
    plans
}

fn small(random: &mut ChaCha8Rng) -> Problem {
    let destination = |_| {
        let (least, choices) = (random.random_range(0..=1), random.random_range(2..=3));
        let mut present = vec![least; choices];
        (0..4).for_each(|_| present[random.random_range(0..choices)] += 1);
        let (first, capped) = (random.random_range(0..3), random.random_range(0..12));
        let choice = |(at, present)| Choice {
            link: (first + at) % 3,
            present,
            ceiling: (at == capped).then_some(2),
            delay: f64::from(random.random_range(20..30)) / 1e3,
            loss: f64::from(random.random_range(0..4)) * 0.0015,
            over: (at > 0 && capped > 2 && random.random_bool(0.1)).then_some(Limit::Delay),
        };
        let choices = present.into_iter().enumerate().map(choice).collect();
        let most_next_hops = random.random_bool(0.3).then(|| random.random_range(1..=2));
        Destination { demand: f64::from(random.random_range(1..10)), least, most_next_hops, choices }
    };
    let destinations: Vec<_> = (0..3).map(destination).collect();
    let demand: f64 = destinations.iter().map(|destination| destination.demand).sum();
    let links =
        (0..3).map(|_| random.random_bool(0.8).then(|| demand * random.random_range(0.2..0.7))).collect();
    let mut objectives =
        [(Goal::Delay, 0.11), (Goal::Loss, 0.002), (Goal::Balance, 0.07), (Goal::Moves, 0.13)].map(
            |(goal, tolerance)| Objective { goal, tolerance: if random.random() { tolerance } else { 0.0 } },
        );
    objectives.shuffle(random);
    Problem { links, destinations, objectives: objectives[..random.random_range(1..=4)].into() }
}

#[test]
fn small_problems_come_out_as_brute_force_has_them() {
    let mut infeasible = 0;
    for seed in 0..1000 {
        let problem = small(&mut ChaCha8Rng::seed_from_u64(seed));
        let plan = problem.solve();
        let best = [true, false]
            .into_iter()
            .map(|ceilings| brute_force(&problem, ceilings))
            .find(|best| !best.is_empty());
        if let Some(best) = best {
            assert!(
                plan.unmet.is_empty() && best.contains(&plan.slots),
                "{seed}: {plan:?}, not {best:?}\n{problem:#?}"
            );
        } else {
            assert!(matches!(plan.unmet[..], [Unmet::Capacity { .. }]), "{seed}: {plan:?}");
            assert_eq!(plan.slots, problem.present(), "{seed}");
            infeasible += 1;
        }
    }
    assert!((20..500).contains(&infeasible), "{infeasible}");
}

#[test]
fn large_problems_keep_every_constraint_and_improve_on_the_present() {
    for (seed, room) in (0..6).zip([0.36, 0.4, 0.9].into_iter().cycle()) {
        let mut problem = workload::generate(&mut ChaCha8Rng::seed_from_u64(seed), 200, room);
        if seed >= 3 {
            // Every destination starts on more next hops than it may have.
            for destination in &mut problem.destinations {
                destination.most_next_hops = Some(2);
                destination
                    .choices
                    .iter_mut()
                    .zip([70, 70, 60])
                    .for_each(|(choice, count)| choice.present = count);
            }
        }
        let plan = problem.solve();
        assert!(plan.unmet.is_empty() && fits(&problem, &plan.slots), "{seed}: {:?}", plan.unmet);
        for (destination, split) in problem.destinations.iter().zip(&plan.slots) {
            assert!(
                allows(destination, split, true) && split.iter().sum::<u16>() == 200,
                "{seed}: {split:?}"
            );
        }
        let loss = |slots| score(&problem, slots, problem.objectives[0]);
        assert!(loss(&plan.slots) < loss(&problem.present()), "{seed}");
    }
}

fn two_links(capacities: [f64; 2], over: [Option<Limit>; 2], most_next_hops: Option<usize>) -> Problem {
    let choice = |link: usize| Choice {
        link,
        present: 5,
        ceiling: None,
        delay: 0.01,
        loss: link as f64,
        over: over[link],
    };
    Problem {
        links: capacities.map(Some).into(),
        destinations: vec![Destination {
            demand: 10.0,
            least: 1,
            most_next_hops,
            choices: vec![choice(0), choice(1)],
        }],
        objectives: vec![Objective { goal: Goal::Loss, tolerance: 0.0 }],
    }
}

#[test]
fn an_infeasible_problem_names_its_constraint_and_moves_nothing() {
    let (delay, loss) = (Some(Limit::Delay), Some(Limit::Loss));
    let capacity = |links: &[usize], because| Unmet::Capacity { links: links.into(), because };
    for (problem, unmet) in [
        (two_links([4.0, 4.0], [None; 2], None), capacity(&[0, 1], None)),
        (two_links([20.0, 6.0], [delay, None], None), capacity(&[1], delay)),
        (two_links([6.0, 6.0], [None; 2], Some(1)), capacity(&[0, 1], Some(Limit::NextHops))),
        (
            two_links([9.0, 9.0], [loss, delay], None),
            Unmet::Limits { destination: 0, limits: vec![Limit::Delay, Limit::Loss] },
        ),
    ] {
        assert_eq!(problem.solve(), Plan { slots: vec![vec![5, 5]], unmet: vec![unmet] });
    }
}

#[test]
fn next_hops_within_the_tolerance_are_alike() {
    let mut destination = two_links([0.0; 2], [None; 2], None).destinations.remove(0);
    destination.choices =
        [0.1, 0.109, 0.125, 0.135].map(|delay| Choice { delay, ..destination.choices[0] }).into();
    let costs = ranges::costs(&destination, Objective { goal: Goal::Delay, tolerance: 0.1 });
    assert_eq!(costs.iter().map(|cost| (cost * 1e3).round()).collect::<Vec<_>>(), [0.0, 0.0, 25.0, 25.0]);
}

#[test]
fn destinations_trade_places_on_a_full_link_only_for_a_clear_gain() {
    let plan = |gain| {
        let mut problem = two_links([10.0, 20.0], [None; 2], None);
        problem.destinations.push(problem.destinations[0].clone());
        problem.destinations[1].choices[1].loss = gain;
        problem.solve().slots
    };
    assert_eq!(plan(1.2), [[5, 5], [5, 5]]);
    assert_eq!(plan(1.3), [[1, 9], [9, 1]]);
}
