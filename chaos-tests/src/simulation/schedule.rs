//! What a seed decides before a run: the edge's shape and its faults.

use std::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use tango_consensus::lease::Terms;
use tango_consensus::succession::{Timing, Unfit};

use super::{MILLISECOND, Nanos, SECOND};

pub(super) const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
/// Every fault has begun by this time. Then all are mended.
pub(super) const STORM: Nanos = 6 * SECOND;

/// Resolved when the fault strikes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Target {
    Active,
    Leader,
    Member(usize),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    /// The daemon dies, and the packet path runs on until its deadlines.
    Crash,
    PowerCut,
    /// Of every machine, or of all but the target.
    Blackout {
        spare_target: bool,
    },
    Freeze,
    /// From the other members, and perhaps from the broadcasts of the LAN and WAN too.
    Isolate {
        broadcasts: bool,
    },
    Mute,
    Deafen,
    /// Between the target and one other member, in one direction or both.
    Cut {
        other: usize,
        both_ways: bool,
    },
    /// Hellos and broadcasts are lost, late, reordered and repeated.
    Noise,
    SlowCommits,
    /// The target applies no commit.
    Lag,
    Trouble(Unfit),
    Handover,
    Drain,
    PeerAway,
    /// Every machine is replaced, and starts from an earlier state.
    Restore,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Strike {
    pub(super) at: Nanos,
    pub(super) lasts: Nanos,
    pub(super) fault: Fault,
    pub(super) target: Target,
}

#[derive(Clone, Debug)]
pub(super) struct Schedule {
    pub(super) members: usize,
    pub(super) witness: Option<usize>,
    pub(super) timing: Timing,
    pub(super) terms: Terms,
    pub(super) strikes: Vec<Strike>,
}

impl Schedule {
    pub(super) fn draw(rng: &mut ChaCha8Rng) -> Self {
        let members = match rng.random_range(0..20) {
            0 => 1,
            1 => 2,
            2 => 5,
            _ => 3,
        };
        let timing = Timing {
            hello_interval: Duration::from_millis(if rng.random_ratio(1, 20) { 40 } else { 150 }),
            missed_hellos: rng.random_range(2..=4),
            failback_after: rng.random_ratio(1, 4).then_some(Duration::from_millis(700)),
        };
        let terms = Terms {
            numbers: rng.random_range(16..100),
            duration: Duration::from_millis(rng.random_range(1000..8000)),
        };
        let mut at = 0;
        let strikes = (0..rng.random_range(1..=8)).map(|_| {
            // Faults come in bursts, so that some land in the middle of a takeover.
            let burst = at + rng.random_range(0..500 * MILLISECOND);
            at = if burst < STORM && rng.random() { burst } else { rng.random_range(0..STORM) };
            let longest = if rng.random() { 500 * MILLISECOND } else { 4 * SECOND };
            let target = match rng.random_range(0..4) {
                0 | 1 => Target::Active,
                2 => Target::Leader,
                _ => Target::Member(rng.random_range(0..members)),
            };
            Strike {
                at,
                lasts: rng.random_range(MILLISECOND..longest),
                fault: draw_fault(rng, members),
                target,
            }
        });
        let mut strikes: Vec<_> = strikes.collect();
        strikes.sort_by_key(|strike| strike.at);
        let witness = (members > 2 && rng.random_ratio(1, 3)).then(|| rng.random_range(0..members));
        Self { members, witness, timing, terms, strikes }
    }
}

fn draw_fault(rng: &mut ChaCha8Rng, members: usize) -> Fault {
    const TROUBLES: [Unfit; 5] = [Unfit::LanLink, Unfit::WanLink, Unfit::Bgp, Unfit::Storage, Unfit::Leaving];
    match rng.random_range(0..20) {
        0..=2 => Fault::Crash,
        3 => Fault::PowerCut,
        4 => Fault::Blackout { spare_target: rng.random() },
        5 | 6 => Fault::Freeze,
        7 | 8 => Fault::Isolate { broadcasts: rng.random() },
        9 => Fault::Mute,
        10 => Fault::Deafen,
        11 => Fault::Cut { other: rng.random_range(0..members), both_ways: rng.random() },
        12 => Fault::Noise,
        13 => Fault::SlowCommits,
        14 => Fault::Lag,
        15 => Fault::Trouble(TROUBLES[rng.random_range(0..TROUBLES.len())]),
        16 => Fault::Handover,
        17 => Fault::Drain,
        18 => Fault::PeerAway,
        _ => Fault::Restore,
    }
}
