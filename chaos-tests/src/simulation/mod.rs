//! One edge on virtual time, under faults drawn from a seed.
//!
//! The succession, the state machine, leases and dispensers are the production code. Raft, the network, the
//! packet path and the peer are models. A run is judged by the packets that it sent and by how it recovers.

mod faults;
mod gateway;
mod history;
mod log;
mod schedule;
#[cfg(test)]
mod tests;
mod world;

use std::fmt;
use std::ops::Range;

pub use history::Violation;
use world::World;

/// A mistake planted in the models, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// The active sends under a renewal as soon as it has proposed it.
    LeaseBeforeCommit,
    /// A new active carries on from its predecessor's last checkpoint.
    ResumeFromCheckpoint,
    /// A power cut takes the newest commits with it.
    SkipFsync,
    /// A restarted daemon takes itself for the old one.
    ReuseIncarnation,
    /// A cold start doesn't raise its tenure above the peer's record.
    IgnoreRecord,
    /// A new active stamps packets by a clock of its own.
    OwnClock,
    /// The packet path doesn't enforce the gate's deadlines.
    GateStaysOpen,
}

/// What runs went through, to show that they weren't idle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub schedules: u64,
    pub packets: u64,
    pub takeovers: u64,
    pub renewals: u64,
    pub cold_starts: u64,
    pub restores: u64,
    /// Moments at which two gateways were forwarding.
    pub overlaps: u64,
}

impl Coverage {
    fn add(&mut self, other: Self) {
        self.schedules += other.schedules;
        self.packets += other.packets;
        self.takeovers += other.takeovers;
        self.renewals += other.renewals;
        self.cold_starts += other.cold_starts;
        self.restores += other.restores;
        self.overlaps += other.overlaps;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub seed: u64,
    pub violation: Violation,
    /// The schedule, and each appointment.
    pub story: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, violation, story } = self;
        write!(f, "seed {seed}: {violation}\n{story}")?;
        write!(
            f,
            "to replay: TANGO_SEEDS={seed}..{} cargo test -p tango-chaos-tests --lib schedules",
            seed + 1
        )
    }
}

impl std::error::Error for Failure {}

/// The same seed always gives the same run.
pub fn run(seed: u64, bug: Option<Bug>) -> Result<Coverage, Failure> {
    let mut world = World::new(seed, bug);
    world.run().map_err(|violation| Failure { seed, violation, story: world.story() })
}

/// Runs the seeds on every core. Each thread stops at its first failure, and the lowest seed is returned.
pub fn sweep(seeds: Range<u64>) -> Result<Coverage, Failure> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |first: usize| {
        seeds.clone().skip(first).step_by(threads).try_fold(Coverage::default(), |mut sum, seed| {
            sum.add(run(seed, None)?);
            Ok::<_, Failure>(sum)
        })
    };
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|first| scope.spawn(move || share(first))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|p| std::panic::resume_unwind(p)))
            .collect()
    });
    let failures = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
    if let Some(failure) = failures.min_by_key(|failure| failure.seed) {
        return Err(failure.clone());
    }
    let mut sum = Coverage::default();
    outcomes.into_iter().flatten().for_each(|coverage| sum.add(coverage));
    Ok(sum)
}

/// Virtual time, in nanoseconds. No gateway can read it.
type Nanos = u64;
const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1000 * MILLISECOND;
