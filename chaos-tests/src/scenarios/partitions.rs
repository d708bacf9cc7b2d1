//! Members that can't hear each other, while all of them still reach the hosts and the WAN.

use std::time::Duration;

use anyhow::Result;
use tango_lab::scenario::Run;
use tango_lab::{Direction, wait};

use super::freezes::one_owner;
use crate::history::EdgeId;
use crate::rig::{Rig, Setup, X, Y, in_both_modes};

/// Long enough for an election, a takeover and a renewal.
const SPELL: Duration = Duration::from_millis(1500);

pub(super) fn run(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::USUAL, |rig| {
        for (direction, plight) in [
            (Direction::Both, "is cut off"),
            (Direction::Inbound, "hears nobody"),
            (Direction::Outbound, "is heard by nobody"),
        ] {
            rig.step(&format!("the active {plight}"), |rig| {
                cut_off(rig, X, &rig.roles(X)?.active, direction)
            })?;
            rig.step(&format!("the leader {plight}"), |rig| {
                cut_off(rig, Y, &rig.roles(Y)?.leader, direction)
            })?;
        }
        rig.step("only the leader can't hear the active", |rig| one_link(rig, X))?;
        rig.step("the active dies with a renewal uncommitted", |rig| uncommitted_renewal(rig))
    })
}

/// The other two have a quorum, so traffic must flow while the partition lasts.
pub(super) fn cut_off(rig: &Rig, edge: EdgeId, victim: &str, direction: Direction) -> Result<String> {
    rig.isolate(victim, direction)?;
    wait::sleep(SPELL)?;
    rig.wait_renewals(&rig.others(edge, victim)[0], 1)?;
    rig.traffic.wait_flowing()?;
    rig.rejoin(victim)?;
    one_owner(rig, edge)
}

pub(super) fn one_link(rig: &Rig, edge: EdgeId) -> Result<String> {
    let roles = rig.roles(edge)?;
    rig.did(format!("block {} to {}", roles.active, roles.leader))?;
    rig.lab.block(&roles.active, &roles.leader)?;
    wait::sleep(SPELL)?;
    rig.traffic.wait_flowing()?;
    rig.rejoin(&roles.active)?;
    one_owner(rig, edge)
}

/// The survivors keep the edge's clock and keys, and grant the very tenure that the active asked for.
pub(super) fn uncommitted_renewal(rig: &Rig) -> Result<String> {
    let roles = rig.roles(X)?;
    // In this order no majority is ever without the active, so nobody replaces it yet.
    rig.isolate(&roles.standby, Direction::Both)?;
    rig.wait_renewals(&roles.active, 1)?;
    rig.isolate(&roles.leader, Direction::Both)?;
    rig.wait_alarm(&roles.active, "of the lease is gone")?;
    rig.crash(&roles.active)?;
    rig.members(X).iter().try_for_each(|member| rig.rejoin(member))?;
    let heir = rig.wait_heir(X, &roles.active)?;
    rig.start(&roles.active)?;
    Ok(format!("{heir} took over"))
}
