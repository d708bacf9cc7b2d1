//! A transit AS: BIRD 2 with Gao-Rexford policy.

use std::net::IpAddr;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::plan::{host, transit_link};
use crate::process::{daemon, log_tail, output, tool};
use crate::topology::{Topology, Transit};
use crate::{Family, Lab};

/// Short, so that a dead gateway's routes go within a lab's patience.
pub(crate) const HOLD_SECONDS: u8 = 6;

#[derive(Clone, Copy, PartialEq)]
enum Neighbour {
    Edge,
    Customer,
    Peer,
    Provider,
}

struct Session {
    name: String,
    neighbour: Neighbour,
    asn: u32,
    local: [IpAddr; 2],
    remote: IpAddr,
}

pub(crate) fn start(lab: &Lab, transit: &Transit) -> Result<()> {
    let dir = lab.dir(&transit.name);
    std::fs::write(dir.join("bird.conf"), config(lab.topology(), transit))?;
    // A release that can't read the config says so here, and not after a wait for its sessions.
    output(Command::new(tool("bird")?).arg("-p").arg("-c").arg(dir.join("bird.conf")))?;
    let mut command = lab.command(&transit.name, tool("bird")?)?;
    command.arg("-f").arg("-c").arg(dir.join("bird.conf")).arg("-s").arg(dir.join("bird.ctl"));
    daemon(&mut command, &dir.join("bird.log")).map(drop)
}

/// Fails, naming a session, unless all are established.
pub(crate) fn established(lab: &Lab, transit: &Transit) -> Result<()> {
    let log = lab.dir(&transit.name).join("bird.log");
    let table = lab.birdc(&transit.name, "show protocols").map_err(|error| error.context(log_tail(&log)))?;
    for line in table.lines().filter(|line| line.contains(" BGP ")) {
        ensure!(line.contains("Established"), "{} has {line}", transit.name);
    }
    Ok(())
}

fn sessions(topology: &Topology, transit: &Transit) -> Vec<Session> {
    let mut sessions = Vec::new();
    for (index, link) in topology.links.iter().enumerate() {
        let Some(side) = link.ends.iter().position(|end| *end == transit.name) else { continue };
        let Some(other) = topology.transit(&link.ends[1 - side]) else { continue };
        sessions.push(Session {
            name: link.interface(side).replace('-', "_"),
            neighbour: match (link.peers, side) {
                (true, _) => Neighbour::Peer,
                (false, 0) => Neighbour::Customer,
                (false, _) => Neighbour::Provider,
            },
            asn: other.asn,
            local: Family::BOTH.map(|family| transit_link(index).address(family, 1 + side as u8)),
            remote: transit_link(index).address(Family::V4, 2 - side as u8),
        });
    }
    for edge in topology.edges.iter().filter(|edge| edge.bgp) {
        let Some(provider) = edge.providers.iter().position(|name| *name == transit.name) else { continue };
        sessions.extend((0..).zip(edge.gateway_names()).map(|(index, gateway)| Session {
            name: format!("'to_{gateway}'"),
            neighbour: Neighbour::Edge,
            asn: edge.asn,
            local: Family::BOTH.map(|family| edge.provider_address(provider, family)),
            remote: edge.wan(0).address(Family::V4, host::member(index)),
        }));
    }
    sessions
}

fn config(topology: &Topology, transit: &Transit) -> String {
    let mut text = format!(
        "define OWN = {};\ndefine FILTER_POISON = {};\ndefine COMMUNITIES = {};\n{}",
        transit.asn,
        transit.filter_poison,
        transit.communities,
        include_str!("policy.bird"),
    );
    let merge = if topology.links.iter().any(|link| link.parallel > 0) { "on" } else { "off" };
    for family in Family::BOTH {
        let channel = family.keyword();
        text += &format!(
            "protocol kernel {{ merge paths {merge}; {channel} {{ export where source = RTS_BGP; }}; }}\n"
        );
        // An edge without BGP uses its providers' addresses, which they announce for it.
        for edge in topology.edges.iter().filter(|edge| !edge.bgp) {
            if let Some(segment) = edge.providers.iter().position(|name| *name == transit.name) {
                let prefix = edge.wan(segment).prefix(family);
                text += &format!("protocol static {{ {channel}; route {prefix} unreachable; }}\n");
                // Plain routing enables this one.
                let (name, lan) = (format!("lan{}_{channel}", edge.number), edge.lan().prefix(family));
                text +=
                    &format!("protocol static {name} {{ disabled; {channel}; route {lan} unreachable; }}\n");
            }
        }
    }
    text + &sessions(topology, transit).iter().map(|session| protocol(transit, session)).collect::<String>()
}

fn protocol(transit: &Transit, session: &Session) -> String {
    let Session { name, neighbour, asn, local, remote } = session;
    let (is_edge, is_customer) =
        (*neighbour == Neighbour::Edge, matches!(neighbour, Neighbour::Edge | Neighbour::Customer));
    let preference = match neighbour {
        Neighbour::Edge | Neighbour::Customer => 300,
        Neighbour::Peer => 200,
        Neighbour::Provider => 100,
    };
    // A standard community has only 16 bits for the neighbour.
    let standard = match u16::try_from(*asn) {
        Ok(asn) => format!("if COMMUNITIES && (0, {asn}) ~ bgp_community then reject; "),
        Err(_) => String::new(),
    };
    let prepend = "bgp_path.prepend(OWN); ".repeat(transit.prepend.into());
    let channel = |channel: &str, next_hop: &IpAddr| {
        format!(
            "  {channel} {{
    next hop self; next hop address {next_hop}; export table on;
    import where admit({preference}, {is_customer}, {is_edge});
    export filter {{ {standard}if !may_export({asn}, {is_customer}) then reject; {prepend}accept; }};
  }};\n"
        )
    };
    // One side connects and the other listens, so that no collision delays the start.
    let passive = if !is_edge && transit.asn > *asn { "on" } else { "off" };
    format!(
        "protocol bgp {name} {{
  local {} as OWN; neighbor {remote} as {asn}; passive {passive};
  hold time {HOLD_SECONDS}; keepalive time 1; connect delay time 1; connect retry time 1; error wait time 1, 1;
  graceful restart off;
{}{}}}\n",
        local[0],
        channel("ipv4", &local[0]),
        channel("ipv6", &local[1]),
    )
}
