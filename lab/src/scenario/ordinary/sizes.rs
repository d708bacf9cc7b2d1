//! Paths of different MTUs, in a network that sends no ICMP.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use anyhow::{Result, anyhow, ensure};

use super::PATIENCE;
use super::icmp::{Fate, Sender};
use crate::scenario::Run;
use crate::scenario::uplinks::{CORE, FAST, SLOW, Uplink, status};
use crate::{Family, Lab, Topology, wait};

const MTUS: [(Uplink, u16); 2] = [(SLOW, 1400), (FAST, 1463)];
/// The narrower path's MTU, less what the tunnel adds over IPv4.
const LIMIT: usize = 1400 - 56;
const BULK: usize = 1 << 20;
const DROP_ERRORS: [&str; 2] = ["icmp type destination-unreachable drop", "icmpv6 type packet-too-big drop"];

pub(super) fn narrowed(mut topology: Topology) -> Topology {
    for (uplink, mtu) in MTUS {
        for (link, _) in topology.between(uplink.provider, CORE) {
            topology.links[link].mtu = mtu;
        }
    }
    topology
}

/// Starts the lab's daemons, once nothing can tell them an MTU.
pub(super) fn run(run: &mut Run, lab: &Lab) -> Result<()> {
    for transit in &lab.topology().transits {
        lab.filter(&transit.name, "output", &DROP_ERRORS.join("\n"))?;
    }
    lab.start_tango()?;
    for (gateway, (uplink, mtu)) in
        ["x1", "y1"].into_iter().flat_map(|gateway| MTUS.map(|path| (gateway, path)))
    {
        let found = wait::until("the path's MTU", PATIENCE, || {
            let found = uplink.figure(&status(lab, gateway)?, "outbound", "mtu")?;
            ensure!(found == u64::from(mtu), "it is {found}");
            Ok(found)
        });
        run.expect(format!("{gateway} finds the MTU through {} by probing", uplink.provider), found);
    }

    // This comes first, while the hosts have learnt no MTU.
    let deaf = ["x-host", "y-host"].map(|host| lab.filter(host, "input", &DROP_ERRORS.join("\n")));
    for family in Family::BOTH {
        run.expect(format!("bulk TCP over {family} finishes both ways with ICMP dropped"), bulk(lab, family));
    }
    deaf.into_iter().try_for_each(|filter| filter?.remove())?;

    for family in Family::BOTH {
        let sender = Sender::new(lab, family)?;
        let sizes = (LIMIT - 16..=LIMIT + 16).chain([1400, 1407, 1408, 1463, 1500]);
        let outcome = sizes.clone().try_for_each(|size| {
            let fate = sender.send(size)?;
            let right = if size <= LIMIT { Fate::Arrived } else { Fate::TooBig { mtu: LIMIT } };
            ensure!(fate == right, "{size} bytes: {fate:?}");
            Ok(())
        });
        let name = format!("every {family} UDP size near the limit arrives or draws the right error");
        run.expect(name, outcome.map(|()| format!("{} sizes around {LIMIT}", sizes.count())));
    }
    Ok(())
}

/// The two ends of a connection from x's host to y's.
pub(super) fn connect(lab: &Lab, family: Family) -> Result<[TcpStream; 2]> {
    let host = lab.topology().edge("y")?.host_address(family);
    let listener = lab.namespace("y-host")?.enter(|| Ok(TcpListener::bind((host, 0))?))?;
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
    let near = lab
        .namespace("x-host")?
        .enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE)?))?;
    let ends = [near, listener.accept()?.0];
    for end in &ends {
        end.set_read_timeout(Some(PATIENCE))?;
        end.set_write_timeout(Some(PATIENCE))?;
    }
    Ok(ends)
}

fn bulk(lab: &Lab, family: Family) -> Result<String> {
    let [near, far] = connect(lab, family)?;
    let sent: Vec<u8> = (0..=250).cycle().take(BULK).collect();
    for (mut from, mut to) in [(&near, &far), (&far, &near)] {
        let mut received = Vec::new();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| from.write_all(&sent).and_then(|()| from.shutdown(Shutdown::Write)));
            to.read_to_end(&mut received)?;
            anyhow::Ok(writer.join().map_err(|_| anyhow!("the writer panicked"))??)
        })?;
        ensure!(received == sent, "{} bytes arrived, and differ from what was sent", received.len());
    }
    Ok(format!("{BULK} bytes each way"))
}
