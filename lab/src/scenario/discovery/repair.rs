//! Discovery and announcements put themselves right when gobgpd or the Internet changes under them.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::inspect::{Progress, paths_up, received, transit_updates};
use super::{LIMIT, SECOND, SLOW_PROBES, default_with_lone_gateways};
use crate::scenario::Run;
use crate::traffic::{Stream, StreamOptions};
use crate::{Family, Lab, Topology, wait};

pub(crate) fn gobgpd_restart(run: &mut Run) -> Result<()> {
    let mut topology = Topology::built_in("default")?.with_config(SLOW_PROBES)?;
    (topology.underlay, topology.edges[1].gateways) = (Family::V6, 1);
    let lab = Lab::up(topology)?;
    for (edge, peer, provider) in [("x", "y", "as64601"), ("y", "x", "as64606")] {
        let gateway = lab.active(edge)?;
        let (routes, spent) = (received(&lab, provider, &gateway)?, Progress::of(&lab, &gateway)?.changes());
        let updates = transit_updates(&lab)?;
        lab.restart_gobgpd(&gateway)?;
        // The provider dropped the old routes with the connection, so these are new.
        let restored = wait::until("the routes", LIMIT, || {
            let now = received(&lab, provider, &gateway)?;
            ensure!(now == routes && now.len() == 3, "{provider} has {now:?}");
            Ok(format!("{} routes", now.len()))
        });
        run.expect(format!("{gateway}'s routes return to the provider as they were"), restored);
        paths_up(&lab, peer, edge, |paths| paths.len() == 3)?;
        lab.wait_reachable()?;
        wait::sleep(4 * SECOND)?;
        let now = Progress::of(&lab, &gateway)?.changes();
        run.check(
            format!("{gateway}'s restart costs no budget"),
            now == spent,
            format!("{now} changes, {spent} before"),
        );
        if edge == "x" {
            let more = transit_updates(&lab)? - updates;
            run.check(
                "in a cluster it shows nowhere beyond the provider",
                more == 0,
                format!("{more} updates"),
            );
        }
    }
    Ok(())
}

/// Also has an AS that prepends, and one that filters poison but is on no path that needs it.
pub(crate) fn rerun(run: &mut Run) -> Result<()> {
    let mut topology = default_with_lone_gateways()?
        .with_config(SLOW_PROBES)?
        .with_config("discovery.rerun_interval = '1s'")?;
    for transit in &mut topology.transits {
        transit.prepend = if transit.asn == 64607 { 2 } else { 0 };
        transit.filter_poison = transit.asn == 64602;
    }
    let lab = Lab::up(topology)?;
    let paths = paths_up(&lab, "x", "y", |paths| paths.len() == 3)?;
    run.check(
        "prepends are stripped",
        paths.contains(&vec![64601, 64605, 64607, 64606, 64620]),
        format!("{paths:?}"),
    );
    let fastest = || {
        let path = lab.peer_status("x", "y")?.path_of("default")?.clone();
        ensure!(path.as_path.contains(&64603), "traffic takes {:?}", path.as_path);
        Ok(path.id)
    };
    let ridden = wait::until("traffic on the fastest path", LIMIT, fastest)?;
    let stream = Stream::start(&lab, "x", "y", StreamOptions { rate: 200, ..Default::default() })?;
    stream.wait_flowing(LIMIT)?;

    let start = Instant::now();
    for (verb, expected) in [("disable", 2), ("enable", 3)] {
        lab.birdc("as64605", &format!("{verb} to_as64607"))?;
        if verb == "enable" {
            // A path that comes back changes no route that anyone sees, so the operator has to ask.
            wait::until("the session", LIMIT, || {
                ensure!(
                    lab.birdc("as64605", "show protocols to_as64607")?.contains("Established"),
                    "it is down"
                );
                Ok(())
            })?;
            lab.tango("x1", &["discover", "rerun", "y"])?;
        }
        let progress = Progress::when(&lab, "y1", "a new search", |p| p.done && p.paths().len() == expected)?;
        let offered = paths_up(&lab, "x", "y", |paths| *paths == progress.paths());
        run.expect(
            format!("after `{verb}` x has the {expected} paths that exist"),
            offered.map(|paths| format!("{paths:?}")),
        );
    }
    let record = stream.since(start, SECOND)?;
    let undisturbed = record.lost() == 0 && record.sent() > 0 && fastest()? == ridden;
    run.check(
        "traffic is undisturbed",
        undisturbed,
        format!("{} of {} packets lost", record.lost(), record.sent()),
    );
    Ok(())
}

/// Over IPv4, since the lab's one session for both families has no IPv6 address to offer as a next hop.
pub(crate) fn med(run: &mut Run) -> Result<()> {
    let lab =
        Lab::up(Topology::built_in("default")?.with_config(SLOW_PROBES)?.with_config("bgp.next_hops = []")?)?;
    let (x, updates) = (lab.topology().edge("x")?, transit_updates(&lab)?);
    let ordinary = x.block(0).prefix(Family::V4).to_string();
    let mut meds = Vec::new();
    for fault in ["the start", "a crash"] {
        if fault == "a crash" {
            lab.crash(&lab.active("x")?)?;
        }
        let preferred = wait::until("the provider to prefer the active", LIMIT, || {
            let active = lab.active("x")?;
            let best = lab.birdc("as64601", &format!("show route primary {ordinary}"))?;
            ensure!(best.contains(&format!("[to_{active} ")), "it has {best}");
            Ok(received(&lab, "as64601", &active)?.remove(&ordinary).unwrap_or_default())
        })?;
        meds.push(preferred.get("med").parse::<u32>()?);
        run.expect(
            format!("traffic flows after {fault}"),
            lab.wait_reachable().map(|()| preferred.get("next_hop")),
        );
    }
    run.check("the new tenure has the lower MED", meds[1] < meds[0], format!("{meds:?}"));
    let more = transit_updates(&lab)? - updates;
    run.check("nothing changes beyond the provider", more == 0, format!("{more} updates"));
    Ok(())
}
