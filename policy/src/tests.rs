//! A sender, three links and a receiver, on virtual time.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::*;

const TUNING: Tuning = Tuning {
    window: Duration::from_millis(10),
    probe_interval: Duration::from_millis(10),
    better_windows: 10,
    delay_margin: Duration::from_millis(2),
    jitter_margin: Duration::from_millis(1),
    loss_margin: 0.005,
    missed_probes: 3,
    hold_down: Duration::from_secs(2),
};

fn ms(millis: f64) -> Duration {
    Duration::from_secs_f64(millis / 1e3)
}

#[derive(Clone, Copy, Default)]
struct Link {
    delay: f64,
    jitter: f64,
    loss: f64,
    data_delay: f64,
    data_loss: f64,
}

struct Packet {
    path: usize,
    seq: u64,
    sent: Duration,
    arrives: Duration,
    data: bool,
}

struct World {
    rng: ChaCha8Rng,
    millis: u64,
    links: [Link; 3],
    sending: bool,
    /// One data packet in this many milliseconds.
    data_every: u64,
    next: [u64; 3],
    highest: [u64; 3],
    last_delay: [Option<Duration>; 3],
    flying: Vec<Packet>,
    paths: Paths<usize>,
    steering: Steering<usize>,
    objective: Objective<usize>,
    current: usize,
    moves: usize,
    ridden: [u64; 3],
}

impl World {
    /// Links of 30, 12 and 20 ms, settled.
    fn new(objective: Objective<usize>) -> Self {
        let mut paths = Paths::new(TUNING);
        paths.list(ms(1e4), &(0..3).map(|id| (id, true)).collect());
        let mut world = Self {
            rng: ChaCha8Rng::seed_from_u64(1),
            millis: 10_000,
            links: [30.0, 12.0, 20.0].map(|delay| Link { delay, jitter: 0.3, ..Link::default() }),
            sending: true,
            data_every: 1,
            next: [0; 3],
            highest: [0; 3],
            last_delay: [None; 3],
            flying: Vec::new(),
            paths,
            steering: Steering::default(),
            objective,
            current: 0,
            moves: 0,
            ridden: [0; 3],
        };
        world.run(3000);
        (world.moves, world.ridden) = (0, [0; 3]);
        world
    }

    fn send(&mut self, path: usize, data: bool) {
        let (link, sent) = (self.links[path], Duration::from_millis(self.millis));
        self.next[path] += 1;
        let lost = self.rng.random_bool(link.loss) || (data && self.rng.random_bool(link.data_loss));
        if !lost {
            let extra = link.jitter * self.rng.random::<f64>() + if data { link.data_delay } else { 0.0 };
            self.flying.push(Packet {
                path,
                seq: self.next[path],
                sent,
                arrives: sent + ms(link.delay + extra),
                data,
            });
        }
    }

    fn window(&mut self) {
        let now = Duration::from_millis(self.millis);
        let mut samples = BTreeMap::<usize, Sample>::new();
        self.flying.sort_by_key(|packet| packet.arrives);
        for packet in self.flying.extract_if(.., |packet| packet.arrives <= now) {
            let (sample, delay) = (samples.entry(packet.path).or_default(), packet.arrives - packet.sent);
            let arrivals = if packet.data { &mut sample.data } else { &mut sample.probes };
            arrivals.mean_delay =
                (arrivals.mean_delay * arrivals.count as u32 + delay) / (arrivals.count as u32 + 1);
            arrivals.count += 1;
            sample.expected += packet.seq.saturating_sub(self.highest[packet.path]);
            sample.stragglers += u64::from(packet.seq < self.highest[packet.path]);
            self.highest[packet.path] = self.highest[packet.path].max(packet.seq);
            sample.jitter_sum += self.last_delay[packet.path].replace(delay).unwrap_or(delay).abs_diff(delay);
            sample.last_sent = packet.sent;
            sample.last_probe_sent = if packet.data { sample.last_probe_sent } else { Some(packet.sent) };
        }
        self.paths.observe(now, &samples);
        if let Some(decision) = self.steering.decide(&mut self.paths, self.objective, self.current) {
            self.current = decision.to;
            self.moves += 1;
        }
    }

    fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            self.millis += 1;
            self.ridden[self.current] += 1;
            if self.sending && self.millis.is_multiple_of(10) {
                (0..3).for_each(|path| self.send(path, false));
            }
            if self.sending && self.millis.is_multiple_of(self.data_every) {
                self.send(self.current, true);
            }
            if self.millis % 10 == 3 {
                self.window();
            }
        }
    }

    fn score(&self, path: usize) -> Score {
        self.paths.scores().find(|&(id, _)| id == path).unwrap().1
    }
}

#[test]
fn a_steady_network_settles_on_the_fastest_path_and_stays() {
    for objective in [Objective::Delay, Objective::Loss, Objective::Jitter] {
        let mut world = World::new(objective);
        world.run(60_000);
        assert_eq!((world.current, world.moves), (1, 0), "{objective:?}");
    }
}

#[test]
fn a_cut_moves_traffic_after_three_probes_and_a_repair_brings_it_back() {
    let mut world = World::new(Objective::Delay);
    world.links[1].loss = 1.0;
    world.run(30);
    assert_eq!(world.current, 1);
    world.run(30);
    assert_eq!(world.current, 2);
    world.run(3000);
    assert_eq!((world.score(1).up, world.score(1).loss), (false, 1.0));
    world.links[1].loss = 0.0;
    world.run(200);
    assert_eq!((world.current, world.moves, world.score(1).loss), (1, 2, 0.0));
}

#[test]
fn a_path_that_owes_probes_wins_nothing_back_before_it_is_called_down() {
    let mut world = World::new(Objective::Delay);
    world.paths.tuning.missed_probes = 100;
    world.links[1].loss = 1.0;
    world.run(900);
    assert_eq!((world.current, world.moves, world.score(1).up), (2, 1, true));
}

#[test]
fn the_windows_in_which_a_slowed_path_is_silent_count_against_it() {
    let mut world = World::new(Objective::Delay);
    world.paths.tune(Tuning { missed_probes: 20, ..TUNING });
    world.links[1].delay = 92.0;
    world.run(110);
    assert_eq!(world.current, 1);
    world.run(25);
    assert_eq!(world.current, 2);
}

#[test]
fn a_creeping_delay_moves_traffic_once_it_passes_the_margin() {
    let mut world = World::new(Objective::Delay);
    while world.current == 1 {
        world.links[1].delay += 0.01;
        world.run(10);
    }
    assert_eq!(world.current, 2);
    assert!((22.0..23.0).contains(&world.links[1].delay), "{}", world.links[1].delay);
}

#[test]
fn a_spike_shorter_than_the_streak_moves_nothing() {
    let mut world = World::new(Objective::Delay);
    world.links[1].delay = 27.0;
    world.run(60);
    world.links[1].delay = 12.0;
    world.run(1000);
    assert_eq!(world.moves, 0);
}

#[test]
fn silence_on_all_paths_is_no_loss_and_moves_nothing() {
    for (stalled, millis) in [(true, 35), (true, 500), (true, 3000), (false, 80), (false, 3000)] {
        let mut world = World::new(Objective::Pinned(0));
        world.links[0].delay = 120.0;
        world.run(5000);
        world.moves = 0;
        world.sending = !stalled;
        for _ in 0..millis {
            // An outage at the receiver takes every path's packets at the same moment.
            let next = Duration::from_millis(world.millis + 1);
            world.flying.retain(|packet| stalled || packet.arrives > next || packet.arrives < next - ms(1.0));
            world.run(1);
        }
        world.sending = true;
        world.run(1000);
        assert_eq!((world.moves, world.score(0).lost, world.score(1).lost), (0, 0, 0), "{stalled} {millis}");
    }
}

#[test]
fn loss_is_measured_and_reordering_is_not_loss() {
    for rate in [0.0, 0.02, 0.1, 0.3] {
        let mut world = World::new(Objective::Pinned(1));
        world.paths.tune(Tuning { missed_probes: 20, ..TUNING });
        (world.links[1].loss, world.links[1].jitter) = (rate, 8.0);
        world.run(60_000);
        let score = world.score(1);
        let measured = score.lost as f64 / (score.lost + score.packets - 3300) as f64;
        assert!((measured - rate).abs() <= rate / 10.0, "{measured} for {rate}");
    }
}

#[test]
fn reordering_that_leaves_a_gap_open_at_every_reading_is_not_loss_and_hides_none() {
    let mut world = World::new(Objective::Pinned(1));
    // Each probe overtakes the data before it, just before the window closes.
    world.links[1].data_delay = 5.0;
    world.run(1000);
    assert_eq!(world.score(1).lost, 0);

    world.links[1].data_loss = 1.0;
    world.run(100);
    world.links[1].data_loss = 0.0;
    world.run(1000);
    assert!((80..=100).contains(&world.score(1).lost), "{}", world.score(1).lost);
    world.links[1].data_delay = 0.0;
    world.run(1000);
    assert_eq!(world.score(1).lost, 100);
}

#[test]
fn each_objective_leaves_only_the_fault_that_it_cares_about() {
    let limit = Objective::Limit(Limits { delay: Some(ms(25.0)), loss: Some(0.01), jitter: None });
    let ends_on = |objective, fault: fn(&mut Link)| {
        let mut world = World::new(objective);
        fault(&mut world.links[1]);
        world.run(20_000);
        assert!(world.moves <= 1, "{objective:?} moved {} times", world.moves);
        world.current
    };
    let objectives = [Objective::Delay, Objective::Loss, Objective::Jitter, limit, Objective::Pinned(1)];
    assert_eq!(objectives.map(|o| ends_on(o, |link| link.loss = 0.03)), [1, 2, 1, 2, 1]);
    assert_eq!(objectives.map(|o| ends_on(o, |link| link.jitter = 6.0)), [1, 1, 2, 1, 1]);
    assert_eq!(objectives.map(|o| ends_on(o, |link| link.delay = 24.0)), [2, 2, 2, 1, 1]);
    assert_eq!(objectives.map(|o| ends_on(o, |link| link.loss = 1.0)), [2; 5]);
}

#[test]
fn a_path_that_favours_probes_lures_little_traffic() {
    for (data_every, data_delay, data_loss) in
        [(1, 40.0, 0.0), (100, 40.0, 0.0), (1, 0.0, 0.3), (100, 0.0, 1.0)]
    {
        let mut world = World::new(Objective::Delay);
        world.data_every = data_every;
        world.links[1] = Link { data_delay, data_loss, ..world.links[1] };
        world.run(600_000);
        assert!(
            world.ridden[1] < 600_000 / 20,
            "{:?} with {data_every} {data_delay} {data_loss}",
            world.ridden
        );
    }
}

#[test]
fn a_path_that_the_sender_withholds_or_drops_carries_nothing() {
    let mut world = World::new(Objective::Delay);
    world.paths.list(world.paths.now, &BTreeMap::from([(0, true), (2, false)]));
    world.run(1000);
    assert_eq!((world.current, world.moves), (0, 1));
}

#[test]
fn a_receiver_that_is_deaf_at_first_calls_no_path_down_for_being_heard_later_than_another() {
    let mut world = World::new(Objective::Delay);
    world.paths = Paths::new(TUNING);
    world.paths.list(Duration::from_millis(world.millis), &(0..3).map(|id| (id, true)).collect());
    world.flying.clear();
    world.links.iter_mut().for_each(|link| link.loss = 1.0);
    world.run(900);
    world.links[0].loss = 0.0;
    world.run(50);
    assert!(world.paths.is_returning());
    world.run(100);
    assert_eq!(world.paths.scores().map(|(id, score)| (id, score.up)).collect::<Vec<_>>(), [(0, true)]);
    world.links[1].loss = 0.0;
    world.run(1000);
    let states: Vec<_> = world.paths.scores().map(|(_, score)| score.up).collect();
    assert_eq!((states, world.current, world.moves), (vec![true, true, false], 1, 0));
}

#[test]
fn paths_are_returning_only_for_a_moment_after_a_silence() {
    let mut world = World::new(Objective::Delay);
    world.links.iter_mut().for_each(|link| link.loss = 1.0);
    world.run(2000);
    assert!(!world.paths.is_returning());
    world.links[0].loss = 0.0;
    world.run(50);
    assert!(world.paths.is_returning());
    world.run(200);
    assert!(!world.paths.is_returning());
}

#[test]
fn a_barred_path_is_left_at_once_and_wins_nothing() {
    let mut world = World::new(Objective::Pinned(1));
    world.run(500);
    assert_eq!(world.current, 1);
    world.steering.bar([0, 1]);
    world.run(20);
    assert_eq!(world.current, 2);
    world.links[2].loss = 1.0;
    world.run(2000);
    assert_eq!(world.current, 2, "not even when it is the last");
    world.steering.bar([]);
    world.run(20);
    assert_eq!(world.current, 1);
}
