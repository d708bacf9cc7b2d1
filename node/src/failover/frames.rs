//! The ARP and neighbour discovery messages that say who holds an address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::icmpv6::{
    NeighborAdvertisementHeader, TYPE_NEIGHBOR_ADVERTISEMENT, TYPE_NEIGHBOR_SOLICITATION,
};
use etherparse::{ArpEthIpv4Packet, ArpOperation, ArpPacket, EtherType, Icmpv6Type, PacketBuilder};

pub(super) type Mac = [u8; 6];

/// IEEE 802's first EtherType for local use.
pub(super) const CLAIM: EtherType = EtherType(0x88b5);
const BROADCAST: Mac = [0xff; 6];
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ALL_NODES_MAC: Mac = [0x33, 0x33, 0, 0, 0, 1];
const SOURCE_LINK_ADDRESS: u8 = 1;
const TARGET_LINK_ADDRESS: u8 = 2;

/// An Ethernet frame, but for its source.
pub(super) struct Frame {
    pub(super) destination: Mac,
    pub(super) ether_type: EtherType,
    pub(super) payload: Vec<u8>,
}

impl Frame {
    pub(super) fn claim(signed: Vec<u8>) -> Self {
        Self { destination: BROADCAST, ether_type: CLAIM, payload: signed }
    }

    /// An ARP announcement (RFC 5227), or an unsolicited neighbour advertisement (RFC 4861).
    pub(super) fn announcement(address: IpAddr, mac: Mac) -> Self {
        match address {
            IpAddr::V4(address) => {
                let arp = ArpEthIpv4Packet {
                    operation: ArpOperation::REQUEST,
                    sender_mac: mac,
                    sender_ipv4: address.octets(),
                    target_mac: [0; 6],
                    target_ipv4: address.octets(),
                };
                Self { destination: BROADCAST, ether_type: EtherType::ARP, payload: arp.to_bytes().to_vec() }
            }
            IpAddr::V6(address) => {
                // Without the router flag, hosts would drop their default route.
                let flags = NeighborAdvertisementHeader { router: true, solicited: false, r#override: true };
                let body = [&address.octets()[..], &[TARGET_LINK_ADDRESS, 1], &mac].concat();
                let mut payload = Vec::new();
                PacketBuilder::ipv6(address.octets(), ALL_NODES.octets(), u8::MAX)
                    .icmpv6(Icmpv6Type::NeighborAdvertisement(flags))
                    .write(&mut payload, &body)
                    .expect("a fixed, small packet fits its length fields");
                Self { destination: ALL_NODES_MAC, ether_type: EtherType::IPV6, payload }
            }
        }
    }
}

/// What a neighbour would learn from a message.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub(super) address: IpAddr,
    pub(super) mac: Mac,
}

impl Binding {
    pub(crate) fn from_arp(packet: &[u8]) -> Option<Self> {
        let arp = ArpPacket::from_slice(packet).ok()?.try_eth_ipv4().ok()?;
        Some(Self { address: Ipv4Addr::from(arp.sender_ipv4).into(), mac: arp.sender_mac })
    }

    /// `message` starts at the ICMPv6 header.
    pub(crate) fn from_neighbour_discovery(source: Ipv6Addr, message: &[u8]) -> Option<Self> {
        let (header, rest) = message.split_first_chunk::<8>()?;
        let (target, mut options) = rest.split_first_chunk::<16>()?;
        let (address, wanted) = match header[0] {
            TYPE_NEIGHBOR_SOLICITATION => (source, SOURCE_LINK_ADDRESS),
            TYPE_NEIGHBOR_ADVERTISEMENT => (Ipv6Addr::from(*target), TARGET_LINK_ADDRESS),
            _ => return None,
        };
        loop {
            let &[kind, eighths, ref mac @ ..] = options.first_chunk::<8>()?;
            if kind == wanted {
                return Some(Self { address: address.into(), mac: *mac });
            }
            options = options.get(usize::from(eighths.max(1)) * 8..)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAC: Mac = [2, 0, 0, 0, 0, 9];

    #[test]
    fn an_announcement_binds_its_address_and_no_part_of_one_does() {
        for address in ["192.0.2.1", "2001:db8::1"] {
            let address: IpAddr = address.parse().unwrap();
            let payload = Frame::announcement(address, MAC).payload;
            let read = |bytes: &[u8]| match address {
                IpAddr::V4(_) => Binding::from_arp(bytes),
                IpAddr::V6(_) => Binding::from_neighbour_discovery(Ipv6Addr::UNSPECIFIED, bytes.get(40..)?),
            };
            assert_eq!(read(&payload), Some(Binding { address, mac: MAC }));
            assert!((0..payload.len()).all(|length| read(&payload[..length]).is_none()));
        }
    }

    #[test]
    fn a_solicitation_binds_its_source_whatever_options_come_first() {
        let source: Ipv6Addr = "2001:db8::1".parse().unwrap();
        let message =
            [&[TYPE_NEIGHBOR_SOLICITATION][..], &[0; 23], &[14, 0], &[7; 6], &[SOURCE_LINK_ADDRESS, 1], &MAC];
        let binding = Binding::from_neighbour_discovery(source, &message.concat());
        assert_eq!(binding, Some(Binding { address: source.into(), mac: MAC }));
    }
}
