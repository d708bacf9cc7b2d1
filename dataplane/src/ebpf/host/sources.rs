//! The source addresses of the gateway's own packets to peers, who accept only the edge's prefixes.

use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};

use super::netlink::Netlink;
use crate::Error;
use crate::ebpf::failure::Doing;

/// One of the host's addresses in `prefixes` for each family that has any, floating only if need be.
pub(super) fn choose(
    netlink: &mut Netlink,
    prefixes: &[IpNet],
    floating: &[IpAddr],
) -> Result<Vec<IpAddr>, Error> {
    let messages =
        netlink.dump(Message::GetAddress(AddressMessage::default())).doing("list the host's addresses")?;
    let inside =
        messages.iter().filter_map(usable).filter(|address| prefixes.iter().any(|net| net.contains(address)));
    let best = |ipv4: bool| {
        let candidates = inside.clone().filter(|address| address.is_ipv4() == ipv4);
        candidates.min_by_key(|address| (floating.contains(address), *address))
    };
    Ok([true, false].into_iter().filter_map(best).collect())
}

fn usable(message: &Message) -> Option<IpAddr> {
    let Message::NewAddress(address) = message else { return None };
    if address.header.flags.contains(AddressHeaderFlags::Tentative) {
        return None;
    }
    // On a point-to-point link `Address` is the other end's, and `Local` is there too.
    let mut found = None;
    for attribute in &address.attributes {
        match attribute {
            AddressAttribute::Local(local) => return Some(*local),
            AddressAttribute::Address(address) => found = Some(*address),
            _ => {}
        }
    }
    found
}
