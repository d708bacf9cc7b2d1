//! Path discovery, the announcement guard and GoBGP, judged by what the routers hold.

pub(super) mod failover;
pub(super) mod federation;
pub(super) mod guard;
mod inspect;
pub(super) mod random;
pub(super) mod repair;

use std::fmt::Write;
use std::time::Duration;

use anyhow::Result;
use tango_bgp_adapter::Asn;

use crate::Topology;
use crate::sim::Link;

const SECOND: Duration = Duration::from_secs(1);
/// Far more than a quiet machine needs.
const LIMIT: Duration = Duration::from_secs(120);
/// These scenarios have many paths and time none of them.
const SLOW_PROBES: &str = "steering = { probe_interval = '100ms', window = '100ms', missed_probes = 10 }";

/// A lab of lone gateways on an AS graph.
fn topology(links: &[Link], edges: &[(&str, Asn)], pool: u8) -> Result<Topology> {
    let name = |asn| edges.iter().find(|edge| edge.1 == asn).map_or(format!("as{asn}"), |edge| edge.0.into());
    let mut text = format!("pool = {pool}\n");
    for (name, asn) in edges {
        writeln!(text, "[[edge]]\nname = '{name}'\nasn = {asn}\ngateways = 1")?;
    }
    for link in links {
        let [a, b] = link.ends().map(name);
        match link {
            Link::Transit { .. } => writeln!(text, "[[link]]\nprovider = '{a}'\ncustomer = '{b}'")?,
            Link::Peering(..) => writeln!(text, "[[link]]\npeers = ['{a}', '{b}']")?,
        }
    }
    Topology::parse(&text)?.with_config(SLOW_PROBES)
}

fn default_with_lone_gateways() -> Result<Topology> {
    let mut topology = Topology::built_in("default")?;
    topology.edges.iter_mut().for_each(|edge| edge.gateways = 1);
    Ok(topology)
}
