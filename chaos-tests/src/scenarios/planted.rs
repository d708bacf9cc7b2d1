//! The scenarios that need a `tango` built with test faults.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use tango_lab::link::Change;
use tango_lab::scenario::Run;
use tango_lab::{process, wait};
use tango_wire::Signing;

use super::{crashes, partitions, storage};
use crate::checker::Invariant::{ForwardOnly, OnceOnly};
use crate::history::{EdgeId, Note};
use crate::rig::{FAST_PATH, PATIENCE, Rig, SLOW_PATH, Setup, X, Y, in_both_modes, record};

/// Only a build with test faults reads this variable, so only such a build holds its name.
const CRASH_POINTS: &str = "TANGO_CRASH_POINTS";
/// Checkpoints are a second apart.
const CHECKPOINT_DUE: Duration = Duration::from_millis(1500);

/// The `tango` with test faults: the one beside this program, whatever `TANGO_BIN` says.
pub(super) fn require_faults() -> Result<PathBuf> {
    let tango = process::sibling("tango")?;
    ensure!(
        Command::new("grep").args(["-qF", CRASH_POINTS]).arg(&tango).status()?.success(),
        "{} is a release build, which has no test faults; run `cargo build` and use target/debug/tango-lab",
        tango.display()
    );
    Ok(tango)
}

fn set_env(rig: &Rig, member: &str, name: &str, value: &str) -> Result<()> {
    let binary = require_faults()?;
    rig.relaunch(member, |launch| {
        launch.binary = Some(binary.clone());
        launch.env.insert(name.into(), value.into());
    })
}

pub(super) fn crash_points(run: &mut Run) -> Result<()> {
    require_faults()?;
    let prepare = |rig: &mut Rig| {
        let members = rig.lab.topology().members();
        members
            .iter()
            .try_for_each(|member| set_env(rig, member, CRASH_POINTS, &rig.lab.dir(member).to_string_lossy()))
    };
    in_both_modes(run, &Setup { prepare, ..Setup::USUAL }, |rig| {
        for point in ["before-lease-commit", "after-lease-commit"] {
            rig.step(&format!("{point}, in a renewal"), |rig| crash_at(rig, X, point, || Ok(())))?;
        }
        rig.step("after-lease-commit, in a takeover", |rig| {
            let roles = rig.roles(Y)?;
            // The command fails or not, by whether it sees the appointment before the appointee dies.
            let appoint = || rig.tango(&roles.active, &["handover", &roles.standby]).map(drop).or(Ok(()));
            crash_member_at(rig, Y, &roles.standby, "after-lease-commit", appoint)
        })?;
        for (edge, point) in
            [(Y, "after-update-sent"), (X, "before-update-commit"), (X, "after-update-commit")]
        {
            rig.step(point, |rig| {
                // The update that is caught in the middle is the one back to the fast path, which a gateway
                // would not fall back on by itself.
                rig.change_fast_path(X, Change::cut())?;
                rig.wait_riding(X, SLOW_PATH)?;
                // A tenure that began later shows that the move is committed.
                rig.wait_renewals(&rig.roles(X)?.active, 2)?;
                if point == "after-update-commit" {
                    rig.note(Note::HeirRides { edge: X, path: FAST_PATH })?;
                }
                crash_at(rig, edge, point, || rig.change_fast_path(X, Change::restore()))
            })?;
        }
        Ok(())
    })
}

fn crash_at(rig: &Rig, edge: EdgeId, point: &str, provoke: impl FnOnce() -> Result<()>) -> Result<String> {
    crash_member_at(rig, edge, &rig.roles(edge)?.active, point, provoke)
}

fn crash_member_at(
    rig: &Rig,
    edge: EdgeId,
    victim: &str,
    point: &str,
    provoke: impl FnOnce() -> Result<()>,
) -> Result<String> {
    let trigger = rig.lab.dir(victim).join(point);
    rig.did(format!("arm {point} on {victim}"))?;
    fs::write(&trigger, "")?;
    provoke()?;
    wait::until(&format!("{victim} to crash at {point}"), PATIENCE, || {
        ensure!(!trigger.exists() && rig.lab.daemon_pids(victim)?.is_empty(), "it has not got there");
        Ok(())
    })?;
    rig.crash(victim)?;
    let heir = rig.wait_heir(edge, victim)?;
    rig.start(victim)?;
    Ok(format!("{victim} died there, and {heir} took over"))
}

/// Each bug meets a step that the sound build passes in another scenario.
pub(super) fn bugs(run: &mut Run) -> Result<()> {
    require_faults()?;
    type Bug = (&'static str, Signing, fn(&mut Rig) -> Result<()>, fn(&Rig) -> Result<String>);
    let bugs: [Bug; 3] = [
        (
            "lease-before-commit",
            Signing::Packet,
            |rig| plant(rig, "lease-before-commit"),
            partitions::uncommitted_renewal,
        ),
        (
            "resume-from-checkpoint",
            Signing::Book,
            |rig| plant(rig, "resume-from-checkpoint"),
            crash_after_checkpoint,
        ),
        (
            "skip-fsync",
            Signing::Packet,
            |rig| storage::give_disks(rig).and_then(|()| plant(rig, "skip-fsync")),
            storage::majority_loses_power,
        ),
    ];
    for (name, signing, prepare, provoke) in bugs {
        let play = |rig: &mut Rig| rig.step(name, |rig| provoke(rig));
        record(run, &Setup { prepare, ..Setup::USUAL }, signing, play, |run, verdict| {
            let caught = [OnceOnly, ForwardOnly].map(|invariant| {
                let finding = verdict.finding(invariant);
                run.check(format!("{name} is seen to break {invariant}"), finding.violations > 0, finding);
                finding.violations > 0
            });
            caught == [true; 2]
        })?;
    }
    Ok(())
}

/// With no checkpoint of the numbers sent, the heir would have nothing to resume from.
fn crash_after_checkpoint(rig: &Rig) -> Result<String> {
    wait::sleep(CHECKPOINT_DUE)?;
    // A tenure that began later shows that it is committed.
    rig.wait_renewals(&rig.roles(X)?.active, 1)?;
    crashes::active(rig, X)
}

fn plant(rig: &Rig, bug: &str) -> Result<()> {
    rig.members(X).iter().try_for_each(|member| set_env(rig, member, "TANGO_FAULT", bug))
}
