//! Passive steering: how soon it moves flows, what it costs a packet, and its solver and monitors alone.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tango_proto::admin::PassiveStatus;

use super::throughput::Contender;
use super::{Row, cable, median};
use crate::link::Change;
use crate::plan::host;
use crate::process::{daemon, output, sibling, tool};
use crate::scenario::passive::site::{LIMIT, MOST_SLOTS, Provider, Site};
use crate::traffic::{Crowd, quantile};
use crate::{Family, Lab, Launch, Topology, wait};

/// As in the paper.
const FLOWS: usize = 81;
const DESTINATIONS: u32 = 800;
/// The loss monitor's history of the probing slots when the loss begins.
const HISTORY: Duration = Duration::from_secs(15);

pub(super) fn reaction(repeats: u32) -> Result<Vec<Row>> {
    let site = Site::up()?;
    let crowd = Crowd::start(&site.lab, ("x", "z"), Family::V4, FLOWS, Duration::from_millis(10))?;
    let (mut most, mut all) = (Vec::new(), Vec::new());
    for _ in 0..repeats {
        site.apply(Some(&format!("destination = [{{ prefix = '{}' }}]", site.prefix(Family::V4)?)))?;
        site.until(Provider::First, "to have most slots", |next_hop| next_hop.slots == MOST_SLOTS)?;
        wait::sleep(HISTORY)?;
        site.forget_flows(Provider::Second)?;
        let start = Instant::now();
        site.change(Provider::First, Change::loss(0.008))?;
        while site.flows_seen(Provider::Second, &crowd)?.len() <= FLOWS / 2 {
            ensure!(start.elapsed() < LIMIT, "the flows stay: {:?}", site.status()?);
            wait::sleep(Duration::from_millis(25))?;
        }
        most.push(start.elapsed().as_secs_f64());
        site.until(Provider::Second, "to have most slots", |next_hop| next_hop.slots == MOST_SLOTS)?;
        all.push(start.elapsed().as_secs_f64());
        site.change(Provider::First, Change::restore())?;
        site.apply(None)?;
        wait::sleep(Duration::from_secs(1))?;
    }
    let columns = ["median_s", "least_s", "most_s"];
    Ok(vec![
        Row::spread("most flows have moved", columns, &most),
        Row::spread("the status shows the end", columns, &all),
    ])
}

pub(super) fn throughput(repeats: u32) -> Result<Vec<Row>> {
    // All but the first carry nothing, and are there to be searched past.
    let others =
        (1..DESTINATIONS).map(|n| format!(", {{ prefix = '198.19.{}.{}/28' }}", 128 + n / 16, n % 16 * 16));
    let passive = format!(
        "peer = []\npassive.destination = [{{ prefix = '198.18.2.0/24' }}{}]",
        others.collect::<String>()
    );
    let line = |name, config: &str, connect: &dyn Fn(&Lab) -> Result<()>| {
        let lab = Lab::network(Topology { pool: 0, ..Topology::built_in("direct")? }.with_config(config)?)?;
        cable::connect(&lab)?;
        Contender::on(lab, name, connect).map(|contender| (name, contender))
    };
    let mut forwarding = vec![
        line("a router with no Tango", "", &Lab::start_plain_routing)?,
        line("a gateway with it off", "peer = []", &start_lone)?,
        line("a gateway with it on", &passive, &|lab| {
            start_lone(lab).and_then(|()| offer_default_route(lab))
        })?,
    ];
    let mut rows = compare(&forwarding, repeats)?;
    let steered: PassiveStatus =
        serde_json::from_str(&forwarding[2].1.lab.tango("x1", &["passive", "show", "--json"])?)?;
    let watched: u64 =
        steered.destinations.iter().flat_map(|each| &each.next_hops).map(|each| each.segments).sum();
    ensure!(watched > 10_000, "the monitors saw only {watched} segments");
    forwarding.clear();

    if let Some(binary) = std::env::var_os("TANGO_BASELINE") {
        let earlier = |lab: &Lab| {
            let launch = Launch { binary: Some(binary.clone().into()), ..Launch::default() };
            ["x1", "y1"].iter().try_for_each(|gateway| lab.set_launch(gateway, &launch))?;
            lab.start_tango()
        };
        let tunnels = [
            line("the baseline's tunnel", "", &earlier)?,
            line("the tunnel, with it off", "", &Lab::start_tango)?,
        ];
        rows.extend(compare(&tunnels, repeats)?);
    }
    Ok(rows)
}

/// Each contender beside the first, within rounds.
fn compare(contenders: &[(&str, Contender)], repeats: u32) -> Result<Vec<Row>> {
    let mut rows: Vec<_> = contenders.iter().map(|(name, _)| Row::new(name, Vec::new())).collect();
    for (offloads, columns) in [
        ("on", ["tcp_gbps", "of_first", "lower_quartile", "upper_quartile"]),
        ("off", ["no_offload_gbps", "no_offload_of_first", "no_offload_lower", "no_offload_upper"]),
    ] {
        contenders.iter().try_for_each(|(_, contender)| contender.offloads(offloads))?;
        let round = |_| contenders.iter().map(|(_, contender)| contender.bytes_a_second(&[])).collect();
        let rounds = (0..repeats).map(round).collect::<Result<Vec<Vec<_>>>>()?;
        for (at, row) in rows.iter_mut().enumerate() {
            let share =
                |rank| quantile(rounds.iter().map(|round| round[at] / round[0]), rank).unwrap_or(f64::NAN);
            let gbps = median(rounds.iter().map(|round| round[at] * 8e-9));
            row.figures.extend(columns.into_iter().zip([gbps, share(0.5), share(0.25), share(0.75)]));
        }
    }
    Ok(rows)
}

/// Tango on x's gateway alone.
fn start_lone(lab: &Lab) -> Result<()> {
    lab.lan_gateway(lab.topology().edge("y")?, "add")?;
    lab.start_daemon("x1")?;
    lab.wait_answering("x1")
}

/// On the cable y's gateway stands in for x's provider, so it must speak BGP as that provider.
fn offer_default_route(lab: &Lab) -> Result<()> {
    let (x, dir) = (lab.topology().edge("x")?, lab.dir("y1"));
    let (provider, gateway) =
        (x.provider_address(0, Family::V4), x.wan(0).address(Family::V4, host::member(0)));
    let config = format!(
        "router id {provider};\nprotocol device {{ }}\nprotocol static {{ ipv4; route 0.0.0.0/0 unreachable; }}
        protocol bgp {{
            local {provider} port 1179 as 64601; neighbor {gateway} as {}; connect delay time 1; connect retry time 1;
            error wait time 1, 1; ipv4 {{ import none; export all; }};
        }}\n",
        x.asn
    );
    std::fs::write(dir.join("bird.conf"), config)?;
    let mut bird = lab.command("y1", tool("bird")?)?;
    daemon(
        bird.arg("-f").arg("-c").arg(dir.join("bird.conf")).arg("-s").arg(dir.join("bird.ctl")),
        &dir.join("bird.log"),
    )?;
    wait::until("a next hop", LIMIT, || {
        let status: PassiveStatus = serde_json::from_str(&lab.tango("x1", &["passive", "show", "--json"])?)?;
        ensure!(status.destinations.iter().all(|each| !each.next_hops.is_empty()), "there is no route");
        Ok(())
    })
}

pub(super) fn solver(repeats: u32) -> Result<Vec<Row>> {
    figures(&["solver", &repeats.to_string()], &["median_ms", "p95_ms", "most_ms"])
}

pub(super) fn monitors(_: u32) -> Result<Vec<Row>> {
    let columns = [
        "5000_handshakes_percent",
        "polluted_percent",
        "found_in_5000_percent",
        "mistaken_in_5000_percent",
        "found_in_36000_percent",
        "mistaken_in_36000_percent",
    ];
    figures(&["monitors"], &columns)
}

fn figures(arguments: &[&str], columns: &[&'static str]) -> Result<Vec<Row>> {
    let program = sibling("examples/passive_figures").context(
        "`make bench` builds it, with `cargo build --release -p tango-passive --example passive_figures`",
    )?;
    let rows: Vec<(String, Vec<f64>)> =
        serde_json::from_str(&output(Command::new(program).args(arguments))?)?;
    Ok(rows
        .into_iter()
        .map(|(name, figures)| Row::new(name, columns.iter().copied().zip(figures).collect()))
        .collect())
}
