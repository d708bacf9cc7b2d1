//! The lab without Tango: each edge's first gateway announces its LAN and forwards like any router.

use anyhow::Result;
use ipnet::IpNet;

use crate::plan::host;
use crate::topology::Edge;
use crate::{Family, Lab};

impl Lab {
    /// Routes between the LANs by plain BGP, and waits until the hosts reach each other.
    pub fn start_plain_routing(&self) -> Result<()> {
        self.topology().peers().try_for_each(|edge| self.plain(edge, "add"))?;
        self.wait_reachable()
    }

    /// Takes back all that [`Self::start_plain_routing`] did.
    pub fn stop_plain_routing(&self) -> Result<()> {
        self.topology().peers().try_for_each(|edge| self.plain(edge, "del"))
    }

    pub(crate) fn plain(&self, edge: &Edge, verb: &str) -> Result<()> {
        self.lan_gateway(edge, verb)?;
        for family in Family::BOTH {
            let prefix = edge.lan().prefix(family);
            if edge.bgp {
                self.announcement(edge, verb, prefix)?;
            } else {
                let (provider, next_hop) = (&edge.providers[0], edge.wan(0).address(family, host::member(0)));
                self.namespace(provider)?.ip(&format!("route {verb} {prefix} via {next_hop}"))?;
                let switch = if verb == "add" { "enable" } else { "disable" };
                self.birdc(provider, &format!("{switch} lan{}_{}", edge.number, family.keyword()))?;
            }
        }
        Ok(())
    }

    /// Adds or deletes the hosts' gateway address on the first gateway.
    pub(crate) fn lan_gateway(&self, edge: &Edge, verb: &str) -> Result<()> {
        let [v4, v6] = Family::BOTH.map(|family| edge.lan().interface(family, host::LAN_FLOATING));
        let script = format!("address {verb} {v4} dev lan\naddress {verb} {v6} dev lan nodad");
        self.namespace(&edge.members()[0])?.ip(&script)?;
        self.namespace(&edge.host())?.ip("neighbour flush dev lan")
    }

    /// Adds or deletes a route to the first gateway in its GoBGP.
    pub(crate) fn announcement(&self, edge: &Edge, verb: &str, prefix: IpNet) -> Result<()> {
        let family = if prefix.addr().is_ipv4() { Family::V4 } else { Family::V6 };
        let (prefix, next_hop) =
            (prefix.to_string(), edge.wan(0).address(family, host::member(0)).to_string());
        let route =
            ["global", "rib", verb, "-a", family.keyword(), &prefix, "nexthop", &next_hop, "origin", "igp"];
        self.gobgp(&edge.members()[0], &route).map(drop)
    }
}
