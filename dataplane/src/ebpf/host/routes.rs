//! Tango's routing table.
//!
//! A peer's prefix has a route into the tunnel while a path is usable, and always a backstop behind it. The
//! backstop needs no interface, so it keeps private traffic in whatever happens to the daemon or the veth pair.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteScope, RouteType,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::netlink::Netlink;
use super::policy::{PROTOCOL, TABLE};
use crate::Error;
use crate::ebpf::failure::Doing;

const TUNNEL_METRIC: u32 = 100;
const BACKSTOP_METRIC: u32 = 200;
/// Nobody has these addresses. With a gateway the kernel keeps one neighbour entry, not one for each remote host.
const GATEWAY_V4: Ipv4Addr = Ipv4Addr::new(169, 254, 74, 1);
const GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0x74, 1);
const LOCK_MTU: u32 = 1 << 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::ebpf) enum Routing {
    /// Left to the host's own routes, even within a peer's larger prefix.
    Ordinary,
    /// Into the tunnel if there is an `mtu`. Otherwise unreachable, or with `plain` left to the host's routes.
    Peer { mtu: Option<u32>, plain: bool },
}

pub(super) struct Routes {
    ifindex: u32,
    installed: BTreeMap<IpNet, Routing>,
    /// An earlier run's, which guard their prefixes until this run has had time to claim them.
    inherited: BTreeSet<IpNet>,
    /// For the gateway's own packets: at most one address of each family.
    sources: Vec<IpAddr>,
}

impl Routes {
    pub(super) fn adopt(netlink: &mut Netlink, ifindex: u32) -> Result<Self, Error> {
        let mut inherited = BTreeSet::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut query = RouteMessage::default();
            query.header.address_family = family;
            query.attributes.push(RouteAttribute::Table(TABLE));
            let routes = netlink.dump(Message::GetRoute(query)).doing("list Tango's routes")?;
            inherited.extend(routes.iter().filter(is_ours).filter_map(prefix_of));
        }
        Ok(Self { ifindex, installed: BTreeMap::new(), inherited, sources: Vec::new() })
    }

    pub(super) fn set(
        &mut self,
        netlink: &mut Netlink,
        prefix: IpNet,
        routing: Option<Routing>,
    ) -> Result<(), Error> {
        let (mtu, backstop) = match routing {
            None => (None, None),
            Some(Routing::Ordinary) => (None, Some(RouteType::Throw)),
            Some(Routing::Peer { mtu, plain }) => {
                (mtu, Some(if plain { RouteType::Throw } else { RouteType::Unreachable }))
            }
        };
        self.inherited.remove(&prefix);
        match routing {
            Some(routing) => self.installed.insert(prefix, routing),
            None => self.installed.remove(&prefix),
        };
        let backstop = backstop.map(|kind| route(TABLE, prefix, BACKSTOP_METRIC, kind));
        let tunnel = |source| mtu.map(|mtu| self.tunnel_route(prefix, mtu, source));
        let source = self.sources.iter().copied().find(|source| source.is_ipv4() == prefix.addr().is_ipv4());
        write(netlink, prefix, BACKSTOP_METRIC, backstop)?;
        // The source may have left the host a moment ago, and forwarding doesn't need it.
        write(netlink, prefix, TUNNEL_METRIC, tunnel(source))
            .or_else(|_| write(netlink, prefix, TUNNEL_METRIC, tunnel(None)))
    }

    pub(super) fn set_sources(&mut self, netlink: &mut Netlink, sources: Vec<IpAddr>) -> Result<(), Error> {
        if self.sources == sources {
            return Ok(());
        }
        self.sources = sources;
        self.reinstall(netlink)
    }

    /// Leads the tunnel's routes out of another interface.
    pub(super) fn move_to(&mut self, netlink: &mut Netlink, ifindex: u32) -> Result<(), Error> {
        self.ifindex = ifindex;
        self.reinstall(netlink)
    }

    pub(super) fn reinstall(&mut self, netlink: &mut Netlink) -> Result<(), Error> {
        self.installed
            .clone()
            .into_iter()
            .try_for_each(|(prefix, routing)| self.set(netlink, prefix, Some(routing)))
    }

    pub(super) fn drop_inherited(&mut self, netlink: &mut Netlink) -> Result<(), Error> {
        self.inherited.clone().into_iter().try_for_each(|prefix| self.set(netlink, prefix, None))
    }

    pub(super) fn clear(&mut self, netlink: &mut Netlink) -> Result<(), Error> {
        self.inherited.extend(self.installed.keys());
        self.drop_inherited(netlink)
    }

    fn tunnel_route(&self, prefix: IpNet, mtu: u32, source: Option<IpAddr>) -> RouteMessage {
        // Neither family goes below its minimum MTU, and IPv6 forwarding heeds only a locked one.
        let (gateway, metrics) = match prefix {
            IpNet::V4(_) => (IpAddr::from(GATEWAY_V4), vec![RouteMetric::Mtu(mtu.max(68))]),
            IpNet::V6(_) => {
                (GATEWAY_V6.into(), vec![RouteMetric::Lock(LOCK_MTU), RouteMetric::Mtu(mtu.max(1280))])
            }
        };
        let mut route = route(TABLE, prefix, TUNNEL_METRIC, RouteType::Unicast);
        route.header.flags.set(RouteFlags::Onlink, gateway.is_ipv4());
        route.attributes.extend([
            RouteAttribute::Oif(self.ifindex),
            RouteAttribute::Gateway(gateway.into()),
            RouteAttribute::Metrics(metrics),
        ]);
        route.attributes.extend(source.map(|source| RouteAttribute::PrefSource(source.into())));
        route
    }
}

fn write(
    netlink: &mut Netlink,
    prefix: IpNet,
    metric: u32,
    wanted: Option<RouteMessage>,
) -> Result<(), Error> {
    match wanted {
        Some(route) => netlink.replace(Message::NewRoute(route)).doing(format_args!("route {prefix}")),
        None => remove_route(netlink, TABLE, prefix, metric),
    }
}

/// Removes Tango's route of any kind, if there is one.
pub fn remove_route(netlink: &mut Netlink, table: u32, prefix: IpNet, metric: u32) -> Result<(), Error> {
    let mut any = route(table, prefix, metric, RouteType::Unspec);
    any.header.scope = RouteScope::NoWhere;
    netlink.delete(Message::DelRoute(any)).doing(format_args!("remove the route to {prefix}"))
}

/// A route that is marked as Tango's, and has no next hop yet.
pub fn route(table: u32, prefix: IpNet, metric: u32, kind: RouteType) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family =
        if prefix.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    route.header.destination_prefix_length = prefix.prefix_len();
    route.header.protocol = PROTOCOL;
    route.header.kind = kind;
    route.attributes = vec![
        RouteAttribute::Table(table),
        RouteAttribute::Destination(prefix.addr().into()),
        RouteAttribute::Priority(metric),
    ];
    route
}

fn is_ours(message: &&Message) -> bool {
    matches!(message, Message::NewRoute(route)
        if route.header.protocol == PROTOCOL && route.attributes.contains(&RouteAttribute::Table(TABLE)))
}

/// Where a route that the kernel has listed leads.
pub fn prefix_of(message: &Message) -> Option<IpNet> {
    let Message::NewRoute(route) = message else { return None };
    let destination = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(RouteAddress::Inet(address)) => Some(IpAddr::from(*address)),
        RouteAttribute::Destination(RouteAddress::Inet6(address)) => Some(IpAddr::from(*address)),
        _ => None,
    });
    let anywhere = match route.header.address_family {
        AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    IpNet::new(destination.unwrap_or(anywhere), route.header.destination_prefix_length).ok()
}
