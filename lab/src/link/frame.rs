//! Which frames a lossy or cut link still carries.

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};

const BGP_PORT: u16 = 179;
const NEIGHBOUR_DISCOVERY: std::ops::RangeInclusive<u8> = 133..=137;

/// ARP, NDP and BGP get through, so that routing never learns of the fault.
pub(super) fn is_spared(frame: &[u8]) -> bool {
    let Ok(packet) = LaxSlicedPacket::from_ethernet(frame) else { return false };
    match (packet.net, packet.transport) {
        (Some(LaxNetSlice::Arp(_)), _) => true,
        (_, Some(TransportSlice::Tcp(tcp))) => {
            [tcp.source_port(), tcp.destination_port()].contains(&BGP_PORT)
        }
        (_, Some(TransportSlice::Icmpv6(icmp))) => NEIGHBOUR_DISCOVERY.contains(&icmp.type_u8()),
        _ => false,
    }
}
