//! The scenarios. Each is a list of steps on one lab, played once in each signing mode.

mod clocks;
mod crashes;
mod endurance;
mod everything;
mod fitness;
mod freezes;
mod keys;
mod maintenance;
mod partitions;
mod planted;
mod quorum;
mod random;
mod replays;
mod storage;
mod tofino;

use tango_lab::scenario::Scenario;

macro_rules! scenarios {
    ($($name:literal, $run:path, $about:literal;)*) => { &[$(Scenario { name: $name, about: $about, run: $run }),*] };
}

pub const SCENARIOS: &[Scenario] = scenarios! {
    "crash", crashes::run, "The active, the leader, a standby, all three and both edges' actives crash";
    "freeze", freezes::run, "Daemons freeze and thaw, and the successor's first announcements are lost";
    "partition", partitions::run, "Members are cut off from each other, both ways and one way";
    "power-cut", storage::power_cut, "Power cuts drop the unsynced writes of one member, a majority and all";
    "restore", storage::restore, "An edge is restored from an old backup, and then rebuilt from nothing";
    "clocks", clocks::run, "Clocks are hours apart, step both ways and drift";
    "maintenance", maintenance::run, "Handover, drain, a rolling restart and the leader's death cost nothing";
    "members", maintenance::members, "Members are added, removed, wiped and replaced under traffic";
    "witness", crashes::witness, "Two gateways and a witness survive the loss of any one";
    "fitness", fitness::links, "The active loses its LAN or WAN link; priorities and fail-back";
    "bgp-failover", fitness::bgp, "GoBGP restarts or loses its session, and no fault moves a distant route";
    "quorum", quorum::run, "The active forwards without a quorum, and drops and counts at its lease's end";
    "full-disk", quorum::full_disk, "The active forwards on with every disk full, and raises an alarm";
    "rekey", keys::rekey, "Keys change by timer and command, in mid-failover and without a quorum";
    "identity", keys::identity, "An edge's identity is replaced, with an overlap";
    "replay", replays::run, "Old packets and route updates are sent again, also through a failover";
    "random", random::run, "Mixed faults from --seed, for --duration or --count of them";
    "everything", everything::run, "The same for 30 minutes, with waypoints, passive steering and a tenant on";
    "soak", endurance::soak, "1,000 failovers, or --count of them";
    "busy", endurance::busy, "Ten minutes, or --duration, with every core busy bring no takeover";
    "tofino", tofino::run, "An edge on the Tofino model reroutes, refuses changes and fails over (needs SDE_INSTALL)";
    "crash-points", planted::crash_points, "Daemons crash on each side of a lease commit and a route update";
    "planted-bugs", planted::bugs, "The checker catches three deliberate bugs";
};

/// How many at the end of [`SCENARIOS`] need a `tango` with test faults.
const NEED_FAULTS: usize = 2;

/// The scenarios that the `tango` under test can run.
pub fn runnable() -> &'static [Scenario] {
    match planted::require_faults() {
        Ok(_) => SCENARIOS,
        Err(reason) => {
            eprintln!("crash-points and planted-bugs are left out: {reason:#}");
            &SCENARIOS[..SCENARIOS.len() - NEED_FAULTS]
        }
    }
}
