//! An active that can commit nothing.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tango_lab::scenario::Run;
use tango_lab::wait;

use super::storage::give_disks;
use crate::history::EdgeId;
use crate::rig::{Lease, PATIENCE, Rig, Setup, X, Y, in_both_modes};

/// Longer than a peer waits before it takes silence for death.
const SPELL: Duration = Duration::from_millis(3500);

pub(super) fn run(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::USUAL, |rig| {
        rig.step("the lease's numbers run out", |rig| lease_ends(rig, X))?;
        rig.step("the lease's time runs out", |rig| {
            rig.set_lease(X, Lease { duration: Duration::from_secs(2), ..Lease::DEFAULT })?;
            lease_ends(rig, X)
        })?;
        rig.step("traffic flows without a quorum", |rig| {
            [X, Y].into_iter().try_for_each(|edge| rig.set_lease(edge, Lease::DEFAULT))?;
            let active = rig.roles(Y)?.active;
            let others = rig.others(Y, &active);
            rig.traffic.losing_at_most(0, || {
                rig.crash_all(&others)?;
                rig.wait_alarm(&active, "no quorum")?;
                wait::sleep(SPELL)?;
                rig.start_all(&others)?;
                rig.roles(Y).map(drop)
            })
        })
    })
}

/// The checker sees to it that nothing past the end was sent.
pub(super) fn lease_ends(rig: &Rig, edge: EdgeId) -> Result<String> {
    let active = rig.roles(edge)?.active;
    let (others, before) = (rig.others(edge, &active), rig.counted(&active, "drop_lease_end")?);
    rig.crash_all(&others)?;
    rig.wait_alarm(&active, "100% of the lease is gone")?;
    wait::until("traffic to stop", PATIENCE, || {
        let start = Instant::now();
        wait::sleep(Duration::from_millis(200))?;
        let silent = rig.traffic.since(start)?.iter().filter(|(_, record)| record.received() == 0).count();
        ensure!(silent >= 2, "it flows");
        Ok(())
    })?;
    let dropped = rig.counted(&active, "drop_lease_end")? - before;
    ensure!(dropped > 0, "{active} counted no drops");
    rig.wait_event(&active, "lease_ended")?;
    rig.start_all(&others)?;
    rig.wait_event(&active, "quorum_back")?;
    Ok(format!("{active} raised an alarm and counted {dropped} drops"))
}

pub(super) fn full_disk(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup { prepare: give_disks, ..Setup::LOSSLESS }, |rig| {
        rig.step("the active's disk fills", |rig| {
            rig.set_lease(X, Lease::DEFAULT)?;
            let victim = [rig.roles(X)?.active];
            let evidence = rig.traffic.losing_at_most(super::maintenance::MOVE_LOSS, || {
                fill(rig, &victim, &victim[0])?;
                rig.wait_heir(X, &victim[0]).map(drop)
            })?;
            mend(rig, &victim).map(|()| evidence)
        })?;
        rig.step("every disk fills", |rig| {
            let (members, active) = (rig.members(X), rig.roles(X)?.active);
            let evidence = rig.traffic.losing_at_most(super::maintenance::MOVE_LOSS, || {
                rig.did("fill every disk")?;
                members.iter().try_for_each(|member| rig.fill_disk(member))?;
                fill(rig, &members, &active)?;
                wait::sleep(SPELL)
            })?;
            mend(rig, &members).map(|()| evidence)
        })
    })
}

/// Keeps disks full until a member that `asked` can see has failed on one, and `asked` has an alarm.
fn fill(rig: &Rig, members: &[String], asked: &str) -> Result<()> {
    wait::until("an alarm about the full disk", PATIENCE, || {
        members.iter().try_for_each(|member| rig.fill_disk(member))?;
        let status = rig.lab.status(asked)?;
        let alarms = status.more.get("alarms").map(ToString::to_string).unwrap_or_default();
        ensure!(
            alarms.contains("No space left") || alarms.contains("storage has failed"),
            "{asked} has {alarms}"
        );
        Ok(())
    })
}

fn mend(rig: &Rig, members: &[String]) -> Result<()> {
    members.iter().try_for_each(|member| rig.clear_disk(member))
}
