//! This machine's network interfaces, as `init` and `doctor` need them.

use futures::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_route::address::{AddressAttribute, AddressScope};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags};
use rtnetlink::packet_route::route::{RouteAttribute, RouteHeader};

use super::failure::{Failure, Outcome};

#[derive(Default)]
pub(super) struct Interface {
    pub(super) name: String,
    pub(super) up: bool,
    pub(super) loopback: bool,
    pub(super) mtu: u32,
    /// Those of global scope, with their subnets' lengths.
    pub(super) addresses: Vec<IpNet>,
    pub(super) has_default_route: bool,
}

/// Asks the kernel by netlink, since /sys may describe another network namespace.
pub(super) async fn survey() -> Outcome<Vec<Interface>> {
    let failed =
        |error: &dyn std::fmt::Display| Failure::new(format!("can't list the network interfaces: {error}"));
    let (connection, netlink, _) = rtnetlink::new_connection().map_err(|error| failed(&error))?;
    tokio::spawn(connection);
    list(&netlink).await.map_err(|error| failed(&error))
}

async fn list(netlink: &rtnetlink::Handle) -> Result<Vec<Interface>, rtnetlink::Error> {
    let links: Vec<_> = netlink.link().get().execute().try_collect().await?;
    let addresses: Vec<_> = netlink.address().get().execute().try_collect().await?;
    let mut routes = netlink.route().get(RouteMessageBuilder::<std::net::IpAddr>::new().build()).execute();
    let mut defaults = Vec::new();
    while let Some(route) = routes.try_next().await? {
        if route.header.destination_prefix_length == 0 && route.header.table == RouteHeader::RT_TABLE_MAIN {
            defaults.extend(route.attributes);
        }
    }
    let interfaces = links.into_iter().map(|link| {
        let (index, flags) = (link.header.index, link.header.flags);
        let mut interface = Interface {
            up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            loopback: flags.contains(LinkFlags::Loopback),
            has_default_route: defaults.contains(&RouteAttribute::Oif(index)),
            ..Interface::default()
        };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                _ => {}
            }
        }
        for held in addresses
            .iter()
            .filter(|held| held.header.index == index && held.header.scope == AddressScope::Universe)
        {
            // On a point-to-point link `Address` is the far end, and `Local` follows it.
            let address = held.attributes.iter().rev().find_map(|attribute| match attribute {
                AddressAttribute::Local(address) | AddressAttribute::Address(address) => Some(*address),
                _ => None,
            });
            interface
                .addresses
                .extend(address.and_then(|address| IpNet::new(address, held.header.prefix_len).ok()));
        }
        interface
    });
    Ok(interfaces.collect())
}
