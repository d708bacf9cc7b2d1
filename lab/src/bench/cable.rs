//! Hosts and gateways in a line, on cables, so that the cores do the gateways' work and little else.

use anyhow::Result;

use crate::plan::{host, wan_name};
use crate::setup::wiring::{addresses, default_routes};
use crate::topology::Edge;
use crate::{Family, Lab};

/// Takes the switches and routers out from between edges x and y. Each gateway stands in for the other's
/// provider, so their routes stay as they were.
pub(super) fn connect(lab: &Lab) -> Result<()> {
    let (x, y) = (lab.topology().edge("x")?, lab.topology().edge("y")?);
    lab.namespace("y1")?.ip("link del wan")?;
    lay(lab, "x1", "wan", "y1", "wan")?;
    for (edge, other, gateway) in [(x, y, "x1"), (y, x, "y1")] {
        address(lab, edge, gateway)?;
        lab.namespace(gateway)?.ip(&addresses("wan", other.wan(0), host::provider(0)))?;
    }
    Ok(())
}

/// The same with one node between the gateways, which stands in for both providers: a transit AS, or a
/// gateway whose two uplinks become the cables.
pub(super) fn connect_through(lab: &Lab, middle: &str) -> Result<()> {
    let (topology, between) = (lab.topology(), lab.namespace(middle)?);
    for (segment, (name, gateway)) in [("x", "x1"), ("y", "y1")].into_iter().enumerate() {
        let (edge, link) = (topology.edge(name)?, wan_name(segment));
        let mut script = addresses(&link, edge.wan(0), host::provider(0));
        if let Ok((own, index)) = topology.member(middle) {
            between.ip(&format!("link del {link}"))?;
            script += &addresses(&link, own.wan(segment), host::member(index));
        } else {
            // Its BIRD would put routes through the old providers in the place of the cables' own.
            between.kill_all()?;
        }
        lay(lab, gateway, "wan", middle, &link)?;
        between.ip(&script)?;
        address(lab, edge, gateway)?;
    }
    Ok(())
}

/// Replaces an interface of `near` with a cable to a new one of `far`.
fn lay(lab: &Lab, near: &str, old: &str, far: &str, new: &str) -> Result<()> {
    let far = lab.namespace(far)?;
    let script =
        format!("link del {old}\nlink add name {old} type veth peer name {new} netns {}", far.name());
    lab.namespace(near)?.ip(&script)
}

/// Cables a gateway to its host, and gives both the addresses and routes that they had.
fn address(lab: &Lab, edge: &Edge, gateway: &str) -> Result<()> {
    let on_host = lab.namespace(&edge.host())?;
    on_host.ip("link del lan")?;
    lay(lab, gateway, "lan", &edge.host(), "lan")?;
    let script = [
        addresses("lan", edge.lan(), host::member(0)),
        addresses("wan", edge.wan(0), host::member(0)),
        default_routes(|family| edge.provider_address(0, family)),
    ];
    lab.namespace(gateway)?.ip(&script.concat())?;
    let routes = default_routes(|family: Family| edge.lan().address(family, host::LAN_FLOATING));
    on_host.ip(&(addresses("lan", edge.lan(), host::LAN_HOST) + &routes))
}
