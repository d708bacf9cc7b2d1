//! Sudden deaths.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tango_lab::scenario::Run;

use crate::history::{EdgeId, Note};
use crate::rig::{Rig, Setup, X, Y, in_both_modes};

pub(super) fn run(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::USUAL, |rig| {
        rig.step("a standby crashes", |rig| bystander(rig, X, &rig.roles(X)?.standby))?;
        rig.step("the leader crashes", |rig| bystander(rig, X, &rig.roles(X)?.leader))?;
        rig.step("the active crashes", |rig| active(rig, X))?;
        rig.step("the active's daemon is killed", |rig| daemon(rig, Y))?;
        rig.step("both edges' actives crash", |rig| both_actives(rig))?;
        rig.step("all three crash", |rig| everyone(rig, rig.members(X)))?;
        rig.step("both edges crash whole", |rig| everyone(rig, [rig.members(X), rig.members(Y)].concat()))
    })
}

pub(super) fn witness(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup { machines: [(2, 1); 2], ..Setup::LOSSLESS }, |rig| {
        rig.step("one gateway crashes", |rig| active(rig, X))?;
        rig.step("the other crashes", |rig| active(rig, X))?;
        rig.step("the witness crashes", |rig| {
            rig.traffic.losing_at_most(0, || bystander(rig, X, "x3").map(drop))
        })?;
        rig.step("both gateways crash", |rig| everyone(rig, rig.others(X, "x3")))?;
        rig.step("the witness can't be made active", |rig| {
            let refusal = rig.tango("x1", &["handover", "x3"]).err().map(|error| format!("{error:#}"));
            ensure!(
                refusal.as_ref().is_some_and(|text| text.contains("witness")),
                "the answer was {refusal:?}"
            );
            Ok("the handover is refused".into())
        })
    })
}

/// The peer's own loss figure is read too, although the wire has the last word.
pub(super) fn active(rig: &Rig, edge: EdgeId) -> Result<String> {
    let (victim, watcher) = (rig.roles(edge)?.active, rig.roles(1 - edge)?.active);
    let lost = rig.counted_lost(&watcher)?;
    rig.crash(&victim)?;
    let heir = rig.wait_heir(edge, &victim)?;
    rig.start(&victim)?;
    rig.roles(edge)?;
    rig.note(Note::CountedLoss {
        edge: 1 - edge,
        packets: rig.counted_lost(&watcher)?.saturating_sub(lost),
    })?;
    Ok(format!("{heir} took over from {victim}"))
}

/// The active must stay, and go on renewing its lease.
pub(super) fn bystander(rig: &Rig, edge: EdgeId, victim: &str) -> Result<String> {
    let active = rig.roles(edge)?.active;
    rig.crash(victim)?;
    rig.wait_renewals(&active, 1)?;
    rig.start(victim)?;
    let now = rig.roles(edge)?.active;
    ensure!(now == active, "{now} replaced {active}");
    Ok(format!("{active} stayed active without {victim}"))
}

/// It is started again at once, so it may well come back before anyone has missed it.
pub(super) fn daemon(rig: &Rig, edge: EdgeId) -> Result<String> {
    let victim = rig.roles(edge)?.active;
    rig.stop(&victim, Signal::SIGKILL)?;
    rig.start(&victim)?;
    Ok(format!("{} followed {victim}", rig.roles(edge)?.active))
}

pub(super) fn both_actives(rig: &Rig) -> Result<String> {
    let victims = [rig.roles(X)?.active, rig.roles(Y)?.active];
    rig.crash_all(&victims)?;
    let heirs = [rig.wait_heir(X, &victims[X])?, rig.wait_heir(Y, &victims[Y])?];
    rig.start_all(&victims)?;
    Ok(format!("{} took over", heirs.join(" and ")))
}

pub(super) fn everyone(rig: &Rig, victims: Vec<String>) -> Result<String> {
    rig.note(Note::Dark)?;
    rig.crash_all(&victims)?;
    rig.start_all(&victims)?;
    rig.traffic.wait_flowing()?;
    Ok(format!("{} came back", victims.join(", ")))
}
