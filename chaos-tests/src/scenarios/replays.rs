//! Captured packets, sent again two seconds or more later. The checker sees whatever they deliver or move.

use std::time::Duration;

use anyhow::{Result, ensure};
use tango_lab::scenario::Run;
use tango_lab::wait;
use tango_wire::Kind;

use super::{crashes, fitness};
use crate::rig::{FAST_PATH, Lease, Recording, Rig, Setup, X, Y, in_both_modes};

pub(super) fn run(run: &mut Run) -> Result<()> {
    // With one long tenure the recording stays as nearly acceptable as it can be.
    in_both_modes(run, &Setup { lease: Lease::DEFAULT, ..Setup::USUAL }, |rig| {
        let mut recording = Recording::default();
        rig.step(
            "packets to y are recorded, with some that never arrived and updates for both paths",
            |rig| {
                for edge in [Y, X] {
                    fitness::reroute(rig, edge)?;
                    rig.wait_riding(edge, FAST_PATH)?;
                }
                recording = rig.recording_to(Y)?;
                let counts = [Kind::Data, Kind::Probe, Kind::Control, Kind::RouteUpdate]
                    .map(|k| (k, recording.count(k)));
                ensure!(counts.iter().all(|&(_, count)| count > 0), "the recording has {counts:?}");
                recording.forge_skip(rig.lab.status("x1")?.tenure + 1);
                Ok(format!("{counts:?}"))
            },
        )?;
        rig.step("they are replayed, also as if from the next tenure", |rig| {
            let active = rig.roles(Y)?.active;
            let (before, mut sent) = (rig.counted(&active, "drop_")?, 0);
            let loss =
                rig.traffic.losing_at_most(0, || rig.replaying(&recording, || Ok(())).map(|n| sent = n))?;
            Ok(format!("{}; {loss}", refused(rig, &active, before, sent)?))
        })?;
        rig.step("they are replayed while y fails over", |rig| {
            let sent = rig.replaying(&recording, || {
                crashes::active(rig, Y)?;
                wait::sleep(Duration::from_secs(1))
            })?;
            refused(rig, &rig.roles(Y)?.active, 0, sent)
        })?;
        rig.step("they are replayed while x fails over into the forged tenure", |rig| {
            let mut evidence = String::new();
            rig.replaying(&recording, || crashes::active(rig, X).map(|said| evidence = said))?;
            Ok(evidence)
        })
    })
}

/// Shows that the replay reached the gateway, so that delivering nothing means something.
fn refused(rig: &Rig, active: &str, before: u64, sent: usize) -> Result<String> {
    let dropped = rig.counted(active, "drop_")? - before;
    ensure!(dropped as usize > sent / 10, "{active} refused only {dropped} of {sent} packets");
    Ok(format!("{active} refused {dropped} of {sent} in the kernel"))
}
