//! The Ethernet addresses to which the chip hands packets, as the host would choose them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::divisions::{self, Divisions};
use super::lookup::{self, Hop};
use super::{Mac, cache, links};
use crate::kit::{Doing, Netlink};
use crate::{Error, Route};

/// Its calls block. Each also has the kernel resolve or check what it concerns, so repeat them every second or so.
pub(in crate::tofino) struct Neighbours {
    netlink: Netlink,
    divisions: Divisions,
    first_wan: String,
}

impl Neighbours {
    /// Stays in the calling thread's network namespace. A link-local next hop is taken to be on `first_wan`.
    pub(in crate::tofino) fn open(first_wan: &str) -> Result<Self, Error> {
        let netlink = Netlink::open().doing("open a netlink socket")?;
        Ok(Self { netlink, divisions: Divisions::open()?, first_wan: first_wan.into() })
    }

    /// The interface and neighbour of a route, or `None` while it is unresolved or unroutable. The host half must
    /// be open.
    pub(in crate::tofino) fn next_hop(&mut self, route: &Route) -> Result<Option<(String, Mac)>, Error> {
        let netlink = &mut self.netlink;
        let hop = match route.next_hop {
            Some(IpAddr::V6(via)) if via.is_unicast_link_local() => {
                Some(Hop { ifindex: links::index_of(netlink, &self.first_wan)?, gateway: None })
            }
            Some(via) => lookup::towards(netlink, via)?,
            None => lookup::along(netlink, route)?,
        };
        let Some(Hop { ifindex, gateway }) = hop else { return Ok(None) };
        let neighbour = gateway.or(route.next_hop).unwrap_or(route.destination.ip());
        let mac = cache::get(netlink, ifindex, neighbour)?.use_now(netlink, ifindex, neighbour)?;
        Ok(links::name_of(netlink, ifindex)?.zip(mac))
    }

    /// A longest-prefix table for `prefixes`. It has an address where the host would forward out of `interface`
    /// to a resolved neighbour, and `None` where the host must see the packet. Only the destination counts, so
    /// routing rules that pick out some of a route's packets are not followed.
    pub(in crate::tofino) fn lan(
        &mut self,
        interface: &str,
        prefixes: &[IpNet],
    ) -> Result<BTreeMap<IpNet, Option<Mac>>, Error> {
        let netlink = &mut self.netlink;
        let lan = links::index_of(netlink, interface)?;
        let parts = self.divisions.of(netlink, prefixes)?;
        let known = cache::list(netlink, lan)?;
        let (mut table, mut on_link) = (BTreeMap::new(), BTreeSet::new());
        for &part in parts {
            let Some(address) = divisions::sample(parts, part) else { continue };
            let mac = match lookup::towards(netlink, address)?.filter(|hop| hop.ifindex == lan) {
                Some(Hop { gateway: Some(router), .. }) => {
                    known.get(&router).copied().unwrap_or_default().use_now(netlink, lan, router)?
                }
                Some(_) => {
                    on_link.insert(part);
                    None
                }
                None => None,
            };
            table.insert(part, mac);
        }
        // The host resolves the others when it is handed a packet for them.
        for (address, entry) in known.into_iter().filter(|(_, entry)| entry.mac.is_some()) {
            if divisions::longest_match(parts, address).is_some_and(|part| on_link.contains(&part)) {
                table.insert(address.into(), entry.use_now(netlink, lan, address)?);
            }
        }
        Ok(table)
    }
}
