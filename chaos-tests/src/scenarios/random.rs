//! Faults drawn from a seed, on edges that speak BGP.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::RngExt;
use tango_lab::link::Change;
use tango_lab::scenario::Run;
use tango_lab::{Direction, wait};

use super::storage::give_disks;
use super::{crashes, fitness, freezes, keys, maintenance, partitions, quorum, storage};
use crate::history::EdgeId;
use crate::rig::{EDGES, Rig, SLOW_PATH, Setup, X, Y, in_both_modes};

/// In each signing mode.
const FAULTS: u32 = 8;

type Fault = fn(&mut Rig, EdgeId) -> Result<String>;

const MENU: &[(&str, Fault)] = &[
    ("the active crashes", |rig, edge| crashes::active(rig, edge)),
    ("the leader crashes", |rig, edge| crashes::bystander(rig, edge, &rig.roles(edge)?.leader)),
    ("a standby crashes", |rig, edge| crashes::bystander(rig, edge, &rig.roles(edge)?.standby)),
    ("all three crash", |rig, edge| crashes::everyone(rig, rig.members(edge))),
    ("both edges' actives crash", |rig, _| crashes::both_actives(rig)),
    ("the active's daemon is killed", |rig, edge| crashes::daemon(rig, edge)),
    ("the active freezes", |rig, edge| freezes::active(rig, edge)),
    ("the leader freezes", |rig, edge| freezes::bystander(rig, edge, &rig.roles(edge)?.leader)),
    ("a member is cut off", partition),
    ("the leader can't hear the active", |rig, edge| partitions::one_link(rig, edge)),
    ("a majority of x loses power", |rig, _| storage::majority_loses_power(rig)),
    ("the lease runs out", |rig, edge| quorum::lease_ends(rig, edge)),
    ("the active loses its LAN link", |rig, edge| fitness::lose_link(rig, edge, "lan")),
    ("the active loses its WAN link", |rig, edge| fitness::lose_link(rig, edge, "wan")),
    ("gobgpd restarts", |rig, edge| fitness::restart_gobgpd(rig, edge)),
    ("a handover", |rig, edge| maintenance::handover(rig, edge)),
    ("a rolling restart", |rig, edge| rig.restart_in_turn(edge).map(|()| "all are back".into())),
    ("a rekey", |rig, edge| keys::by_command(rig, edge)),
];

pub(super) fn run(run: &mut Run) -> Result<()> {
    let (duration, count) = (run.options.duration, run.options.count);
    let count = count.unwrap_or(if duration.is_some() { u32::MAX } else { FAULTS });
    let seed: u64 = run.random.random();
    in_both_modes(run, &Setup { prepare: give_disks, ..Setup::BGP }, |rig| {
        // The second mode's faults must not depend on how many the first had time for.
        rig.run.random = rand::SeedableRng::seed_from_u64(seed ^ rig.lab.topology().signing as u64);
        let start = Instant::now();
        for _ in (0..count).take_while(|_| duration.is_none_or(|duration| start.elapsed() < duration / 2)) {
            let fault = Drawn::new(rig);
            rig.step(&fault.to_string(), |rig| fault.strike(rig))?;
        }
        Ok(())
    })
}

/// A fault from the menu. One in three strikes as a path is cut, so that it races a route update.
pub(super) struct Drawn {
    name: &'static str,
    fault: Fault,
    edge: EdgeId,
    pub cut: Option<EdgeId>,
    pause: Duration,
    /// From the cut to the fault.
    lead: Duration,
}

impl Drawn {
    pub(super) fn new(rig: &mut Rig) -> Self {
        let random = &mut rig.run.random;
        let ((name, fault), edge) = (MENU[random.random_range(0..MENU.len())], random.random_range(X..=Y));
        let cut = random.random_ratio(1, 3).then(|| random.random_range(X..=Y));
        let [pause, lead] = [1000, 80].map(|most| Duration::from_millis(random.random_range(0..most)));
        Self { name, fault, edge, cut, pause, lead }
    }

    pub(super) fn strike(&self, rig: &mut Rig) -> Result<String> {
        wait::sleep(self.pause)?;
        let Some(cut) = self.cut else { return (self.fault)(rig, self.edge) };
        rig.change_fast_path(cut, Change::cut())?;
        wait::sleep(self.lead)?;
        let evidence = (self.fault)(rig, self.edge)?;
        rig.wait_riding(cut, SLOW_PATH)?;
        rig.change_fast_path(cut, Change::restore()).map(|()| evidence)
    }
}

impl fmt::Display for Drawn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "on {}, {}", EDGES[self.edge], self.name)?;
        self.cut.map_or(Ok(()), |cut| write!(f, ", as {}'s path is cut", EDGES[cut]))
    }
}

fn partition(rig: &mut Rig, edge: EdgeId) -> Result<String> {
    let roles = rig.roles(edge)?;
    let victim = [roles.active, roles.leader, roles.standby][rig.run.random.random_range(0..3)].clone();
    let direction =
        [Direction::Both, Direction::Inbound, Direction::Outbound][rig.run.random.random_range(0..3)];
    partitions::cut_off(rig, edge, &victim, direction)
}
