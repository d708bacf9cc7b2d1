//! What the host knows that the settings don't: its interfaces, and its neighbours' MAC addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};
use tango_dataplane::kit::{Doing, Netlink};

use crate::{Error, Mac};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Surroundings {
    /// The Ethernet interfaces, by name.
    pub links: BTreeMap<String, Link>,
    /// By interface and address. One that the kernel forgets is kept.
    pub macs: BTreeMap<(u32, IpAddr), Mac>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Link {
    pub index: u32,
    pub up: bool,
    pub addresses: Vec<IpNet>,
}

impl Surroundings {
    pub(super) fn read_links(&mut self) -> Result<(), Error> {
        let mut links = BTreeMap::<_, Link>::new();
        for entry in getifaddrs().doing("list the network interfaces")? {
            let link = links.entry(entry.interface_name).or_default();
            let hardware = entry.address.as_ref().and_then(SockaddrStorage::as_link_addr);
            if let Some(hardware) = hardware.filter(|hardware| hardware.hatype() == libc::ARPHRD_ETHER) {
                (link.index, link.up) =
                    (hardware.ifindex() as u32, entry.flags.contains(InterfaceFlags::IFF_UP));
            }
            let subnet = entry.address.and_then(ip).zip(entry.netmask.and_then(ip));
            link.addresses.extend(subnet.and_then(|(address, mask)| IpNet::with_netmask(address, mask).ok()));
        }
        links.retain(|_, link| link.index != 0);
        self.links = links;
        Ok(())
    }

    pub(super) fn read_macs(
        &mut self,
        netlink: &mut Netlink,
        matters: impl Fn(IpAddr) -> bool,
    ) -> Result<(), Error> {
        let entries =
            netlink.dump(Message::GetNeighbour(NeighbourMessage::default())).doing("list the neighbours")?;
        self.macs.extend(entries.iter().filter_map(binding));
        self.macs.retain(|&(_, address), _| matters(address));
        Ok(())
    }
}

fn ip(address: SockaddrStorage) -> Option<IpAddr> {
    let v4 = address.as_sockaddr_in().map(|address| address.ip().into());
    v4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))
}

fn binding(message: &Message) -> Option<((u32, IpAddr), Mac)> {
    let Message::NewNeighbour(entry) = message else { return None };
    let (mut address, mut mac) = (None, None);
    for attribute in &entry.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => address = Some((*v4).into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => address = Some((*v6).into()),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::try_from(&bytes[..]).ok(),
            _ => {}
        }
    }
    // The programs take a zero address for any.
    Some(((entry.header.ifindex, address?), mac.filter(|mac| *mac != [0; 6])?))
}
