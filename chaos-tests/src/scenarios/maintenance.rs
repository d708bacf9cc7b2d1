//! Planned work, which must cost next to nothing.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tango_lab::scenario::Run;

use super::crashes;
use crate::history::EdgeId;
use crate::rig::{Rig, Setup, X, Y, in_both_modes};

/// What a planned move may lose of a stream.
pub(super) const MOVE_LOSS: usize = 2;

pub(super) fn run(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::LOSSLESS, |rig| {
        rig.step("a handover, at 1,000 packets a second", |rig| {
            rig.at_full_rate(|rig| rig.traffic.losing_at_most(MOVE_LOSS, || handover(rig, X).map(drop)))
        })?;
        rig.step("the leader crashes, at 1,000 packets a second", |rig| {
            let leader = rig.roles(Y)?.leader;
            rig.at_full_rate(|rig| {
                rig.traffic.losing_at_most(0, || crashes::bystander(rig, Y, &leader).map(drop))
            })
        })?;
        let drained = rig.roles(X)?.active;
        rig.step("the active is drained", |rig| {
            rig.traffic.losing_at_most(MOVE_LOSS, || {
                rig.tango(&drained, &["drain"])?;
                rig.wait_heir(X, &drained).map(drop)
            })
        })?;
        rig.step("a drained gateway is passed over", |rig| {
            ensure!(
                rig.tango(&drained, &["handover", &drained]).is_err(),
                "a handover to {drained} was accepted"
            );
            let evidence = crashes::active(rig, X)?;
            ensure!(rig.roles(X)?.active != drained, "{drained} took over");
            rig.tango(&drained, &["drain", "--undo"])?;
            rig.tango(&drained, &["handover", &drained])?;
            Ok(evidence)
        })?;
        rig.step("a rolling restart", |rig| rig.traffic.losing_at_most(MOVE_LOSS, || rig.restart_in_turn(Y)))
    })
}

pub(super) fn handover(rig: &Rig, edge: EdgeId) -> Result<String> {
    let roles = rig.roles(edge)?;
    rig.tango(&roles.active, &["handover", &roles.standby])?;
    let now = rig.roles(edge)?.active;
    ensure!(now == roles.standby, "{now} is active, not {}", roles.standby);
    Ok(format!("from {} to {now}", roles.active))
}

pub(super) fn members(run: &mut Run) -> Result<()> {
    let setup = Setup {
        machines: [(4, 0), (3, 0)],
        outsiders: &["x4"],
        prepare: found_without_x4,
        ..Setup::LOSSLESS
    };
    in_both_modes(run, &setup, |rig| {
        rig.step("x4 is added, and takes over", |rig| {
            rig.outsiders.clear();
            rig.traffic.losing_at_most(MOVE_LOSS, || {
                rig.start("x4")?;
                admit(rig, "x4")?;
                rig.tango("x2", &["handover", "x4"]).map(drop)
            })
        })?;
        rig.step("x1 is removed", |rig| {
            rig.outsiders.insert("x1".into());
            rig.traffic.losing_at_most(0, || {
                rig.tango("x2", &["member", "remove", "x1"])?;
                rig.roles(X)?;
                rig.stop("x1", Signal::SIGTERM)
            })
        })?;
        rig.step("x2 is wiped, is told how to rejoin, and replaces itself", |rig| {
            rig.traffic.losing_at_most(0, || {
                rig.crash("x2")?;
                rig.wipe("x2")?;
                rig.start("x2")?;
                rig.wait_alarm("x2", &format!("tango member add x2 {}", rig.cluster_entry("x2")?.0))?;
                admit(rig, "x2")
            })
        })?;
        rig.step("the new membership fails over", |rig| crashes::active(rig, X))
    })
}

fn found_without_x4(rig: &mut Rig) -> Result<()> {
    let founders = rig.members(X);
    let entries =
        founders.iter().map(|member| Ok(rig.cluster_entry(member)?.1)).collect::<Result<Vec<_>>>()?;
    let section = format!("cluster.members = {}", toml::Value::Array(entries));
    founders.iter().try_for_each(|member| rig.edit(member, &section))
}

fn admit(rig: &Rig, member: &str) -> Result<()> {
    rig.tango("x3", &["member", "add", member, &rig.cluster_entry(member)?.0])?;
    rig.roles(X).map(drop)
}
