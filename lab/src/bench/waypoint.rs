//! What hosts lose on the way to a circuit and on it, and what a waypoint costs beside a plain router.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::failover::{crash_at_once, roles_of};
use super::throughput::Contender;
use super::{Row, cable, median};
use crate::link::Change;
use crate::scenario::waypoint::detour::{self, CIRCUIT, DIRECT, change_direct_paths};
use crate::scenario::waypoint::{federation, outage, pin, reserve, stream, takes, through};
use crate::traffic::quantile;
use crate::{Lab, Topology, wait};

const MS: Duration = Duration::from_millis(1);
const COLUMNS: [&str; 3] = ["median_ms", "least_ms", "most_ms"];

/// The gateways get cables to as64603, whose kernel then forwards between two connected subnets.
const ROUTED: &str = r#"
link = [
    { provider = "as64601", customer = "x" },
    { provider = "as64602", customer = "y" },
    { provider = "as64603", customer = "as64601" },
    { provider = "as64603", customer = "as64602" },
]
edge = [{ name = "x", asn = 64610, bgp = false }, { name = "y", asn = 64620, bgp = false }]"#;

/// Edge w has an uplink towards each of the others, which become cables.
const IN_A_LINE: &str = r#"
link = [
    { provider = "as64601", customer = "x" },
    { provider = "as64601", customer = "w" },
    { provider = "as64602", customer = "w" },
    { provider = "as64602", customer = "y" },
    { peers = ["as64601", "as64602"] },
]
edge = [
    { name = "x", asn = 64610, bgp = false },
    { name = "y", asn = 64620, bgp = false },
    { name = "w", asn = 64630, bgp = false, config.transit = [{ peers = ["x", "y"], between = ["x", "y"], rate = "100Gbit/s" }] },
]"#;

/// Long enough that no path is held down as a lure, and out of step with Tango's timers.
fn rest() -> Result<()> {
    wait::sleep(1200 * MS + rand::random_range(0..100_000) * MS / 1000)
}

pub(super) fn outages(repeats: u32) -> Result<Vec<Row>> {
    let lab = detour::lab(1)?;
    let (stream, mut cuts, mut crashes) = (stream(&lab, 0, 1000)?, Vec::new(), Vec::new());
    for _ in 0..repeats {
        change_direct_paths(&lab, &Change::restore())?;
        takes(&stream, DIRECT)?;
        rest()?;
        cuts.push(outage(&through(&stream, CIRCUIT, || change_direct_paths(&lab, &Change::cut()))?));
        let (active, _) = roles_of(&lab, "w")?;
        rest()?;
        crashes.push(outage(&through(&stream, CIRCUIT, || crash_at_once(&lab, &active))?));
        lab.start(&active)?;
    }
    Ok(vec![
        Row::spread("every direct path is cut", COLUMNS, &cuts),
        Row::spread("the waypoint's active crashes", COLUMNS, &crashes),
    ])
}

pub(super) fn repair(repeats: u32) -> Result<Vec<Row>> {
    let lab = federation::lab()?;
    reserve(&lab, "x", "fast", "y --via w")?;
    let stream = stream(&lab, 0, 1000)?;
    let fail = |_| rest().and_then(|()| Ok(outage(&federation::fail_last_ingress(&lab, &stream)?)));
    Ok(vec![Row::spread("an ingress fails", COLUMNS, &(0..repeats).map(fail).collect::<Result<Vec<_>>>()?)])
}

pub(super) fn duplication(repeats: u32) -> Result<Vec<Row>> {
    let lab = federation::lab()?;
    reserve(&lab, "x", "fast", "y --via w")?;
    let records = federation::over_lossy_paths(&lab, repeats * 1000 * MS)?;
    let rows = ["one path", "duplicated"].into_iter().zip(records).map(|(name, record)| {
        let (sent, twice) = (record.sent() as f64, record.duplicates() as f64);
        let delivered = federation::delivered(&record);
        Row::new(name, vec![("sent", sent), ("delivered_percent", delivered), ("twice", twice)])
    });
    Ok(rows.collect())
}

pub(super) fn throughput(repeats: u32) -> Result<Vec<Row>> {
    let lab = Lab::network(Topology::parse(ROUTED)?)?;
    cable::connect_through(&lab, "as64603")?;
    let router = Contender::on(lab, "a plain router", Lab::start_tango)?;
    let lab = Lab::network(Topology::parse(IN_A_LINE)?)?;
    cable::connect_through(&lab, "w1")?;
    let edge = Contender::on(lab, "a waypoint", Lab::start_tango)?;
    let circuits =
        [reserve(&edge.lab, "x", "there", "y --via w")?, reserve(&edge.lab, "y", "back", "x --via w")?];

    let mut rows = Vec::new();
    for offloads in ["on", "off"] {
        [&router, &edge].into_iter().try_for_each(|contender| contender.offloads(offloads))?;
        let round = |_| Ok([turn(&edge, [0, 0])?, turn(&edge, circuits)?, router.bytes_a_second(&[])?]);
        let rounds = (0..repeats).map(round).collect::<Result<Vec<_>>>()?;
        for (name, at) in [("the same node, forwarding", 0), ("a router with no Tango", 2)] {
            let gbps = |at: usize| median(rounds.iter().map(|round| round[at] * 8e-9));
            let ratio =
                |rank| quantile(rounds.iter().map(|round| round[1] / round[at]), rank).unwrap_or(f64::NAN);
            let figures = vec![
                ("gbps", gbps(at)),
                ("circuit_gbps", gbps(1)),
                ("median_ratio", ratio(0.5)),
                ("lower_quartile", ratio(0.25)),
                ("upper_quartile", ratio(0.75)),
            ];
            rows.push(Row::new(format!("{name}, offloads {offloads}"), figures));
        }
    }
    Ok(rows)
}

/// Bytes a second with x and y on these paths. Path 0 crosses edge w's kernel as any IP packet would.
fn turn(edge: &Contender, [there, back]: [u64; 2]) -> Result<f64> {
    let lab = &edge.lab;
    pin(lab, "x", "y", there)?;
    pin(lab, "y", "x", back)?;
    let relayed = || lab.status("w1")?.more["counters"]["sent_relayed"].as_u64().context("no counter");
    let (before, bytes) = (relayed()?, edge.bytes_a_second(&[])?);
    let share = (relayed()? - before) as f64 * 1400.0 / bytes;
    ensure!(
        (share > 0.5) == (there != 0),
        "on path {there}, the waypoint relayed {share:.2} of the segments"
    );
    Ok(bytes)
}
