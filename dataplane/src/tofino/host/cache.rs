//! The kernel's cache of neighbours.
//!
//! The kernel checks on a neighbour only while it sends to it, and it doesn't see what the chip sends. So each
//! entry that the chip relies on is marked as used whenever it has gone stale.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::Mac;
use super::lookup::family_of;
use crate::Error;
use crate::kit::{Doing, Netlink};

#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    /// `None` while it is unresolved.
    pub(super) mac: Option<Mac>,
    /// Whether the kernel is checking on it, has just done so, or has been told what to believe.
    tended: bool,
}

impl Entry {
    /// The address as it stands, which the kernel then finds or checks if it has to.
    pub(super) fn use_now(
        self,
        netlink: &mut Netlink,
        ifindex: u32,
        address: IpAddr,
    ) -> Result<Option<Mac>, Error> {
        // Marking a permanent entry as used would end its permanence.
        if !self.tended {
            let mut message = about(ifindex, address);
            message.header.flags = NeighbourFlags::Use;
            netlink.replace(Message::NewNeighbour(message)).doing(format_args!("resolve {address}"))?;
        }
        Ok(self.mac)
    }
}

pub(super) fn get(netlink: &mut Netlink, ifindex: u32, address: IpAddr) -> Result<Entry, Error> {
    match netlink.ask(Message::GetNeighbour(about(ifindex, address))) {
        Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(Entry::default()),
        answer => {
            let answer = answer.doing(format_args!("look up the neighbour {address}"))?;
            Ok(answer.as_ref().and_then(read).map(|(_, entry)| entry).unwrap_or_default())
        }
    }
}

pub(super) fn list(netlink: &mut Netlink, ifindex: u32) -> Result<BTreeMap<IpAddr, Entry>, Error> {
    let mut query = NeighbourMessage::default();
    query.header.family = AddressFamily::Unspec;
    query.attributes.push(NeighbourAttribute::IfIndex(ifindex));
    let messages = netlink.dump(Message::GetNeighbour(query)).doing("list the neighbours")?;
    Ok(messages.iter().filter_map(read).collect())
}

fn about(ifindex: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family_of(address);
    message.header.ifindex = ifindex;
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

fn read(message: &Message) -> Option<(IpAddr, Entry)> {
    use NeighbourState::{Failed, Stale};
    let Message::NewNeighbour(NeighbourMessage { header, attributes, .. }) = message else { return None };
    let (mut address, mut mac) = (None, None);
    for attribute in attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => address = Some((*v4).into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => address = Some((*v6).into()),
            // The kernel gives it only in the states in which it would use it.
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::try_from(&bytes[..]).ok(),
            _ => {}
        }
    }
    let tended = header.flags.contains(NeighbourFlags::ExtLearned)
        || !matches!(header.state, Stale | Failed | NeighbourState::None);
    Some((address?, Entry { mac, tended }))
}
