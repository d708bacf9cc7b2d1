//! The main job on other topologies, address families and signing modes.

use std::time::Duration;

use anyhow::Result;
use tango_wire::Signing;

use super::Run;
use crate::link::{Change, Scope};
use crate::traffic::{Connection, Stream, StreamOptions};
use crate::{Family, Lab, Topology, demo, reaction, wait};

const MS: Duration = Duration::from_millis(1);
const MODES: [Signing; 2] = [Signing::Packet, Signing::Book];

fn tell(run: &mut Run, name: &str, topology: Topology) -> Result<()> {
    let name = format!("the story holds on {name} with {} signing", topology.signing);
    let outcome = demo::tell(topology, false, &|line| run.say(line));
    run.expect(name, outcome.map(|bytes| format!("{bytes} bytes over one TCP connection")));
    wait::check_interrupt()
}

pub(super) fn story(run: &mut Run) -> Result<()> {
    MODES
        .into_iter()
        .try_for_each(|mode| tell(run, "default", Topology::built_in("default")?.with_signing(mode)))
}

pub(super) fn topologies(run: &mut Run) -> Result<()> {
    let names = ["book", "multihomed", "single", "static", "witness"];
    names.into_iter().try_for_each(|name| tell(run, name, Topology::built_in(name)?))
}

pub(super) fn families(run: &mut Run) -> Result<()> {
    for (signing, underlay) in MODES.into_iter().flat_map(|mode| Family::BOTH.map(|family| (mode, family))) {
        let lab = Lab::up(Topology { underlay, signing, ..Topology::built_in("single")? })?;
        for family in Family::BOTH {
            let case = format!("{family} in {underlay} with {signing} signing");
            let stream =
                Stream::start(&lab, "x", "y", StreamOptions { family, size: 1200, ..Default::default() })?;
            let fast = reaction::settle_on(&stream, 10 * MS, 7 * MS).map(|delay| format!("{delay:.1?}"));
            run.expect(format!("{case} takes the discovered path"), fast);

            let capture = lab.capture("as64603", "to-as64606", "udp")?;
            let record = stream.watch(500 * MS)?;
            let faults = record.lost() + record.duplicates() + record.corrupt;
            run.check(format!("{case} arrives once and intact"), faults == 0, format!("{faults} faults"));
            let (packets, host) =
                (capture.finish()?.decode()?, lab.topology().edge("x")?.host_address(family));
            let data: Vec<_> = packets.iter().filter(|packet| packet.is_data_from(host)).collect();
            let as_set =
                data.iter().all(|p| p.signing == signing && p.source.is_ipv4() == (underlay == Family::V4));
            run.check(
                format!("{case} is so on the wire"),
                as_set && !data.is_empty(),
                format!("{} packets", data.len()),
            );

            let echoed =
                Connection::open(&lab, "y", "x", family).and_then(|connection| connection.confirm_alive());
            run.expect(format!("{case} carries TCP"), echoed.map(|bytes| format!("{bytes} bytes")));
        }
    }
    Ok(())
}

pub(super) fn static_paths(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("static")?)?;
    let speakers = lab.namespace("x1")?.pids_of("gobgpd").len();
    run.check("the edge runs no BGP", speakers == 0, format!("{speakers} gobgpd processes"));
    let connection = Connection::open(&lab, "x", "y", Family::V4)?;
    for (from, to) in [("x", "y"), ("y", "x")] {
        let stream = Stream::start(&lab, from, to, StreamOptions::default())?;
        reaction::settle_on(&stream, 8 * MS, 8 * MS)?;
        let route = lab.route(from, to)?;
        run.check(format!("{from} sends over the faster uplink"), route.passes("as64602"), &route);
        let hop = route.own_hop(lab.topology(), &lab.peer_status(from, to)?)?;
        reaction::provoke(&lab, &stream, hop, None)?;
        let route = lab.route(from, to)?;
        run.check(format!("{from} moves when that uplink is cut"), route.passes("as64601"), route);
        lab.change_hop(hop, Change::restore())?;
    }
    run.expect("TCP survives", connection.confirm_alive().map(|bytes| format!("{bytes} bytes")));
    Ok(())
}

pub(super) fn ecmp(run: &mut Run) -> Result<()> {
    let lab = Lab::up(Topology::built_in("ecmp")?)?;
    let stream = Stream::start(&lab, "x", "y", StreamOptions::default())?;
    let takes =
        |delay| reaction::settle_on(&stream, delay, 7 * MS).map(|median| format!("{median:.1?} one way"));
    run.expect("some source port reaches the faster link", takes(5 * MS));
    let faster = Scope { one_way: false, parallel: Some(2) };
    lab.link_scoped("as64601", "as64602", faster, Change::add_delay(40 * MS))?;
    run.expect("another reaches the other link", takes(20 * MS));
    Ok(())
}
