//! When each peer is probed and measured: as the settings ask, and more slowly once that exceeds the budget.

use std::time::Duration;

use tango_wire::EdgeTime;

use crate::config::Steering;

/// Timers fire up to a millisecond late. Without this allowance a 10 ms job would run every other tick.
pub(super) const TIMER_SLOP: Duration = Duration::from_millis(2);
/// The budget slows no peer further. A receiver waits 300 ms for a path's first probe, and then calls it down.
const SLOWEST: Duration = Duration::from_millis(250);
/// Idle peers have a budget of their own, which is this many times smaller.
const IDLE_THRIFT: u32 = 10;

/// However slow the settings, a pairing is polled this often, or its peer would hear no heartbeat for too long.
const LONGEST_QUIET: Duration = Duration::from_secs(1);

/// Cuts the time between ticks that the settings ask for into equal parts that are short enough.
pub(super) fn tick_within(interval: Duration) -> Duration {
    interval / interval.div_duration_f64(LONGEST_QUIET).ceil().max(1.0) as u32
}

/// When one peer was last probed, measured and polled.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Turn {
    probed: EdgeTime,
    measured: EdgeTime,
    polled: EdgeTime,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Due {
    pub probe: bool,
    pub measure: bool,
    /// Always set with `measure`.
    pub poll: bool,
}

/// One tick's work.
#[derive(Debug)]
pub(super) struct Schedule {
    now: EdgeTime,
    busy: Pace,
    idle: Pace,
}

#[derive(Debug)]
struct Pace {
    probe_every: Duration,
    measure_every: Duration,
    /// How many more peers this tick serves. Peers that fall due together are thus spread over several.
    turns: usize,
}

impl Schedule {
    /// `peers` gives each peer's count of paths and whether it is idle. `elapsed` is the time since the last tick.
    pub(super) fn new(
        steering: &Steering,
        now: EdgeTime,
        elapsed: Duration,
        peers: impl Iterator<Item = (usize, bool)>,
    ) -> Self {
        let (mut counts, mut paths) = ([0u32; 2], [0u32; 2]);
        for (its_paths, idle) in peers {
            counts[usize::from(idle)] += 1;
            paths[usize::from(idle)] += its_paths as u32;
        }
        // In whole probe intervals, since the ticks come no closer.
        let affordable = |paths: u32| {
            let needed = Duration::from_secs(paths.into()) / steering.probe_budget.max(1);
            let intervals = needed.as_nanos().div_ceil(steering.probe_interval.as_nanos().max(1));
            steering.probe_interval.saturating_mul(intervals.try_into().unwrap_or(u32::MAX)).min(SLOWEST)
        };
        let pace = |peers: u32, probe_every: Duration, measure_every: Duration| {
            let share = elapsed.div_duration_f64(probe_every.min(measure_every));
            Pace { probe_every, measure_every, turns: (2.0 * share * f64::from(peers)).ceil() as usize }
        };
        let busy = affordable(paths[0]).max(steering.probe_interval);
        let window = if busy > steering.probe_interval { busy.max(steering.window) } else { steering.window };
        let idle = affordable(paths[1] * IDLE_THRIFT).max(steering.idle_probe_interval).max(busy);
        Self { now, busy: pace(counts[0], busy, window), idle: pace(counts[1], idle, idle) }
    }

    /// What to do for one peer in this tick. It is taken as done.
    pub(super) fn take(&mut self, turn: &mut Turn, idle: bool) -> Due {
        let (now, pace) = (self.now, if idle { &mut self.idle } else { &mut self.busy });
        let is_due = |last: &mut EdgeTime, every: Duration| {
            let due = pace.turns > 0 && now - *last + TIMER_SLOP >= every;
            *last = if due { now } else { *last };
            due
        };
        let probe = is_due(&mut turn.probed, pace.probe_every);
        let measure = is_due(&mut turn.measured, pace.measure_every);
        pace.turns -= usize::from(probe || measure);
        // Ticks may be a whole LONGEST_QUIET apart, so half of it is already due.
        let poll = measure || (pace.measure_every > LONGEST_QUIET && now - turn.polled > LONGEST_QUIET / 2);
        turn.polled = if poll { now } else { turn.polled };
        Due { probe, measure, poll }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);

    /// Peers of 8 paths, the busy ones first. Returns each one's probes and windows in the second of two
    /// seconds, and the most peers that one tick served.
    fn run(steering: Steering, busy: usize, idle: usize) -> (Vec<(u32, u32)>, usize) {
        let peers = || (0..busy + idle).map(|number| (8, number >= busy));
        let (mut turns, mut counts) = (vec![Turn::default(); busy + idle], vec![(0, 0); busy + idle]);
        let mut most = 0;
        for tick in 0..200 {
            let mut schedule = Schedule::new(&steering, EdgeTime::COLD_START + TICK * tick, TICK, peers());
            let dues: Vec<_> =
                turns.iter_mut().zip(peers()).map(|(turn, (_, idle))| schedule.take(turn, idle)).collect();
            most = most.max(dues.iter().filter(|due| due.probe || due.measure).count());
            for (count, due) in counts.iter_mut().zip(dues).filter(|_| tick >= 100) {
                *count = (count.0 + u32::from(due.probe), count.1 + u32::from(due.measure));
            }
        }
        (counts, most)
    }

    #[test]
    fn within_the_budget_the_settings_hold_and_idle_peers_slow_down() {
        let (counts, _) = run(Steering::default(), 25, 25);
        assert_eq!(counts, [[(100, 100); 25], [(10, 10); 25]].concat());
        let steering = Steering { probe_interval: 5 * TICK, ..Steering::default() };
        assert_eq!(run(steering, 1, 0).0, [(20, 100)]);
    }

    #[test]
    fn beyond_the_budget_every_busy_peer_slows_down_alike() {
        assert_eq!(run(Steering::default(), 100, 0), (vec![(25, 25); 100], 50));
        let generous = Steering { probe_budget: 80_000, ..Steering::default() };
        assert_eq!(run(generous, 100, 0).0, [(100, 100); 100]);
    }

    #[test]
    fn a_crowd_of_idle_peers_takes_nothing_from_a_busy_one_and_never_comes_at_once() {
        let (counts, most) = run(Steering::default(), 1, 99);
        assert_eq!(counts, [&[(100, 100)][..], &[(4, 4); 99]].concat());
        assert_eq!(most, 9);
    }

    #[test]
    fn long_windows_leave_no_peer_without_heartbeats() {
        for window in [1000, 1100, 2500, 10_000].map(Duration::from_millis) {
            let steering = Steering { idle_probe_interval: window, ..Steering::default() };
            let (tick, mut turn) = (tick_within(window), Turn::default());
            assert!(tick <= LONGEST_QUIET);
            let ticks = (window * 3).div_duration_f64(tick).round() as u32;
            let take = |number| {
                let now = EdgeTime::COLD_START + tick * number;
                Schedule::new(&steering, now, tick, [(2, true)].into_iter()).take(&mut turn, true)
            };
            let dues: Vec<_> = (0..ticks).map(take).collect();
            assert!(dues.iter().all(|due| due.poll), "{window:?}");
            assert_eq!(dues.iter().filter(|due| due.measure).count(), 3, "{window:?}");
        }
    }

    #[test]
    fn no_budget_slows_a_peer_until_its_paths_pass_for_dead() {
        let mean = Steering { probe_budget: 100, ..Steering::default() };
        assert_eq!(run(mean, 50, 50).0, [(4, 4); 100]);
    }
}
