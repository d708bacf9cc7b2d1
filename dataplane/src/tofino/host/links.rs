//! The host's interfaces. They are asked for over netlink, whose socket stays in the namespace that opened it.

use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{LinkAttribute, LinkLayerType, LinkMessage};

use super::Mac;
use crate::Error;
use crate::kit::{Doing, Netlink};

/// The Ethernet address of an interface in the calling thread's network namespace.
pub(in crate::tofino) fn mac_of(interface: &str) -> Result<Mac, Error> {
    let link = named(&mut Netlink::open().doing("open a netlink socket")?, interface)?;
    let address = link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::Address(bytes) => Mac::try_from(&bytes[..]).ok(),
        _ => None,
    });
    address
        .filter(|_| link.header.link_layer_type == LinkLayerType::Ether)
        .ok_or_else(|| Error(format!("{interface} is not an Ethernet interface")))
}

pub(super) fn index_of(netlink: &mut Netlink, interface: &str) -> Result<u32, Error> {
    Ok(named(netlink, interface)?.header.index)
}

/// `None` if the interface has gone.
pub(super) fn name_of(netlink: &mut Netlink, index: u32) -> Result<Option<String>, Error> {
    let link = find(netlink, LinkUnspec::new_with_index(index).build())?;
    Ok(link.into_iter().flat_map(|link| link.attributes).find_map(|attribute| match attribute {
        LinkAttribute::IfName(name) => Some(name),
        _ => None,
    }))
}

fn named(netlink: &mut Netlink, interface: &str) -> Result<LinkMessage, Error> {
    find(netlink, LinkUnspec::new_with_name(interface).build())?
        .ok_or_else(|| Error(format!("there is no interface {interface:?}. `ip link` lists them")))
}

fn find(netlink: &mut Netlink, query: LinkMessage) -> Result<Option<LinkMessage>, Error> {
    match netlink.ask(Message::GetLink(query)) {
        Ok(Some(Message::NewLink(link))) => Ok(Some(link)),
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        other => other.map(|_| None).doing("look up a network interface"),
    }
}
