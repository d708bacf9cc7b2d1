//! Stock BIRD chooses between edges by the latency in their AS paths, on the `latency` topology.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::announcements::{only_to, statics};
use super::rig::{LIMIT, attribute, await_heard, exit, tango};
use crate::link::Change;
use crate::scenario::Run;
use crate::{Lab, Router, Topology, wait};

/// Edge y's LAN.
const PREFIX: &str = "198.18.2.0/24";
const PATH: &str = "BGP.as_path";
/// Each edge's AS, and its upstream's.
const X: (u32, u32) = (64610, 64601);
const Z: (u32, u32) = (64630, 64602);
const COMMON: &str = "tenant add both --asn 65001";
const AT_X: &str = "--address 198.18.1.20 --next-hops 198.18.1.128/26 --prefix 198.19.210.0/24";
const AT_Z: &str = "--address 198.18.3.20 --next-hops 198.18.3.128/26 --prefix 198.19.212.0/24";
/// Longer than the topology's `hold`, so that it is the dead band that absorbs each swing.
const SWING: Duration = Duration::from_secs(3);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(in crate::scenario) fn run(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("latency")?)?;
    let router = Router::new(&lab, "both", &[])?;
    router.plug(&lab, "x", "lan", &["198.18.1.20/24"])?;
    router.plug(&lab, "z", "lan", &["198.18.3.20/24"])?;
    let config = tango(&lab, "x", format!("{COMMON} {AT_X}"))?
        + &tango(&lab, "z", format!("{COMMON} {AT_Z} --sessions-only"))?;
    router.configure(&config)?;
    run.expect("the router picks the edge with the lower latency", prefers(&router, [(X, 2), (Z, 4)]));
    run.expect("it hears nothing of jitter under a quantum", sits_still(&lab, &router));
    premium(run, &lab)?;

    tango(&lab, "y", "tenant add x --asn 64610 --address 198.18.1.1 --transit 198.19.210.0/24")?;
    tango(&lab, "x", format!("{COMMON} {AT_X} --borrow 198.18.2.1"))?;
    let borrowed = exit(&lab, "x", "borrowed y/")?;
    router.configure(&(config + &statics(&[("198.19.210.0/24", only_to(borrowed.id))])))?;
    let upstream = |copies| {
        await_heard(
            &lab,
            ("as64606", "y"),
            "198.19.210.0/24",
            (PATH, &format!("{}64610 65001", "64620 ".repeat(copies))),
        )
    };
    run.expect("an upstream hears the latency to a tenant behind another edge", upstream(2));

    lab.link("as64606", "as64601", Change::delay(ms(110)))?;
    run.expect("the router follows a lasting change", prefers(&router, [(Z, 4), (X, 6)]));
    run.expect("and so does the upstream", upstream(6));
    let passed_on = router.birdc("show route all 198.19.17.0/24")?;
    let mut passed_on: Vec<_> = passed_on.lines().filter_map(|line| attribute(line, PATH)).collect();
    passed_on.sort_unstable();
    let plain = ["64610 64601 64606 64620", "64630 64602 64606 64620"];
    run.check("the router hears the tunnel's endpoint as it is", passed_on == plain, passed_on.join(", "));
    let untouched = await_heard(&lab, ("as64601", "x"), "198.19.1.0/24", (PATH, "64610"))
        .and_then(|_| await_heard(&lab, ("as64606", "y"), "198.19.17.0/24", (PATH, "64620")));
    run.expect("the prefixes that carry the tunnel are not prepended", untouched);
    lab.link("as64606", "as64601", Change::restore())?;
    run.expect("the router comes back when the latency does", prefers(&router, [(X, 2), (Z, 4)]));
    Ok(())
}

/// Each edge, the better first, with its copies. It has a route through the tunnel and one through its upstream.
fn prefers(router: &Router, edges: [((u32, u32), usize); 2]) -> Result<String> {
    let paths = edges.into_iter().flat_map(|((edge, upstream), copies)| {
        let head = format!("{edge} ").repeat(copies);
        [format!("{head}64620"), format!("{head}{upstream} 64606 64620")]
    });
    hears(router, &paths.collect::<Vec<_>>())
}

/// Waits until these are the AS paths of the router's routes, its choice first.
fn hears(router: &Router, paths: &[impl AsRef<str>]) -> Result<String> {
    wait::until("the AS paths", LIMIT, || {
        let shown = router.birdc(&format!("show route all {PREFIX}"))?;
        let held: Vec<_> = shown.lines().filter_map(|line| attribute(line, PATH)).collect();
        let paths: Vec<_> = paths.iter().map(AsRef::as_ref).collect();
        let same = held.len() == paths.len() && paths.iter().all(|path| held.contains(path));
        ensure!(same && held.first() == paths.first(), "they are {held:?}");
        Ok(held.join(", before "))
    })
}

/// The latency swings between 30 and 44 ms, across the step at 40.
fn sits_still(lab: &Lab, router: &Router) -> Result<String> {
    // The paths between x and z are measured too.
    wait::until("every latency to settle", LIMIT, || {
        let shown = router.birdc("show route where bgp_path.len > 10")?;
        for lan in ["198.18.1.0/24", "198.18.3.0/24"] {
            ensure!(router.birdc(&format!("show route {lan}"))?.contains("[tango_"), "it lacks {lan}");
        }
        ensure!(!shown.contains("[tango_"), "these are not measured: {shown}");
        Ok(())
    })?;
    let updates =
        || Ok::<_, anyhow::Error>(router.figure("Import updates:")? + router.figure("Import withdraws:")?);
    let before = updates()?;
    for delay in [42, 30, 42, 30] {
        lab.link("as64606", "as64601", Change { jitter: Some(ms(2)), ..Change::delay(ms(delay)) })?;
        wait::sleep(SWING)?;
    }
    lab.link("as64606", "as64601", Change::restore())?;
    let after = updates()?;
    ensure!(before > 0 && after == before, "its updates went from {before} to {after}");
    Ok(format!("{before} updates before, and {after} after"))
}

/// A router in the edge's own AS takes one route for each prefix, so the edge chooses for it.
fn premium(run: &mut Run, lab: &Lab) -> Result<()> {
    let preferring = [
        "policy statement add paid",
        "policy statement paid add action local-pref 200",
        "policy add paid paid",
    ];
    for command in preferring
        .into_iter()
        .chain(["global policy import add paid default accept", "neighbor 198.18.101.20 softresetin"])
    {
        lab.gobgp("x1", &command.split(' ').collect::<Vec<_>>())?;
    }
    let inner = Router::new(lab, "inner", &[])?;
    inner.plug(lab, "x", "lan", &["198.18.1.21/24"])?;
    let config =
        tango(lab, "x", "tenant add inner --asn 64610 --address 198.18.1.21 --prefix 198.19.211.0/24")?;
    inner.configure(&config.replace("add paths on", "add paths off"))?;
    run.expect("local preference outranks latency", hears(&inner, &["64610 64601 64606 64620"]));

    let file = lab.dir("x1").join("premium.toml");
    std::fs::write(
        &file,
        tango(lab, "x", "settings")?.replace("premium = []", &format!("premium = [\"{PREFIX}\"]")),
    )?;
    tango(lab, "x", format!("apply --yes {}", file.display()))?;
    run.expect("but not for a premium prefix, and iBGP has the floor", hears(&inner, &["64610 64620"]));
    run.expect(
        "its announcement is as it was",
        await_heard(lab, ("as64601", "x"), "198.19.211.0/24", (PATH, "64610")),
    );
    Ok(())
}
