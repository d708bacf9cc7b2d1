//! The long runs.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use nix::sys::signal::{Signal, kill};
use tango_lab::process::daemon;
use tango_lab::scenario::Run;
use tango_lab::wait;
use tango_wire::Signing;

use crate::history::Note;
use crate::rig::{Lease, Rig, Setup, X, Y, in_mode};

const FAILOVERS: u32 = 1000;
const BATCH: u32 = 50;
const BUSY: Duration = Duration::from_secs(600);

/// Half of the failovers are in each signing mode.
pub(super) fn soak(run: &mut Run) -> Result<()> {
    let total = run.options.count.unwrap_or(FAILOVERS);
    let setup =
        Setup { config: "failover = { hello_interval = \"10ms\", missed_hellos = 6 }", ..Setup::USUAL };
    for (signing, count) in [(Signing::Packet, total - total / 2), (Signing::Book, total / 2)] {
        let mut took = Duration::ZERO;
        let verdict = in_mode(run, &setup, signing, |rig| {
            let start = Instant::now();
            for done in (0..count).step_by(BATCH as usize) {
                let size = BATCH.min(count - done);
                rig.step(&format!("failovers {} to {}", done + 1, done + size), |rig| failovers(rig, size))?;
            }
            took = start.elapsed();
            Ok(())
        })?;
        let takeovers = verdict.takeovers;
        run.check(
            format!("{signing}: every failover shows on the wire"),
            takeovers >= count.into(),
            takeovers,
        );
        run.figure(format!("{signing}_failover_s"), took.as_secs_f64() / f64::from(count.max(1)));
    }
    Ok(())
}

/// The edges take turns, and each reboots its victim while the other fails over.
fn failovers(rig: &Rig, count: u32) -> Result<String> {
    let mut actives = [rig.roles(X)?.active, rig.roles(Y)?.active];
    std::thread::scope(|scope| {
        let mut reboots = [None, None];
        for edge in [X, Y].into_iter().cycle().take(count as usize) {
            finish(reboots[edge].take())?;
            let (victim, lost) = (rig.roles(edge)?.active, rig.counted_lost(&actives[1 - edge])?);
            rig.crash(&victim)?;
            let dead = victim.clone();
            reboots[edge] = Some(scope.spawn(move || rig.start(&dead)));
            rig.traffic.wait_flowing()?;
            let witness = &rig.others(edge, &victim)[0];
            actives[edge] = rig.wait_status(witness, "an active", |status| status.active.clone())?;
            let packets = rig.counted_lost(&actives[1 - edge])?.saturating_sub(lost);
            rig.note(Note::CountedLoss { edge: 1 - edge, packets })?;
        }
        reboots.into_iter().try_for_each(finish)
    })?;
    Ok(format!("the same TCP connections have echoed {} bytes", rig.traffic.confirm_tcp()?))
}

fn finish(reboot: Option<std::thread::ScopedJoinHandle<'_, Result<()>>>) -> Result<()> {
    reboot.map_or(Ok(()), |thread| thread.join().map_err(|_| anyhow!("a reboot panicked"))?)
}

/// With every default, the signing mode among them. The load has the same priority as the daemons.
pub(super) fn busy(run: &mut Run) -> Result<()> {
    let duration = run.options.duration.unwrap_or(BUSY);
    let spinners = 2 * std::thread::available_parallelism()?.get();
    let setup = Setup { lease: Lease::DEFAULT, config: "", ..Setup::USUAL };
    let verdict = in_mode(run, &setup, Signing::default(), |rig| {
        rig.step("every core is busy", |rig| {
            // Started as the daemons are, and inside the lab, so that they end with it at the latest.
            for _ in 0..spinners {
                let mut spinner = rig.lab.command("x-host", "sh")?;
                daemon(spinner.args(["-c", "while :; do :; done"]), &rig.lab.dir("x-host").join("load.log"))?;
            }
            wait::sleep(duration)?;
            let spun = rig.lab.namespace("x-host")?.pids_of("sh");
            spun.iter().try_for_each(|&pid| kill(pid, Signal::SIGKILL))?;
            ensure!(spun.len() == spinners, "only {} of {spinners} processes kept spinning", spun.len());
            Ok(format!("{spinners} processes spun for {duration:?}"))
        })
    })?;
    run.check("no takeover", verdict.takeovers == 0, format!("{} on the wire", verdict.takeovers));
    Ok(())
}
