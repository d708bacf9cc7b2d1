//! An active that is alive but shouldn't stay: it lost a link or its BGP session, or a better one is back.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tango_lab::link::Change;
use tango_lab::scenario::Run;
use tango_lab::wait;

use super::freezes::one_owner;
use super::{crashes, maintenance};
use crate::history::EdgeId;
use crate::rig::{PATIENCE, Rig, SLOW_PATH, Setup, X, Y, in_both_modes};

const FAILBACK: Duration = Duration::from_secs(2);

pub(super) fn links(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup { prepare: rank, ..Setup::USUAL }, |rig| {
        rig.step("the active loses its LAN link", |rig| lose_link(rig, Y, "lan"))?;
        rig.step("the active loses its WAN link", |rig| lose_link(rig, Y, "wan"))?;
        rig.step("the highest priority serves, and the next succeeds it", |rig| {
            ensure!(rig.roles(X)?.active == "x3", "x3 is not active");
            lose_link(rig, X, "wan")?;
            wait::sleep(FAILBACK)?;
            ensure!(rig.roles(X)?.active == "x2", "x2 did not take over and stay");
            Ok("x2 took over when x3 lost one of its uplinks, and stayed".into())
        })?;
        rig.step("with fail-back, the highest priority returns after the delay", |rig| {
            let x3_is_back =
                || rig.wait_status("x1", "fail-back", |now| now.active.clone().filter(|name| name == "x3"));
            rig.apply(X, &format!("failover.failback_after = \"{FAILBACK:?}\""))?;
            x3_is_back()?;
            rig.roles(X)?;
            rig.crash("x3")?;
            rig.wait_heir(X, "x3")?;
            let start = Instant::now();
            rig.start("x3")?;
            x3_is_back()?;
            ensure!(start.elapsed() >= FAILBACK, "x3 was back after only {:?}", start.elapsed());
            Ok(format!("x3 was back after {:.1?}", start.elapsed()))
        })
    })
}

/// Against the order of their names, which is the order without priorities.
fn rank(rig: &mut Rig) -> Result<()> {
    (1..=3).try_for_each(|number| rig.edit(&format!("x{number}"), &format!("gateway.priority = {number}0")))
}

pub(super) fn lose_link(rig: &Rig, edge: EdgeId, interface: &str) -> Result<String> {
    let victim = rig.roles(edge)?.active;
    rig.set_carrier(&victim, interface, false)?;
    let heir = rig.wait_heir(edge, &victim)?;
    rig.set_carrier(&victim, interface, true)?;
    one_owner(rig, edge)?;
    Ok(format!("{heir} took over from {victim}"))
}

pub(super) fn bgp(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::BGP, |rig| {
        rig.step("a reroute", |rig| reroute(rig, X))?;
        rig.step("a handover", |rig| maintenance::handover(rig, Y))?;
        rig.step("the active's gobgpd restarts", |rig| restart_gobgpd(rig, Y))?;
        rig.step("the active loses its BGP session", |rig| {
            let victim = rig.roles(X)?.active;
            rig.did(format!("disable the session with {victim}"))?;
            rig.lab.birdc("as64601", &format!("disable to_{victim}"))?;
            let heir = rig.wait_heir(X, &victim)?;
            rig.lab.birdc("as64601", &format!("enable to_{victim}"))?;
            Ok(format!("{heir} took over from {victim}"))
        })?;
        rig.step("the active crashes, and stays down until its session times out", |rig| {
            let victim = rig.roles(Y)?.active;
            rig.crash(&victim)?;
            let heir = rig.wait_heir(Y, &victim)?;
            wait_routes(rig, Y, &victim, 0)?;
            rig.traffic.wait_flowing()?;
            rig.start(&victim)?;
            Ok(format!("{heir} took over from {victim}"))
        })?;
        rig.step("both edges' actives crash", |rig| crashes::both_actives(rig))
    })
}

/// Cuts the fast path until traffic has left it.
pub(super) fn reroute(rig: &Rig, edge: EdgeId) -> Result<String> {
    rig.change_fast_path(edge, Change::cut())?;
    rig.wait_riding(edge, SLOW_PATH)?;
    rig.traffic.wait_flowing()?;
    rig.change_fast_path(edge, Change::restore())?;
    Ok("traffic left the cut path, and came back".into())
}

pub(super) fn restart_gobgpd(rig: &Rig, edge: EdgeId) -> Result<String> {
    let victim = rig.roles(edge)?.active;
    let before = routes(rig, edge, &victim)?;
    ensure!(before > 0, "{victim} announces nothing");
    rig.did(format!("restart {victim}'s gobgpd"))?;
    rig.lab.restart_gobgpd(&victim)?;
    wait_routes(rig, edge, &victim, before)?;
    Ok(format!("the provider has {victim}'s {before} routes again"))
}

/// How many routes the provider holds from one gateway.
fn routes(rig: &Rig, edge: EdgeId, gateway: &str) -> Result<usize> {
    let table = rig.lab.birdc(&rig.lab.topology().edges[edge].providers[0], "show route")?;
    Ok(table.matches(&format!("[to_{gateway} ")).count())
}

fn wait_routes(rig: &Rig, edge: EdgeId, gateway: &str, count: usize) -> Result<()> {
    wait::until(&format!("the provider to hold {count} routes from {gateway}"), PATIENCE, || {
        let held = routes(rig, edge, gateway)?;
        ensure!(held == count, "it holds {held}");
        Ok(())
    })
}
