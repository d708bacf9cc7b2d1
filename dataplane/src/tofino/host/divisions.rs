//! How the host's routes divide the edge's prefixes into parts whose addresses all go one way.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::route::RouteMessage;
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use crate::Error;
use crate::ebpf::split;
use crate::kit::{Doing, Netlink, prefix_of};

/// A router's tables may hold the whole Internet, so they are listed again only after a change that matters.
pub(super) struct Divisions {
    news: Socket,
    /// The prefixes that `parts` is right for.
    known: Option<Vec<IpNet>>,
    parts: BTreeSet<IpNet>,
}

impl Divisions {
    pub(super) fn open() -> Result<Self, Error> {
        let subscribe = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind_auto()?;
            socket.set_non_blocking(true)?;
            socket.add_membership(libc::RTNLGRP_IPV4_ROUTE)?;
            socket.add_membership(libc::RTNLGRP_IPV6_ROUTE).map(|()| socket)
        };
        Ok(Self { news: subscribe().doing("watch the host's routes")?, known: None, parts: BTreeSet::new() })
    }

    /// `prefixes`, and that of each route within them. A route that went unannounced may linger, which is harmless.
    pub(super) fn of(
        &mut self,
        netlink: &mut Netlink,
        prefixes: &[IpNet],
    ) -> Result<&BTreeSet<IpNet>, Error> {
        let within = |message: &Message| {
            prefix_of(message).filter(|part| prefixes.iter().any(|prefix| prefix.contains(part)))
        };
        if self.has_news(|message| within(message).is_some()) || self.known.as_deref() != Some(prefixes) {
            self.known = None;
            self.parts = prefixes.iter().map(IpNet::trunc).collect();
            for family in [AddressFamily::Inet, AddressFamily::Inet6] {
                let mut query = RouteMessage::default();
                query.header.address_family = family;
                let routes = netlink.dump(Message::GetRoute(query)).doing("list the host's routes")?;
                self.parts.extend(routes.iter().filter_map(within));
            }
            self.known = Some(prefixes.into());
        }
        Ok(&self.parts)
    }

    fn has_news(&self, matters: impl Fn(&Message) -> bool) -> bool {
        let mut news = false;
        loop {
            news |= match self.news.recv_from_full() {
                Ok((datagram, _)) => split(&datagram).any(|message| match message.payload {
                    NetlinkPayload::InnerMessage(Message::NewRoute(route) | Message::DelRoute(route)) => {
                        matters(&Message::NewRoute(route))
                    }
                    _ => false,
                }),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => true,
                Err(_) => return news,
            };
        }
    }
}

/// The lowest address whose longest match among `parts` is `part`, if smaller parts leave it any.
pub(super) fn sample(parts: &BTreeSet<IpNet>, part: IpNet) -> Option<IpAddr> {
    let mut address = part.network();
    // They are in the order of their first addresses, and each comes before those within it.
    for smaller in parts.range(part..).skip(1).take_while(|other| part.contains(*other)) {
        if smaller.contains(&address) {
            address = match smaller.broadcast() {
                IpAddr::V4(last) => Ipv4Addr::from_bits(last.to_bits().checked_add(1)?).into(),
                IpAddr::V6(last) => Ipv6Addr::from_bits(last.to_bits().checked_add(1)?).into(),
            };
        }
    }
    part.contains(&address).then_some(address)
}

pub(super) fn longest_match(parts: &BTreeSet<IpNet>, address: IpAddr) -> Option<IpNet> {
    std::iter::successors(Some(IpNet::from(address)), IpNet::supernet).find(|part| parts.contains(part))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_sample_is_the_first_address_that_a_search_finds(
            cuts in prop::collection::vec((224..=255u8, 27..=32u8), 1..12),
        ) {
            let net = |(last, length)| IpNet::new([255, 255, 255, last].into(), length).unwrap().trunc();
            let parts: BTreeSet<_> = cuts.into_iter().map(net).collect();
            for &part in &parts {
                let mut addresses = (224..=255).map(|last| IpAddr::from([255, 255, 255, last]));
                let found = addresses.find(|&address| longest_match(&parts, address) == Some(part));
                prop_assert_eq!(sample(&parts, part), found);
            }
        }
    }
}
