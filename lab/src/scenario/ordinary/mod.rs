//! What ordinary networks and hosts do to tunnels, on real daemons.

mod icmp;
mod no_path;
mod reordering;
mod sizes;

use std::time::Duration;

use anyhow::{Result, ensure};

use super::Run;
use super::uplinks::{CORE, FAST, SLOW, status};
use crate::traffic::{Stream, StreamOptions, round_trip};
use crate::{Family, Lab, Topology, wait};

const PATIENCE: Duration = Duration::from_secs(60);

/// Two labs, which differ in every setting that some check needs both ways.
pub(super) fn run(run: &mut Run) -> Result<()> {
    let lab =
        Lab::network(sizes::narrowed(Topology::built_in("static")?).with_config(reordering::FLOWLETS)?)?;
    sizes::run(run, &lab)?;
    traceroute(run, &lab)?;
    gateways(run, &lab)?;
    reordering::with_flowlets(run, &lab)?;
    no_path::unreachable(run, &lab)?;
    drop(lab);

    let topology = Topology { underlay: Family::V6, ..Topology::built_in("static")? };
    let lab = Lab::up(topology.with_config(reordering::NO_FLOWLETS)?.with_config("peer.no_path = 'plain'")?)?;
    reordering::without_flowlets(run, &lab)?;
    zero_checksums(run, &lab)?;
    no_path::plain(run, &lab)
}

fn traceroute(run: &mut Run, lab: &Lab) -> Result<()> {
    let (x, y) = (lab.topology().edge("x")?, lab.topology().edge("y")?);
    for family in Family::BOTH {
        let target = y.host_address(family);
        let traced = wait::until("three hops", PATIENCE, || {
            let text = lab
                .namespace("x-host")?
                .run("traceroute", &["-n", "-q1", "-N1", "-m4", &target.to_string()])?;
            let hops = text.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1));
            let hops: Vec<std::net::IpAddr> = hops.map(str::parse).collect::<Result<_, _>>()?;
            let within = |edge: &crate::topology::Edge, hop| {
                edge.lan().prefix(family).contains(hop) || edge.wan(0).prefix(family).contains(hop)
            };
            ensure!(
                matches!(&hops[..], [near, far, end] if within(x, near) && within(y, far) && *end == target),
                text
            );
            Ok(format!("{hops:?}"))
        });
        run.expect(format!("traceroute over {family} shows the two gateways and the host"), traced);
    }
    Ok(())
}

/// No transit AS has a route to a LAN, so whatever arrives has come through the tunnel.
fn gateways(run: &mut Run, lab: &Lab) -> Result<()> {
    for mode in ["1", "2", "0"] {
        for gateway in ["x1", "y1"] {
            lab.namespace(gateway)?.sysctl(&[("ipv4/conf/all/rp_filter", mode)])?;
        }
        let took = wait::until("a round trip", PATIENCE, || round_trip(lab, "x", "y", Family::V4));
        run.expect(
            format!("hosts reach each other with rp_filter {mode}"),
            took.map(|took| format!("{took:.1?}")),
        );
        for family in Family::BOTH {
            let host = lab.topology().edge("y")?.host_address(family).to_string();
            let answered =
                wait::until("an echo", PATIENCE, || lab.namespace("x1")?.run("ping", &["-c1", "-W2", &host]));
            run.expect(
                format!("so does the gateway's own {family} traffic, with {mode}"),
                answered.map(|_| host),
            );
        }
    }
    Ok(())
}

fn zero_checksums(run: &mut Run, lab: &Lab) -> Result<()> {
    let stream = Stream::start(lab, "x", "y", StreamOptions { rate: 200, ..StreamOptions::default() })?;
    let hop = |action| {
        let rule = format!("oifname \"to-{CORE}\" meta nfproto ipv6 udp checksum 0 counter {action}");
        lab.filter(FAST.provider, "forward", &rule)
    };
    FAST.carries(&stream)?;
    let mangling = hop("udp checksum set 0xbad")?;
    let (record, mangled) = (stream.watch(Duration::from_secs(1))?, mangling.packets()?);
    run.check(
        "a hop that mangles zero checksums leaves the path working",
        record.lost() == 0 && mangled >= record.sent() as u64,
        format!("{mangled} mangled, {} lost", record.lost()),
    );
    mangling.remove()?;

    let dropping = hop("drop")?;
    run.expect("traffic leaves a hop that drops zero checksums", SLOW.carries(&stream));
    let down = wait::until("the path to be down", PATIENCE, || {
        let state = FAST.describe(&status(lab, "x1")?, "outbound")?["state"].clone();
        ensure!(state == "down", "it is {state}");
        Ok(state)
    });
    run.expect("and its path is marked down", down);
    dropping.remove()
}
