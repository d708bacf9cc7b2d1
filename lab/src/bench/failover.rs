//! What hosts lose when edge x's gateways change places, beside keepalived on the same topology.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::{Row, keepalived};
use crate::scenario::millis;
use crate::traffic::{Record, Stream, StreamOptions, quantile};
use crate::{Family, Lab, Topology, wait};

const LIMIT: Duration = Duration::from_secs(30);
const MS: Duration = Duration::from_millis(1);
/// Handovers and leaders' deaths are repeated this many times less often than crashes.
const FEWER: u32 = 5;

/// No link has a delay, so a gap in a stream is the outage and nothing else.
const TOPOLOGY: &str = r#"
edge = [
    { name = "x", asn = 64610, gateways = 3, bgp = false },
    { name = "y", asn = 64620, gateways = 1, bgp = false },
]
link = [
    { provider = "as64601", customer = "x" },
    { provider = "as64602", customer = "y" },
    { peers = ["as64601", "as64602"] },
]
"#;

pub(super) fn run(repeats: u32) -> Result<Vec<Row>> {
    let topology = Topology::parse(TOPOLOGY)?;
    let mut rows = Vec::new();
    {
        let lab = Lab::network(topology.clone())?;
        keepalived::set_up(&lab)?;
        let reboot = |gateway: &str| keepalived::reboot(&lab, gateway);
        rows.extend(crashes(
            &lab,
            "keepalived, 10 ms adverts",
            repeats,
            || keepalived::master(&lab),
            reboot,
        )?);
    }
    for (name, config) in
        [("Tango, 10 ms hellos", "failover.hello_interval = \"10ms\""), ("Tango, defaults", "")]
    {
        let lab = Lab::up(topology.clone().with_config(config)?)?;
        rows.extend(crashes(
            &lab,
            name,
            repeats,
            || Ok(roles_of(&lab, "x")?.0),
            |gateway| lab.start(gateway),
        )?);
        if config.is_empty() {
            rows.extend(without_outage(&lab, repeats.div_ceil(FEWER))?);
        }
    }
    Ok(rows)
}

/// The active and the leader, once they differ and every member is up and fit.
pub(super) fn roles_of(lab: &Lab, edge: &str) -> Result<(String, String)> {
    wait::until(&format!("edge {edge} to be whole"), LIMIT, || {
        let mut roles = None;
        for member in lab.topology().edge(edge)?.members() {
            let status = lab.status(&member)?;
            ensure!(
                status.more.get("healthy") == Some(&true.into()),
                "{member}: {:?}",
                status.more.get("alarms")
            );
            roles =
                status.active.zip(status.more.get("leader").and_then(|name| name.as_str()).map(String::from));
        }
        roles.filter(|(active, leader)| active != leader).context("the active is the leader")
    })
}

/// Runs 1,000 packets a second each way in each family through `act`, at a random phase of every timer.
/// Returns the records by family.
fn through(lab: &Lab, act: impl FnOnce() -> Result<()>) -> Result<[Vec<Record>; 2]> {
    let mut streams = Vec::new();
    for (index, family) in Family::BOTH.into_iter().enumerate() {
        for (from, to) in [("x", "y"), ("y", "x")] {
            streams
                .push((index, Stream::start(lab, from, to, StreamOptions { family, ..Default::default() })?));
        }
    }
    let flowing = || streams.iter().try_for_each(|(_, stream)| stream.wait_flowing(LIMIT));
    flowing()?;
    wait::sleep(200 * MS + rand::random_range(0..120_000) * MS / 1000)?;
    let start = Instant::now();
    act()?;
    flowing()?;
    wait::sleep(200 * MS)?;
    let end = Instant::now();
    wait::sleep(50 * MS)?;
    let mut records = [Vec::new(), Vec::new()];
    streams.iter().for_each(|(index, stream)| records[*index].push(stream.snapshot().between(start, end)));
    Ok(records)
}

/// [`Lab::crash`] stops the daemon a moment before the links. The kernel forwards meanwhile, which would hide
/// part of the time to detect it. So the switch first cuts the machine off, in one transaction.
pub(super) fn crash_at_once(lab: &Lab, gateway: &str) -> Result<()> {
    let (edge, index) = lab.topology().member(gateway)?;
    let (switch, port) = (lab.namespace(&edge.switch())?, index + 1);
    switch.nft(&format!(
        "table bridge dead {{
            chain silence {{
                type filter hook prerouting priority 0;
                iifname {{ \"lan-{port}\", \"wan-{port}\" }} drop
            }}
        }}\n"
    ))?;
    lab.crash(gateway)?;
    switch.nft("delete table bridge dead\n")
}

fn crashes(
    lab: &Lab,
    name: &str,
    repeats: u32,
    active: impl Fn() -> Result<String>,
    reboot: impl Fn(&str) -> Result<()>,
) -> Result<Vec<Row>> {
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..repeats {
        let victim = active()?;
        let records = through(lab, || crash_at_once(lab, &victim))?;
        samples.iter_mut().zip(records).for_each(|(samples, records)| samples.push(worse(&records)));
        reboot(&victim)?;
    }
    let rows = Family::BOTH.into_iter().zip(samples);
    Ok(rows.map(|(family, samples)| row(format!("crash: {name}, {family}"), &samples)).collect())
}

fn without_outage(lab: &Lab, repeats: u32) -> Result<[Row; 2]> {
    let (mut handovers, mut leaders) = (Vec::new(), Vec::new());
    for _ in 0..repeats {
        let (active, _) = roles_of(lab, "x")?;
        handovers.push(worse(&through(lab, || lab.tango(&active, &["handover"]).map(drop))?.concat()));
        let (_, leader) = roles_of(lab, "x")?;
        // Long enough to take in the election.
        leaders.push(worse(
            &through(lab, || lab.crash(&leader).and_then(|()| wait::sleep(1000 * MS)))?.concat(),
        ));
        lab.start(&leader)?;
    }
    Ok([row("handover".into(), &handovers), row("a leader that isn't active dies".into(), &leaders)])
}

/// The outage and the loss of the stream that fared worst. An outage is all of a stream's gaps together.
fn worse(records: &[Record]) -> (Duration, usize) {
    let outage = |record: &Record| record.gaps().into_iter().map(|(_, length)| length).sum::<Duration>();
    (
        records.iter().map(outage).max().unwrap_or_default(),
        records.iter().map(Record::lost).max().unwrap_or(0),
    )
}

fn row(name: String, samples: &[(Duration, usize)]) -> Row {
    let outage = |rank| quantile(samples.iter().map(|&(outage, _)| millis(outage)), rank).unwrap_or(f64::NAN);
    let most_lost = samples.iter().map(|&(_, lost)| lost).max().unwrap_or(0) as f64;
    Row::new(
        name,
        vec![("median_ms", outage(0.5)), ("p99_ms", outage(0.99)), ("most_lost_packets", most_lost)],
    )
}
