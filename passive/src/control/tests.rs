//! The whole loop on virtual time, against two next hops with seeded random loss and jitter.

use std::net::Ipv4Addr;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::{Goal, Limits, Objective, Terms};

const A: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const B: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const PREFIX: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 0)), 24);
const TICK: Duration = Duration::from_millis(100);
/// In one tick: 6,000 segments a second in all, and 40 handshakes.
const SEGMENTS_OF_SLOT: u64 = 3;
const HANDSHAKES_OF_SLOT: f64 = 0.02;

fn setup() -> Setup {
    let objectives = [(Goal::Loss, 0.002), (Goal::Delay, 0.1), (Goal::Moves, 0.0)];
    Setup {
        mode: Mode::Steer,
        slots: 200,
        probe_slots: 10,
        watched_slots: 200,
        objectives: objectives.map(|(goal, tolerance)| Objective { goal, tolerance }).into(),
        step_slots: 20,
        step_interval: TICK,
        hold_down: Duration::from_secs(30),
        upstreams: Vec::new(),
        destinations: [(PREFIX, Terms::default())].into(),
    }
}

struct World {
    controller: Controller,
    random: ChaCha8Rng,
    now: Duration,
    /// Of A and of B.
    delay_ms: [f64; 2],
    loss: [f64; 2],
    /// With more slots than this, B loses 3%.
    room_of_b: u16,
    record: Option<Record>,
    largest_step: u16,
}

impl World {
    fn new(seed: u64, setup: Setup) -> Self {
        let mut controller = Controller::new(setup);
        controller.set_routes(PREFIX, Routes { next_hops: vec![B, A], host: Some(A) });
        let (random, now) = (ChaCha8Rng::seed_from_u64(seed), Duration::ZERO);
        Self {
            controller,
            random,
            now,
            delay_ms: [20.0; 2],
            loss: [0.0; 2],
            room_of_b: 200,
            record: None,
            largest_step: 0,
        }
    }

    fn report(&self) -> DestinationReport {
        self.controller.report().1.remove(0)
    }

    fn slots(&self, next_hop: IpAddr) -> u16 {
        self.controller.destinations[&PREFIX].slots.count(next_hop)
    }

    fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds * 10.0) as u32 {
            self.now += TICK;
            let table = self.controller.destinations[&PREFIX].table(&self.controller.setup);
            for (at, next_hop) in [A, B].into_iter().enumerate() {
                let slots = self.slots(next_hop);
                let loss = if next_hop == B && slots > self.room_of_b { 0.03 } else { self.loss[at] };
                let watched =
                    table.iter().filter(|slot| slot.next_hop == next_hop && slot.watched).count() as u64;
                let (segments, bytes) =
                    (SEGMENTS_OF_SLOT * watched, SEGMENTS_OF_SLOT * 1000 * u64::from(slots));
                let mut count =
                    |trials, odds| (0..trials).filter(|_| self.random.random_bool(odds)).count() as u64;
                let (resent, handshakes) = (count(segments, loss), count(watched, HANDSHAKES_OF_SLOT));
                let delays =
                    (0..handshakes).map(|_| self.delay_ms[at] * self.random.random_range(0.9..1.1) / 1e3);
                let delay_sum = Duration::from_secs_f64(delays.fold(0.0, |sum, delay| sum + delay));
                let reading = Reading { bytes, segments, resent, handshakes, delay_sum };
                self.controller.observe(PREFIX, next_hop, reading, TICK);
            }
            self.controller.judge(self.now);
            if let Some(question) = self.controller.question() {
                self.controller.answer(&question, question.problem.solve());
            }
            // As in the daemon, a step doesn't wait for the next reading.
            self.step(self.now);
            while let Some(due) = self.controller.next_step().filter(|&due| due < self.now + TICK) {
                self.step(due);
            }
        }
    }

    fn step(&mut self, now: Duration) {
        for (prefix, record) in self.controller.steps(now, &mut self.random) {
            self.largest_step = self.largest_step.max(record.slots.count(A).abs_diff(self.slots(A)));
            self.record = serde_json::from_value(serde_json::json!(record)).unwrap();
            self.controller.set_record(prefix, self.record.clone());
        }
    }
}

#[test]
fn loss_moves_most_slots_within_two_seconds_and_a_few_at_a_time() {
    for seed in 0..50 {
        let mut world = World::new(seed, setup());
        world.run(30.0);
        assert_eq!(world.slots(A), 190, "it starts where the host's routes go");
        world.loss[0] = 0.008;
        world.run(2.0);
        assert!(world.slots(B) > 100, "{seed}: {}", world.slots(B));
        world.run(3.0);
        assert_eq!((world.slots(A), world.largest_step), (10, 20), "{seed}");
    }
}

#[test]
fn next_hops_that_are_alike_cause_no_move_in_ten_minutes() {
    for (seed, loss) in (0..8).zip([0.0, 0.001, 0.005, 0.02].into_iter().cycle()) {
        let mut world = World { loss: [loss; 2], ..World::new(seed, setup()) };
        world.run(600.0);
        assert_eq!(world.report().moved_slots, 0, "{seed}");
    }
}

#[test]
fn a_fast_lossy_next_hop_stays_left_even_by_a_new_active_until_it_recovers() {
    let mut world = World { delay_ms: [20.0, 40.0], loss: [0.008, 0.0], ..World::new(1, setup()) };
    world.run(300.0);
    assert_eq!((world.slots(A), world.report().moved_slots), (10, 180));
    world.controller.forget(BTreeMap::new());
    world.run(300.0);
    assert_eq!((world.slots(A), world.report().moved_slots), (10, 0));
    world.loss[0] = 0.0;
    world.run(30.0);
    assert_eq!(world.slots(A), 190);
}

#[test]
fn a_move_into_a_bottleneck_backs_off_for_longer_each_time() {
    let mut world = World { delay_ms: [40.0, 20.0], room_of_b: 120, ..World::new(1, setup()) };
    world.run(800.0);
    let holds = world.controller.take_notices().into_iter().filter_map(|notice| match notice {
        Notice::BackOff { from: B, hold, .. } => Some(hold.as_secs()),
        _ => None,
    });
    let holds: Vec<_> = holds.collect();
    assert!(holds.starts_with(&[30, 60, 120, 240]) && holds.len() <= 6, "{holds:?}");
    assert!((11..=120).contains(&world.slots(B)), "it keeps what B can take: {}", world.slots(B));
}

#[test]
fn a_measured_demand_is_kept_within_capacity() {
    let upstreams = vec![Upstream { name: "b".into(), next_hops: vec![B], capacity: Some(24e6) }];
    let mut world = World { delay_ms: [40.0, 20.0], ..World::new(1, Setup { upstreams, ..setup() }) };
    world.run(30.0);
    let load = world.controller.report().0[0].load;
    assert!((22e6..=24e6).contains(&load), "{load}");
}

#[test]
fn a_link_is_kept_within_capacity_though_the_demand_is_understated() {
    let upstreams = vec![Upstream { name: "b".into(), next_hops: vec![B], capacity: Some(24e6) }];
    let destinations = [(PREFIX, Terms { demand: Some(30e6), ..Terms::default() })].into();
    let mut world =
        World { delay_ms: [40.0, 20.0], ..World::new(1, Setup { upstreams, destinations, ..setup() }) };
    world.run(40.0);
    let load = world.controller.report().0[0].load;
    assert!((20e6..=24e6).contains(&load), "{load}");

    world.controller.forget(world.controller.trims());
    world.run(40.0);
    assert_eq!(world.report().moved_slots, 0, "a new active keeps the correction");
}

#[test]
fn a_limit_bars_a_next_hop_and_is_named_when_it_bars_all() {
    let limits = Limits { delay: Some(Duration::from_millis(30)), ..Limits::default() };
    let limited = Setup {
        objectives: Vec::new(),
        destinations: [(PREFIX, Terms { demand: None, limits })].into(),
        ..setup()
    };
    let mut world = World { delay_ms: [40.0, 20.0], ..World::new(1, limited) };
    world.run(20.0);
    assert_eq!((world.slots(A), world.controller.unmet()), (10, &[][..]));
    world.delay_ms[1] = 50.0;
    world.run(20.0);
    assert_eq!(world.slots(A), 10);
    assert!(world.controller.unmet()[0].contains("198.51.100.0/24 is over its max_delay"));
}

#[test]
fn a_withdrawal_needs_no_commit() {
    let mut world = World::new(1, setup());
    world.run(1.0);
    world.controller.set_routes(PREFIX, Routes { next_hops: vec![B], host: Some(A) });
    assert_eq!(world.controller.take_notices(), [Notice::Withdrawal { prefix: PREFIX, from: A, slots: 190 }]);
    let (_, slots) = world.controller.take_slots(false).next().unwrap();
    assert!(slots.len() == 200 && slots.iter().all(|slot| slot.next_hop == B && slot.steered));
    world.controller.set_routes(PREFIX, Routes { next_hops: vec![], host: Some(A) });
    assert_eq!(world.controller.take_slots(false).next(), Some((PREFIX, vec![])));
}

#[test]
fn report_mode_steers_only_the_probes_and_says_what_it_would_gain() {
    for probe_slots in [10, 0] {
        let mut world = World::new(1, Setup { mode: Mode::Report, probe_slots, ..setup() });
        world.delay_ms = [40.0, 20.0];
        world.run(30.0);
        let (_, slots) = world.controller.take_slots(true).next().unwrap();
        let steered: Vec<_> = slots.iter().filter(|slot| slot.steered).map(|slot| slot.next_hop).collect();
        assert_eq!((steered, &world.record), (vec![B; probe_slots.into()], &None));
        let (report, expected) = (world.report(), if probe_slots > 0 { (180, 18.0) } else { (0, 0.0) });
        let gain_ms = report.gain(|next_hop| next_hop.delay).unwrap() * 1e3;
        assert!(report.to_move() == expected.0 && (gain_ms - expected.1).abs() < 2.0, "{report:?}");
    }
}

#[test]
fn a_move_that_was_reported_is_told_when_it_is_carried_out() {
    let mut world =
        World { delay_ms: [40.0, 20.0], ..World::new(1, Setup { mode: Mode::Report, ..setup() }) };
    world.run(30.0);
    world.controller.configure(setup());
    world.run(0.1);
    assert_eq!(world.controller.take_notices(), [Notice::Move { prefix: PREFIX, to: B, slots: 180 }]);
}

#[test]
fn two_destinations_whose_demands_ripple_share_a_full_link_in_peace() {
    let other: IpNet = "203.0.113.0/24".parse().unwrap();
    let upstreams = vec![Upstream { name: "b".into(), next_hops: vec![B], capacity: Some(20e6) }];
    let destinations = [PREFIX, other].map(|prefix| (prefix, Terms::default())).into();
    let (mut controller, mut random) =
        (Controller::new(Setup { upstreams, destinations, ..setup() }), ChaCha8Rng::seed_from_u64(1));
    let moved =
        |controller: &Controller| controller.report().1.iter().map(|each| each.moved_slots).sum::<u64>();
    let mut settled = 0;
    for tick in 1..=7200 {
        for (prefix, bytes_of_slot, period) in [(PREFIX, 1700.0, 11.0), (other, 450.0, 17.0)] {
            controller.set_routes(prefix, Routes { next_hops: vec![A, B], host: Some(A) });
            let ripple = 1.0 + 0.2 * (f64::from(tick) / period).sin();
            for (next_hop, delay) in [(A, 0.06), (B, 0.04)] {
                let slots = controller.destinations[&prefix].slots.count(next_hop);
                let bytes = (bytes_of_slot * ripple * f64::from(slots)) as u64;
                let delay_sum = Duration::from_secs_f64(delay + random.random_range(0.0..0.002));
                controller.observe(
                    prefix,
                    next_hop,
                    Reading { bytes, handshakes: 1, delay_sum, ..Reading::default() },
                    TICK,
                );
            }
        }
        controller.judge(TICK * tick);
        if let Some(question) = controller.question() {
            controller.answer(&question, question.problem.solve());
        }
        for (prefix, record) in controller.steps(TICK * tick, &mut random) {
            controller.set_record(prefix, Some(record));
        }
        settled = if tick == 1200 { moved(&controller) } else { settled };
    }
    assert!(settled > 100, "{settled}");
    assert_eq!(moved(&controller), settled, "in the last ten minutes");
}
