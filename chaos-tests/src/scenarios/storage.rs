//! Stored state that is lost, in part or whole.

use anyhow::{Result, ensure};
use tango_lab::Direction;
use tango_lab::scenario::Run;

use crate::history::Note;
use crate::rig::{Rig, Setup, X, Y, in_both_modes};

pub(super) fn give_disks(rig: &mut Rig) -> Result<()> {
    rig.members(X).iter().try_for_each(|member| rig.give_disk(member))
}

pub(super) fn power_cut(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup { prepare: give_disks, ..Setup::USUAL }, |rig| {
        rig.step("the active loses power", |rig| {
            let victim = [rig.roles(X)?.active];
            rig.cut_power(&victim)?;
            let heir = rig.wait_heir(X, &victim[0])?;
            rig.start_all(&victim)?;
            Ok(format!("{heir} took over"))
        })?;
        rig.step("a majority loses power", |rig| majority_loses_power(rig))?;
        rig.step("the whole edge loses power", |rig| {
            rig.cut_power(&rig.members(X))?;
            rig.start_all(&rig.members(X))?;
            Ok("it started cold".into())
        })
    })
}

/// The third member misses some renewals and stays up. It keeps the edge warm, so that no fresh handshake
/// and no margin hides a tenure that the other two forget.
pub(super) fn majority_loses_power(rig: &Rig) -> Result<String> {
    let roles = rig.roles(X)?;
    rig.isolate(&roles.standby, Direction::Both)?;
    rig.members(X).iter().try_for_each(|member| rig.sync_disk(member))?;
    let reached = rig.wait_renewals(&roles.active, 4)?;
    // The one that is left has no quorum, and withdraws its routes if that lasts.
    rig.note(Note::Dark)?;
    let victims = [roles.active, roles.leader];
    rig.cut_power(&victims)?;
    rig.rejoin(&roles.standby)?;
    rig.start_all(&victims)?;
    rig.traffic.wait_flowing()?;
    Ok(format!("tenure {reached} before, and {} after", rig.lab.status(&roles.standby)?.tenure))
}

pub(super) fn restore(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::USUAL, |rig| {
        let backup = rig.lab.dir("x").join("backup").to_string_lossy().into_owned();
        rig.step("a backup is taken, and grows old", |rig| {
            rig.apply(X, "steering.hold_down = \"1500ms\"")?;
            rig.tango("x1", &["backup", &backup])?;
            let taken = rig.lab.status("x1")?.tenure;
            // The new machines' files lack the setting, so only the backup can bring it back.
            rig.apply(X, "steering = {}")?;
            // A cold start's margin takes the edge further than the restore's own margin will.
            super::crashes::everyone(rig, rig.members(X))?;
            Ok(format!("at tenure {taken}, and the edge is now at {}", rig.wait_renewals("x1", 2)?))
        })?;
        for (name, member) in [("it is restored onto new machines", "x2"), ("it is restored once more", "x3")]
        {
            rig.step(name, |rig| {
                let tenure = on_new_machines(rig, || rig.tango(member, &["restore", &backup]).map(drop))?;
                let settings = rig.tango("x1", &["settings"])?;
                ensure!(
                    settings.contains("1s 500ms") || settings.contains("1500ms"),
                    "the settings are {settings}"
                );
                Ok(format!("its settings are back, at tenure {tenure}"))
            })?;
        }
        rig.step("the edge is rebuilt from nothing, under a replay of old packets", |rig| {
            let (to_x, to_y, mut tenure) = (rig.recording_to(X)?, rig.recording_to(Y)?, 0);
            let mut rebuild = || on_new_machines(rig, || Ok(())).map(|reached| tenure = reached);
            rig.replaying(&to_x, || rig.replaying(&to_y, &mut rebuild).map(drop))?;
            Ok(format!("traffic resumed at tenure {tenure}"))
        })
    })
}

/// Replaces edge x's machines with ones that have only its keys and files. Returns the tenure reached.
fn on_new_machines(rig: &Rig, prepare: impl FnOnce() -> Result<()>) -> Result<u64> {
    let members = rig.members(X);
    rig.crash_all(&members)?;
    rig.note(Note::Forgot(X))?;
    members.iter().try_for_each(|member| rig.wipe(member))?;
    prepare()?;
    rig.start_all(&members)?;
    rig.traffic.wait_flowing()?;
    Ok(rig.lab.status(&rig.roles(X)?.active)?.tenure)
}
