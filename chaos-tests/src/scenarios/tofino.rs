//! An edge on the Tofino model, with the real `bf_switchd`, paired with an edge on eBPF.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tango_lab::link::{Change, Misbehaviour};
use tango_lab::scenario::Run;
use tango_lab::wait;
use tango_wire::Signing;

use super::crashes;
use crate::history::{EdgeId, Note};
use crate::rig::{EDGES, FAST_PATH, Lease, Load, PATIENCE, Rig, SLOW_PATH, Setup, X, Y, in_mode};

const SETUP: Setup = Setup {
    topology: include_str!("../../../lab/topologies/tofino.toml"),
    machines: [(2, 1); 2],
    // Every renewal, at half the duration, brings new books.
    lease: Lease { numbers: 1 << 20, duration: Duration::from_secs(30) },
    config: "",
    load: Load::LIGHT,
    ..Setup::USUAL
};
/// As the topology has it.
const SLOW: Duration = Duration::from_millis(200);
/// Well above the slow path's delay, and well below the second after which a packet is too late.
const DEGRADED: Duration = Duration::from_millis(550);
/// Several packets of each stream.
const WATCH: Duration = Duration::from_secs(2);
/// A packet that waits in the model's queue at the end of a count looks lost.
const STRAGGLERS: usize = 2;
const TURNS: u64 = 3;
/// Everything that y sends crosses this link.
const FROM_Y: (&str, &str) = ("as64606", "as64603");

const APPLIED: &str = "received_update_on_chip";

pub(super) fn run(run: &mut Run) -> Result<()> {
    let verdict = in_mode(run, &SETUP, Signing::Book, |rig| {
        rig.step("the path from the chip degrades", |rig| from_chip(rig))?;
        rig.step("the path to the chip degrades", |rig| reroute(rig, Y))?;
        rig.step("timestamps are changed", |rig| changed_timestamps(rig))?;
        rig.step("route updates are changed", |rig| changed_updates(rig))?;
        rig.step("books turn over", |rig| books(rig))?;
        rig.step("the active crashes, with its switch", |rig| {
            rig.note(Note::HeirRides { edge: X, path: FAST_PATH })?;
            crashes::active(rig, X)
        })
    })?;
    run.check("the checker saw the takeover", verdict.takeovers > 0, format!("{} in all", verdict.takeovers));
    Ok(())
}

/// One counter of x's active, from now on.
struct Count<'a> {
    rig: &'a Rig<'a>,
    gateway: String,
    name: &'static str,
    before: u64,
}

impl<'a> Count<'a> {
    fn start(rig: &'a Rig<'a>, name: &'static str) -> Result<Self> {
        let gateway = rig.roles(X)?.active;
        // The driver reads the chip's counters once a second.
        wait::sleep(WATCH)?;
        Ok(Self { before: rig.counted(&gateway, name)?, rig, gateway, name })
    }

    fn gain(&self) -> Result<u64> {
        let now = self.rig.counted(&self.gateway, self.name)?;
        now.checked_sub(self.before)
            .with_context(|| format!("{} fell from {} to {now}", self.name, self.before))
    }

    fn gains(&self, least: u64) -> Result<u64> {
        wait::until(&format!("{} to rise by {least} on {}", self.name, self.gateway), PATIENCE, || {
            let gain = self.gain()?;
            ensure!(gain >= least, "it has risen by {gain}");
            Ok(gain)
        })
    }

    fn stays(&self) -> Result<()> {
        self.gain()?;
        wait::sleep(WATCH)?;
        let gain = self.gain()?;
        ensure!(gain == 0, "{} rose by {gain} on {}", self.name, self.gateway);
        Ok(())
    }
}

/// The delays of the packets from an edge's host since `start`, in both families, and how many were lost.
fn delays(rig: &Rig, edge: EdgeId, start: Instant) -> Result<(Vec<Duration>, usize)> {
    let mut records = rig.traffic.since(start)?;
    records.retain(|(name, _)| name.starts_with(EDGES[edge]));
    let lost = records.iter().map(|(_, record)| record.lost()).sum();
    Ok((records.iter().flat_map(|(_, record)| record.delays()).collect(), lost))
}

/// Waits until the daemon and the hosts agree that an edge's traffic takes the slow path. Returns its delay.
fn on_slow_path(rig: &Rig, edge: EdgeId) -> Result<Duration> {
    rig.wait_riding(edge, SLOW_PATH)?;
    wait::until("the hosts to see the slow path's delay", PATIENCE, || {
        let start = Instant::now();
        wait::sleep(WATCH)?;
        let (delays, lost) = delays(rig, edge, start)?;
        let least = *delays.iter().min().context("nothing arrives")?;
        ensure!(
            (SLOW..DEGRADED).contains(&least) && lost <= STRAGGLERS,
            "{lost} lost, and delays of {delays:.0?}"
        );
        Ok(least)
    })
}

fn reroute(rig: &Rig, edge: EdgeId) -> Result<String> {
    rig.change_fast_path(edge, Change::delay(DEGRADED))?;
    let delay = on_slow_path(rig, edge)?;
    rig.change_fast_path(edge, Change::restore())?;
    Ok(format!("{} left a path of {DEGRADED:?} for one of {delay:.0?}, and came back", EDGES[edge]))
}

fn from_chip(rig: &Rig) -> Result<String> {
    let applied = Count::start(rig, APPLIED)?;
    let story = reroute(rig, X)?;
    rig.wait_riding(X, FAST_PATH)?;
    Ok(format!("{story}; the chip applied {} updates", applied.gains(2)?))
}

/// The fast path stays the fastest. Only the chip's refusals can make y leave it.
fn changed_timestamps(rig: &Rig) -> Result<String> {
    let refused = Count::start(rig, "drop_bad_time_signature")?;
    rig.change_fast_path(Y, Change::misbehave(Misbehaviour::ShiftSlots))?;
    let start = Instant::now();
    on_slow_path(rig, Y)?;
    let (delays, lost) = delays(rig, Y, start)?;
    let passed = delays.iter().filter(|&&delay| delay < SLOW).count();
    ensure!(passed == 0 && lost > 0, "{passed} changed packets reached x's host, and {lost} did not");
    let refused = refused.gains(lost.saturating_sub(STRAGGLERS).max(1) as u64)?;
    rig.change_fast_path(Y, Change::restore())?;
    Ok(format!("the chip refused {refused} packets, {lost} of them the host's, and let none through"))
}

fn changed_updates(rig: &Rig) -> Result<String> {
    let (refused, applied) = (Count::start(rig, "drop_bad_update")?, Count::start(rig, APPLIED)?);
    let cpu_port = || rig.lab.capture(&applied.gateway, "cpu", "udp");
    let updates = |capture: tango_lab::Capture| {
        anyhow::Ok(capture.finish()?.decode()?.iter().filter(|packet| packet.kind == "route_update").count())
    };
    let from_y = |change: Change| {
        rig.did(format!("from y: {change:?}"))?;
        rig.lab.link_one_way(FROM_Y.0, FROM_Y.1, change)
    };

    from_y(Change::misbehave(Misbehaviour::FlipUpdates))?;
    let capture = cpu_port()?;
    rig.change_fast_path(X, Change::delay(DEGRADED))?;
    refused.gains(3)?;
    let start = Instant::now();
    applied.stays()?;
    let (delays, _) = delays(rig, X, start)?;
    let stayed = delays.iter().min().is_some_and(|&least| least >= DEGRADED);
    ensure!(stayed, "x's traffic did not stay on the degraded path: its delays are {delays:.0?}");
    let passed_up = updates(capture)?;
    ensure!(passed_up == 0, "the chip left {passed_up} changed updates to its host");

    let capture = cpu_port()?;
    from_y(Change::restore())?;
    on_slow_path(rig, X)?;
    applied.gains(1)?;
    ensure!(updates(capture)? > 0, "the capture on the CPU port shows no true update either");
    rig.change_fast_path(X, Change::restore())?;
    Ok(format!("the chip refused {} changed updates, and applied the true one", refused.gain()?))
}

/// A tenure has books of its own, so each renewal replaces all that the chip signs or verifies from.
fn books(rig: &Rig) -> Result<String> {
    let (pages, dry) = (Count::start(rig, "sent_book_page")?, Count::start(rig, "drop_book_dry")?);
    let actives = [rig.roles(X)?.active, rig.roles(Y)?.active];
    let tenures = [rig.lab.status(&actives[X])?.tenure, rig.lab.status(&actives[Y])?.tenure];
    let losses = rig.traffic.losing_at_most(STRAGGLERS, || {
        for turn in 1..=TURNS {
            let loaded = pages.gain()?;
            for edge in [X, Y] {
                let renewed = |status: &tango_lab::status::Status| status.tenure >= tenures[edge] + turn;
                rig.wait_status(&actives[edge], "a renewal", |status| renewed(status).then_some(()))?;
            }
            pages.gains(loaded + 1)?;
            rig.traffic.wait_flowing()?;
        }
        Ok(())
    })?;
    dry.stays()?;
    Ok(format!("{TURNS} new tenures each way, {} pages loaded, no book ran dry, {losses}", pages.gain()?))
}
