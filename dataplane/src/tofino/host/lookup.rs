//! Asks the host's rules and tables, all but Tango's own, where a packet would go.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::links;
use crate::ebpf::{FAR, LOOKUP_MARK};
use crate::kit::{Doing, Netlink};
use crate::{Error, Route};

#[derive(Clone, Copy)]
pub(super) struct Hop {
    pub(super) ifindex: u32,
    /// `None` if the destination is on the link.
    pub(super) gateway: Option<IpAddr>,
}

pub(super) fn family_of(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// The way to an address, whoever sends. `None` if the host wouldn't forward to it.
pub(super) fn towards(netlink: &mut Netlink, destination: IpAddr) -> Result<Option<Hop>, Error> {
    conclude(ask(netlink, query(destination)), destination)
}

/// The way that a path's outer addresses and ports give it.
pub(super) fn along(netlink: &mut Netlink, route: &Route) -> Result<Option<Hop>, Error> {
    let (source, destination) = (route.source.ip(), route.destination.ip());
    let mut anonymous = query(destination);
    anonymous.attributes.extend([
        RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
        RouteAttribute::Sport(route.source.port()),
        RouteAttribute::Dport(route.destination.port()),
    ]);
    let from = |arrival: Option<u32>| {
        let mut query = anonymous.clone();
        query.header.source_prefix_length = IpNet::from(source).prefix_len();
        query.attributes.push(RouteAttribute::Source(source.into()));
        query.attributes.extend(arrival.map(RouteAttribute::Iif));
        query
    };
    // This is the question that the kernel programs ask for a message, which should go the way that data goes.
    let far = links::index_of(netlink, FAR)?;
    let answer = ask(netlink, from(Some(far)));
    if !is_bad_source(&answer) {
        return conclude(answer, destination);
    }
    // But over netlink IPv4 judges the source too. One of the host's own can only be that of a packet it sends.
    if let Ok(hop) = ask(netlink, from(None)) {
        return Ok(hop);
    }
    // Any other passes a reverse path filter on the interface that leads back to it, if there is one.
    let query = match towards(netlink, source)? {
        Some(back) => from(Some(back.ifindex)),
        None => anonymous,
    };
    conclude(ask(netlink, query), destination)
}

fn query(destination: IpAddr) -> RouteMessage {
    let mut query = RouteMessage::default();
    query.header.address_family = family_of(destination);
    query.header.destination_prefix_length = IpNet::from(destination).prefix_len();
    query.attributes =
        vec![RouteAttribute::Destination(destination.into()), RouteAttribute::Mark(LOOKUP_MARK)];
    query
}

fn ask(netlink: &mut Netlink, query: RouteMessage) -> io::Result<Option<Hop>> {
    let Some(Message::NewRoute(route)) = netlink.ask(Message::GetRoute(query))? else { return Ok(None) };
    let (mut ifindex, mut gateway) = (None, None);
    for attribute in route.attributes {
        match attribute {
            RouteAttribute::Oif(index) => ifindex = Some(index),
            RouteAttribute::Gateway(RouteAddress::Inet(v4)) => gateway = Some(v4.into()),
            RouteAttribute::Gateway(RouteAddress::Inet6(v6)) | RouteAttribute::Via(RouteVia::Inet6(v6)) => {
                gateway = Some(v6.into());
            }
            // Only the host can add the labels or headers of such a route.
            RouteAttribute::Encap(_) => return Ok(None),
            _ => {}
        }
    }
    Ok(ifindex.filter(|_| route.header.kind == RouteType::Unicast).map(|ifindex| Hop { ifindex, gateway }))
}

fn is_bad_source(answer: &io::Result<Option<Hop>>) -> bool {
    answer.as_ref().is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EXDEV)))
}

/// The kernel answers with an error for no route, and for one that is `unreachable`, `prohibit` or `blackhole`.
fn conclude(answer: io::Result<Option<Hop>>, destination: IpAddr) -> Result<Option<Hop>, Error> {
    use libc::{EACCES, EHOSTUNREACH, EINVAL, ENETUNREACH, EXDEV};
    match answer.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(ENETUNREACH | EHOSTUNREACH | EACCES | EINVAL | EXDEV)) => Ok(None),
        _ => answer.doing(format_args!("look up the route to {destination}")),
    }
}
