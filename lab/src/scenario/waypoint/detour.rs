//! What one waypoint does for two edges whose direct paths fail, slow down, are unwanted or are hijacked.

use std::fs;

use anyhow::{Result, ensure};
use tango_wire::DEFAULT_PORT;

use super::{LIMIT, MS, ask, circuit, is_up, items, outage, stream, takes, through, when};
use crate::link::Change;
use crate::scenario::Run;
use crate::traffic::{Connection, Stream};
use crate::{Family, Lab, Tally, Topology, wait};

/// The delays of the routes from x to y, in milliseconds.
pub(crate) const DIRECT: u32 = 8;
const OTHER_DIRECT: u32 = 16;
pub(crate) const CIRCUIT: u32 = 24;

/// A search that a fault sets off would announce new prefixes in the middle of a check.
const CONFIG: &str = r#"
discovery.rerun_interval = "1h"
class = [
    { name = "not-5", avoid_as = [64605], match = [{ protocol = "udp", port = 5001 }] },
    { name = "not-7", only_as = [64601, 64602, 64603, 64605, 64610, 64620, 64630], match = [{ protocol = "udp", port = 5002 }] },
]"#;

/// The `waypoint` topology, with both direct paths found and a circuit each way.
pub(crate) fn lab(gateways_of_x: u8) -> Result<Lab> {
    let mut topology = Topology::built_in("waypoint")?.with_config(CONFIG)?;
    topology.edges[0].gateways = gateways_of_x;
    let lab = Lab::up(topology)?;
    for (edge, peer) in [("x", "y"), ("y", "x")] {
        circuit(&lab, edge, &format!("auto:{peer}:w"), is_up)?;
        wait::until("two direct paths", LIMIT, || {
            let paths = lab.peer_status(edge, peer)?.outbound;
            ensure!(paths.iter().filter(|path| path.is_up()).count() == 3, "{edge} has {paths:?}");
            Ok(())
        })?;
    }
    Ok(lab)
}

pub(crate) fn change_direct_paths(lab: &Lab, change: &Change) -> Result<()> {
    ["as64605", "as64607"].into_iter().try_for_each(|transit| lab.link("as64601", transit, change.clone()))
}

pub(crate) fn run(run: &mut Run) -> Result<()> {
    let lab = lab(3)?;
    let (avoided, private) = (tally_class(&lab, "as64605", 1)?, stream(&lab, 5001, 200)?);
    let (control, default) = (tally_class(&lab, "as64605", 0)?, stream(&lab, 0, 1000)?);
    run.expect("a faster direct path is preferred to a circuit", takes(&default, DIRECT));
    run.expect("a class that avoids its AS takes the other", takes(&private, OTHER_DIRECT));

    outages(run, &lab, &default)?;
    change_direct_paths(&lab, &Change::restore())?;
    run.expect("traffic returns with the direct paths", takes(&default, DIRECT));
    // Gradually, so that they miss no probes and lose only by being slower.
    change_direct_paths(&lab, &Change { ramp: Some(1000 * MS), ..Change::delay(40 * MS) })?;
    wait::sleep(1000 * MS)?;
    run.expect("a faster circuit is preferred to slower direct paths", takes(&default, CIRCUIT));
    change_direct_paths(&lab, &Change::restore())?;
    takes(&default, DIRECT)?;

    fails_closed(run, &lab, &private)?;
    let (seen, others) = (avoided.packets()?, control.packets()?);
    let detail = format!("{seen} of that class, beside {others} of the default class");
    run.check("the avoided AS has seen no packet of the class", seen == 0 && others > 0, detail);

    route_change(run, &lab, &default)?;
    hijack(run, &lab, &default)?;
    let duplicates = default.finish()?.duplicates();
    run.check("nothing arrives twice", duplicates == 0, format!("{duplicates} duplicates"));
    Ok(())
}

/// Counts one class's data as it enters an AS that lies on direct paths only.
fn tally_class(lab: &Lab, transit: &str, class: u8) -> Result<Tally> {
    lab.tally(transit, "prerouting", &format!("udp dport {DEFAULT_PORT} @th,64,8 0x10 @th,88,8 {class}"))
}

fn outages(run: &mut Run, lab: &Lab, stream: &Stream) -> Result<()> {
    let connection = Connection::open(lab, "x", "y", Family::V6)?;
    let alive = || connection.confirm_alive().map(|bytes| format!("{bytes} bytes"));
    let cut = through(stream, CIRCUIT, || change_direct_paths(lab, &Change::cut()))?;
    run.expect("with every direct path cut, traffic takes the circuit", takes(stream, CIRCUIT));
    run.figure("cut_outage_ms", outage(&cut));
    run.expect("TCP survives that", alive());

    let labels = || -> Result<Vec<_>> {
        Ok(items(&ask(lab, "w", "transit")?["reservations"])
            .filter_map(|held| Some(held["label"].as_str()?.to_owned()))
            .collect())
    };
    let (before, active) = (labels()?, lab.active("w")?);
    let crash = through(stream, CIRCUIT, || lab.crash(&active))?;
    run.figure("crash_outage_ms", outage(&crash));
    let (after, heir) = (labels()?, lab.active("w")?);
    let kept = heir != active && before.len() == 2 && after == before;
    run.check("the waypoint's next active carries the same segments", kept, format!("{heir} has {after:?}"));

    let (active, path) = (lab.active("x")?, circuit(lab, "x", "auto:y:w", is_up)?["path"].clone());
    through(stream, CIRCUIT, || lab.crash(&active))?;
    let kept = circuit(lab, "x", "auto:y:w", is_up)?["path"] == path && labels()? == before;
    run.check("the holder's next active keeps the circuit and its path", kept, format!("path {path}"));
    run.expect("TCP survives both", alive());
    Ok(())
}

fn fails_closed(run: &mut Run, lab: &Lab, private: &Stream) -> Result<()> {
    lab.link("as64601", "as64607", Change::cut())?;
    run.expect("with its direct path cut, the class takes the circuit", takes(private, CIRCUIT));
    lab.link("as64602", "as64603", Change::cut())?;
    let alarms = when(lab, "x", "status", |status| {
        status["alarms"].to_string().contains("class not-5 to y is dropped")
    })?;
    let record = private.watch(300 * MS)?;
    let dropped = &ask(lab, "x", "status")?["counters"]["drop_constrained"];
    let closed = record.received() == 0 && dropped.as_u64() > Some(0);
    run.check("with only the avoided AS left, it is dropped", closed, &alarms["alarms"]);
    lab.link("as64602", "as64603", Change::restore())?;
    lab.link("as64601", "as64607", Change::restore())?;
    run.expect("it returns with its path", takes(private, OTHER_DIRECT));
    Ok(())
}

/// Path 0 goes on working, through another AS.
fn route_change(run: &mut Run, lab: &Lab, default: &Stream) -> Result<()> {
    let (strayed, strict) = (tally_class(lab, "as64607", 2)?, stream(lab, 5002, 1000)?);
    takes(&strict, DIRECT)?;
    lab.birdc("as64605", "disable to_as64602")?;
    run.expect("when BGP moves a path into an unlisted AS, the class leaves it", takes(&strict, CIRCUIT));
    run.expect("other traffic stays on it", takes(default, OTHER_DIRECT));
    let before = strayed.packets()?;
    run.figure("packets_before_the_change_was_seen", before as f64);
    let (flowing, more) = (strict.watch(300 * MS)?.received(), strayed.packets()? - before);
    run.check("that AS then sees no more of it", flowing > 0 && more == 0, format!("{more} of {flowing}"));
    Ok(())
}

fn hijack(run: &mut Run, lab: &Lab, stream: &Stream) -> Result<()> {
    let (y, config) = (lab.topology().edge("y")?, lab.dir("as64606").join("bird.conf"));
    let routes: String = (0..=lab.topology().pool)
        .map(|at| format!("route {} blackhole; ", y.block(at).prefix(Family::V4)))
        .collect();
    fs::write(&config, format!("{}protocol static {{ ipv4; {routes}}}\n", fs::read_to_string(&config)?))?;
    let captured = lab.tally("as64606", "prerouting", &format!("udp dport {DEFAULT_PORT}"))?;
    let record = through(stream, CIRCUIT, || lab.birdc("as64606", "configure").map(drop))?;
    run.figure("hijack_outage_ms", outage(&record));
    let stolen = captured.packets()?;
    let detail = format!("the hijacker has drawn {stolen} packets");
    run.check("when another AS originates y's prefixes, traffic takes the circuit", stolen > 0, detail);
    Ok(())
}
