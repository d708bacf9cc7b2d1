//! A failover resumes a search at no cost, and neither failovers nor reroutes show in BGP.

use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::inspect::{Progress, paths_up, received, transit_updates};
use super::{LIMIT, SECOND};
use crate::link::Change;
use crate::scenario::Run;
use crate::setup::bird::HOLD_SECONDS;
use crate::{Lab, Topology, wait};

const EDGES: [&str; 2] = ["x", "y"];

pub(crate) fn resume(run: &mut Run) -> Result<()> {
    // Few prefixes, so that each is reused while the dead gateway's announcement for it still stands.
    let topology = || anyhow::Ok(Topology { pool: 3, ..Topology::built_in("default")? });
    let outcome = |lab: &Lab, edge| Progress::of(lab, &lab.active(edge)?);
    let calm = {
        let lab = Lab::network(topology()?)?;
        let start = Instant::now();
        lab.start_tango()?;
        run.figure("undisturbed_start_s", start.elapsed().as_secs_f64());
        [outcome(&lab, "x")?, outcome(&lab, "y")?]
    };

    let lab = Lab::network(topology()?)?;
    lab.topology().members().iter().try_for_each(|member| lab.start_daemon(member))?;
    for edge in EDGES {
        let active = wait::until("an active gateway", LIMIT, || lab.active(edge))?;
        let under_way = |progress: &Progress| progress.trials() > 0 && progress.count("announced") > 0;
        let trials = Progress::when(&lab, &active, "the middle of the search", under_way)?.trials();
        // One loses its machine. The other loses only its daemon, whose gobgpd would go on announcing.
        if edge == "x" {
            lab.crash(&active)?
        } else {
            lab.stop_daemon(&active, Signal::SIGKILL)?
        }
        run.say(format!("       killed {active} after {trials} trials"));
    }
    lab.wait_ready()?;
    for (edge, calm) in EDGES.into_iter().zip(calm) {
        let resumed = outcome(&lab, edge)?;
        let same = resumed.searches == calm.searches && calm.paths().len() == 3;
        let detail =
            if same { format!("{} trials", calm.trials()) } else { format!("{resumed:?}, not {calm:?}") };
        run.check(format!("{edge} finds the same paths by the same trials"), same, detail);
        let detail = format!("{} changes, and {} undisturbed", resumed.changes(), calm.changes());
        run.check(
            format!("{edge} spends the same budget on each prefix"),
            resumed.prefixes == calm.prefixes,
            detail,
        );
    }
    Ok(())
}

pub(crate) fn still(run: &mut Run) -> Result<()> {
    let lab = Lab::network(Topology::built_in("default")?)?;
    let start = Instant::now();
    lab.start_tango()?;
    run.figure("start_s", start.elapsed().as_secs_f64());
    paths_up(&lab, "x", "y", |paths| paths.len() == 3)?;
    let before = transit_updates(&lab)?;
    let mut check = |what: &str| {
        let now = transit_updates(&lab)?;
        run.check(
            format!("BGP stays still through {what}"),
            now == before,
            format!("{} updates", now - before),
        );
        anyhow::Ok(())
    };
    let riding = |asn| {
        wait::until(&format!("traffic to cross AS{asn}"), LIMIT, || {
            let path = lab.peer_status("x", "y")?.path_of("default")?.as_path.clone();
            ensure!(path.contains(&asn), "it takes {path:?}");
            Ok(())
        })
    };
    let gone = |gateway: &str| {
        wait::until(&format!("{gateway}'s routes to go"), LIMIT, || {
            ensure!(received(&lab, "as64601", gateway)?.is_empty(), "the provider still has them");
            lab.wait_reachable()
        })
    };
    let back = |gateway: &str| {
        wait::until(&format!("{gateway}'s routes to return"), LIMIT, || {
            ensure!(received(&lab, "as64601", gateway)?.len() == 3, "the provider lacks some");
            lab.wait_reachable()
        })
    };

    riding(64603)?;
    lab.link("as64601", "as64603", Change::delay(SECOND / 20))?;
    riding(64605)?;
    check("a reroute")?;

    let first = lab.active("x")?;
    lab.crash(&first)?;
    gone(&first)?;
    check("a crash and the end of its sessions")?;
    lab.start(&first)?;
    back(&first)?;
    check("its return")?;

    let second = lab.active("x")?;
    lab.freeze(&second)?;
    gone(&second)?;
    check("a freeze and the withdrawal of its routes")?;
    lab.thaw(&second)?;
    back(&second)?;
    check("the thaw")?;

    let third = lab.active("x")?;
    lab.isolate(&third, crate::Direction::Both)?;
    gone(&third)?;
    lab.rejoin(&third)?;
    back(&third)?;
    check("an isolation")?;

    lab.tango(&lab.active("x")?, &["handover"])?;
    wait::sleep(SECOND * HOLD_SECONDS.into())?;
    check("a handover")
}
