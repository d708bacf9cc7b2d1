//! Namespaces, veth pairs, bridges, addresses and the few static routes.

use std::path::Path;

use anyhow::Result;

use super::tofino;
use crate::plan::{Subnet, host, transit_link, wan_name};
use crate::topology::{Dataplane, Edge};
use crate::{Family, Lab};

/// The interface and the bridge of a Tofino edge's management link.
const MANAGEMENT: &str = "cluster";
/// New namespaces copy the machine's IPv4 settings, so those that matter are set outright.
const FORWARDING: &[(&str, &str)] = &[
    ("ipv4/ip_forward", "1"),
    ("ipv6/conf/all/forwarding", "1"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
];
const TRANSIT: &[(&str, &str)] = &[
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv4/conf/all/send_redirects", "0"),
    ("ipv4/conf/default/send_redirects", "0"),
];
/// Addresses, protocol and ports, read from the packet. The kernel's ready-made policy would reuse a hash
/// that crossed the veths with it, which is the inner flow's and which no real wire carries.
const HASH_PORTS: &[(&str, &str)] = &[
    ("ipv4/fib_multipath_hash_fields", "0x37"),
    ("ipv6/fib_multipath_hash_fields", "0x37"),
    ("ipv4/fib_multipath_hash_policy", "3"),
    ("ipv6/fib_multipath_hash_policy", "3"),
];

pub(crate) fn build(lab: &Lab) -> Result<()> {
    let topology = lab.topology();
    for node in topology.nodes() {
        std::fs::create_dir(lab.dir(&node))?;
    }
    for transit in &topology.transits {
        create(lab, &transit.name, &[FORWARDING, TRANSIT].concat())?;
        if topology.links.iter().any(|link| link.parallel > 0) {
            lab.namespace(&transit.name)?.sysctl(HASH_PORTS)?;
        }
    }
    for edge in &topology.edges {
        switch(lab, edge)?;
        lan_host(lab, edge)?;
        edge.members().iter().try_for_each(|name| member(lab, name))?;
    }
    (0..topology.links.len()).try_for_each(|index| link(lab, index))
}

fn create(lab: &Lab, node: &str, settings: &[(&str, &str)]) -> Result<()> {
    crate::wait::check_interrupt()?;
    let namespace = lab.namespace(node)?;
    namespace.create()?;
    namespace.sysctl(settings)?;
    namespace.ip("link set lo up")
}

fn switch(lab: &Lab, edge: &Edge) -> Result<()> {
    let mut settings = vec![("ipv6/conf/default/disable_ipv6", "1")];
    // With br_netfilter, a bridge would inspect and reassemble IP packets as no switch does.
    if Path::new("/proc/sys/net/bridge").exists() {
        settings.extend([("bridge/bridge-nf-call-iptables", "0"), ("bridge/bridge-nf-call-ip6tables", "0")]);
    }
    create(lab, &edge.switch(), &settings)?;
    let bridges = plugs(edge, 0).into_iter().map(|plug| plug.interface);
    let script = bridges.map(|bridge| format!("link add name {bridge} up type bridge mcast_snooping 0\n"));
    lab.namespace(&edge.switch())?.ip(&script.collect::<String>())
}

fn lan_host(lab: &Lab, edge: &Edge) -> Result<()> {
    create(lab, &edge.host(), &[("ipv6/conf/default/accept_dad", "0")])?;
    let plug =
        Plug { interface: "lan".into(), subnet: edge.lan(), port: "lan-host".into(), through_chip: false };
    connect(lab, edge, &edge.host(), &plug)?;
    let routes = default_routes(|family| edge.lan().address(family, host::LAN_FLOATING));
    lab.namespace(&edge.host())?.ip(&(addresses("lan", edge.lan(), host::LAN_HOST) + &routes))
}

/// One interface's connection to the bridge of the same name.
pub(crate) struct Plug {
    interface: String,
    subnet: Subnet,
    /// The switch's end of the cable.
    pub port: String,
    /// A Tofino model stands between the cable and the interface.
    through_chip: bool,
}

impl Plug {
    /// The node's end of the cable.
    pub(crate) fn end(&self) -> String {
        if self.through_chip { tofino::front(&self.interface) } else { self.interface.clone() }
    }
}

/// A member's interfaces, with the LAN first.
pub(crate) fn plugs(edge: &Edge, index: u8) -> Vec<Plug> {
    let segments = if index < edge.gateways { edge.segments() } else { 0 };
    let plug = |interface: String, subnet, through_chip| Plug {
        port: format!("{interface}-{}", index + 1),
        interface,
        subnet,
        through_chip,
    };
    let chip = edge.has_chip(index);
    let wans = (0..segments).map(|segment| plug(wan_name(segment), edge.wan(segment), chip));
    let management =
        (edge.dataplane == Dataplane::Tofino).then(|| plug(MANAGEMENT.to_owned(), edge.management(), false));
    std::iter::once(plug("lan".to_owned(), edge.lan(), chip)).chain(wans).chain(management).collect()
}

/// Builds one gateway or witness as it is just after booting.
pub(crate) fn member(lab: &Lab, name: &str) -> Result<()> {
    let (edge, index) = lab.topology().member(name)?;
    create(lab, name, FORWARDING)?;
    let mut script = String::new();
    for (position, plug) in plugs(edge, index).iter().enumerate() {
        connect(lab, edge, name, plug)?;
        // A machine keeps its hardware addresses through a reboot.
        script += &format!(
            "link set {} address 02:00:00:{:02x}:{position:02x}:{:02x}\n",
            plug.interface,
            edge.number,
            index + 1
        );
        script += &addresses(&plug.interface, plug.subnet, host::member(index));
    }
    if edge.has_chip(index) {
        tofino::cable_cpu(&lab.namespace(name)?)?;
    }
    if index < edge.gateways {
        script += &default_routes(|family| edge.provider_address(0, family));
    }
    lab.namespace(name)?.ip(&script)
}

fn connect(lab: &Lab, edge: &Edge, node: &str, plug: &Plug) -> Result<()> {
    let (Plug { interface, port, .. }, end) = (plug, plug.end());
    let (inside, switch, topology) = (lab.namespace(node)?, lab.namespace(&edge.switch())?, lab.topology());
    let on_segment = |(index, _): &(usize, _)| wan_name(edge.segment_of(*index)) == *interface;
    let providers = edge.providers.iter().enumerate().filter(on_segment);
    let uplinks = providers.flat_map(|(_, provider)| topology.between(provider, &edge.name));
    let mtu = uplinks.map(|(link, _)| topology.links[link].mtu).min().unwrap_or(1500);
    switch.ip(&format!(
        "link add name {port} up mtu {mtu} master {interface} type veth peer name {end} mtu {mtu} netns {}",
        inside.name()
    ))?;
    if plug.through_chip { tofino::cable(&inside, &switch, interface, port, mtu) } else { Ok(()) }
}

fn link(lab: &Lab, index: usize) -> Result<()> {
    let topology = lab.topology();
    let link = &topology.links[index];
    let (near, far) = (lab.namespace(&link.ends[0])?, lab.namespace(&topology.holder(&link.ends[1]))?);
    let (near_name, far_name, mtu) = (link.interface(0), link.interface(1), link.mtu);
    near.ip(&format!(
        "link add name {near_name} mtu {mtu} type veth peer name {far_name} mtu {mtu} netns {}",
        far.name()
    ))?;
    if let Ok(edge) = topology.edge(&link.ends[1]) {
        let provider = edge.providers.iter().take_while(|name| **name != link.ends[0]).count();
        let segment = edge.segment_of(provider);
        let bridge = wan_name(segment);
        far.ip(&format!("link set {far_name} up master {bridge}"))?;
        near.ip(&addresses(&near_name, edge.wan(segment), host::provider(provider)))
    } else {
        near.ip(&addresses(&near_name, transit_link(index), 1))?;
        far.ip(&addresses(&far_name, transit_link(index), 2))
    }
}

pub(crate) fn addresses(interface: &str, subnet: Subnet, host: u8) -> String {
    let [v4, v6] = Family::BOTH.map(|family| subnet.interface(family, host));
    format!(
        "link set {interface} up\naddress add {v4} dev {interface}\naddress add {v6} dev {interface} nodad\n"
    )
}

pub(crate) fn default_routes(via: impl Fn(Family) -> std::net::IpAddr) -> String {
    format!("route add 0.0.0.0/0 via {}\nroute add ::/0 via {}\n", via(Family::V4), via(Family::V6))
}
