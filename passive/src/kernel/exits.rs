//! From the selector's marks to next hops: a rule and a table of one route for each exit.
//!
//! A table whose route has gone with its link is empty, so the host's own routes then carry the packet.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteType,
};
use tango_dataplane::Error;
use tango_dataplane::kit::{self, Action, Changes, Doing, Netlink, RoutingRule};

use super::abi::MARK_SHIFT;

/// After the tunnel's rules, so a peer's traffic is never steered out of the tunnel.
const PRIORITY: u32 = 90;
const FIRST_TABLE: u32 = 7410;
const METRIC: u32 = 100;
/// In each family.
const MOST_EXITS: u8 = 32;
const FAMILIES: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];
/// Where the host's own routes come from. The kernel picks them out, so a full table from BGP is never read.
const OWN_PROTOCOLS: [RouteProtocol; 7] = {
    use RouteProtocol::*;
    [Kernel, Boot, Static, Ra, Dhcp, Ospf, Isis]
};

/// Dropping it removes the rules and routes.
pub struct Exits {
    netlink: Netlink,
    changes: Changes,
    /// Where a link-local next hop is taken to be.
    wan: String,
    numbers: BTreeMap<IpAddr, u8>,
    /// Why the host has no route through a next hop.
    refusals: BTreeMap<IpAddr, String>,
}

impl Exits {
    /// Removes whatever a killed daemon left, in the calling thread's network namespace.
    pub fn open(wan: &str) -> Result<Self, Error> {
        let netlink = Netlink::open().doing("open a netlink socket")?;
        let changes = Changes::open().doing("watch the host's network settings")?;
        let (numbers, refusals) = Default::default();
        let mut exits = Self { netlink, changes, wan: wan.into(), numbers, refusals };
        exits.clear()?;
        Ok(exits)
    }

    /// `None` for a next hop that the host can't route through.
    pub fn number(&self, next_hop: IpAddr) -> Option<u8> {
        self.numbers.get(&next_hop).copied().filter(|_| !self.refusals.contains_key(&next_hop))
    }

    pub fn refusals(&self) -> &BTreeMap<IpAddr, String> {
        &self.refusals
    }

    /// Gives each of these an exit, and puts back what a change to the host's links or rules has removed.
    pub fn set(&mut self, next_hops: &BTreeSet<IpAddr>) -> Result<(), Error> {
        let disturbed = self.changes.take(&[]).is_some();
        if !disturbed && self.refusals.is_empty() && self.numbers.keys().eq(next_hops) {
            return Ok(());
        }
        // Slots may still hold the number of an exit that is going, so a new one doesn't get that number.
        let routed = next_hops.iter().filter_map(|&next_hop| Some((next_hop, self.route(next_hop).err()?.0)));
        self.refusals = routed.collect();
        for (gone, number) in self.numbers.extract_if(.., |next_hop, _| !next_hops.contains(next_hop)) {
            kit::remove_route(&mut self.netlink, table(number), everything(gone), METRIC)?;
        }
        let rule = |number: u8| RoutingRule {
            priority: PRIORITY,
            interface: None,
            mark: Some((u32::from(number) << MARK_SHIFT, 0xff << MARK_SHIFT)),
            action: Action::LookUp(table(number)),
        };
        let rules: Vec<_> =
            BTreeSet::from_iter(self.numbers.values().copied()).into_iter().map(rule).collect();
        kit::reconcile_rules(&mut self.netlink, PRIORITY..=PRIORITY, &rules)
    }

    /// The router through which the host's own routes send to the first host of a prefix.
    pub fn host_next_hop(&mut self, prefix: IpNet) -> Option<IpAddr> {
        let mut query = RouteMessage::default();
        query.header.address_family =
            if prefix.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        query.header.destination_prefix_length = prefix.max_prefix_len();
        query.attributes.push(RouteAttribute::Destination(prefix.hosts().next()?.into()));
        let Ok(Some(Message::NewRoute(route))) = self.netlink.ask(Message::GetRoute(query)) else {
            return None;
        };
        route.attributes.into_iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(RouteAddress::Inet(address)) => Some(address.into()),
            RouteAttribute::Gateway(RouteAddress::Inet6(address)) => Some(address.into()),
            _ => None,
        })
    }

    /// The networks that the host is connected to or has routes of its own for.
    pub fn host_networks(&mut self) -> Result<BTreeSet<IpNet>, Error> {
        let mut networks = BTreeSet::new();
        for protocol in OWN_PROTOCOLS {
            let mut query = RouteMessage::default();
            (query.header.table, query.header.protocol) = (RouteHeader::RT_TABLE_MAIN, protocol);
            for family in [AddressFamily::Inet, AddressFamily::Inet6] {
                query.header.address_family = family;
                let routes =
                    self.netlink.dump(Message::GetRoute(query.clone())).doing("list the host's routes")?;
                networks.extend(routes.iter().filter_map(kit::prefix_of));
            }
        }
        Ok(networks)
    }

    fn route(&mut self, next_hop: IpAddr) -> Result<(), Error> {
        let taken = |number: &u8| {
            self.numbers.iter().any(|(other, held)| held == number && other.is_ipv4() == next_hop.is_ipv4())
        };
        let number = self.numbers.get(&next_hop).copied().or((1..=MOST_EXITS).find(|number| !taken(number)));
        let number = number.ok_or_else(|| {
            Error(format!("cannot route through {next_hop}: {MOST_EXITS} next hops of its family are in use"))
        })?;
        self.numbers.insert(next_hop, number);
        let mut route = kit::route(table(number), everything(next_hop), METRIC, RouteType::Unicast);
        route.attributes.push(RouteAttribute::Gateway(next_hop.into()));
        if matches!(next_hop, IpAddr::V6(address) if address.is_unicast_link_local()) {
            route.attributes.push(RouteAttribute::Oif(kit::ethernet_index(&self.wan)?));
        }
        self.netlink.replace(Message::NewRoute(route)).doing(format_args!("route through {next_hop}"))
    }

    fn clear(&mut self) -> Result<(), Error> {
        kit::reconcile_rules(&mut self.netlink, PRIORITY..=PRIORITY, &[])?;
        for (number, family) in (1..=MOST_EXITS).flat_map(|number| FAMILIES.map(|family| (number, family))) {
            // A host without IPv6 refuses, and a route that no rule leads to does no harm.
            let _ = kit::remove_route(&mut self.netlink, table(number), everything(family), METRIC);
        }
        Ok(())
    }
}

impl Drop for Exits {
    fn drop(&mut self) {
        // Rules that are left match nothing once the selector has gone.
        let _ = self.clear();
    }
}

fn table(number: u8) -> u32 {
    FIRST_TABLE + u32::from(number)
}

fn everything(family: IpAddr) -> IpNet {
    IpNet::new_assert(family, 0).trunc()
}
