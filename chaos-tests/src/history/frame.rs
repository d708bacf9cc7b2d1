//! From Ethernet frames, which may be cut short, to events.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, LaxIpSlice};
use ipnet::IpNet;
use tango_wire::circuit::Pass;
use tango_wire::{Header, Kind};

use super::{EdgeId, Gateway, Inner, Packet, Site, What};

const TANGO_PORT: u16 = 7400;
const CLUSTER_PORTS: [u16; 2] = [tango_lab::plan::CLUSTER_PORT, 179];

fn ip(frame: &[u8]) -> Option<LaxIpSlice<'_>> {
    let is_ip = matches!(frame.get(12..14)?, [0x08, 0x00] | [0x86, 0xdd]);
    is_ip.then(|| LaxIpSlice::from_slice(&frame[14..]).ok()).flatten().map(|(packet, _)| packet)
}

fn ports(packet: &LaxIpSlice<'_>) -> Option<[u16; 2]> {
    let &[a, b, c, d] = packet.payload().payload.first_chunk()?;
    let has_ports = [IpNumber::UDP, IpNumber::TCP].contains(&packet.payload().ip_number);
    has_ports.then(|| [u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])])
}

/// Whether it is Raft, a hello or BGP, of which the history has no need.
pub(super) fn is_chatter(frame: &[u8]) -> bool {
    let ports = ip(frame).as_ref().and_then(ports);
    ports.is_some_and(|ports| ports.iter().any(|port| CLUSTER_PORTS.contains(port)))
}

/// The destination and the UDP payload of a packet between edges.
pub fn tunnelled(frame: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let packet = ip(frame)?;
    let ours = packet.payload().ip_number == IpNumber::UDP && ports(&packet)?[1] == TANGO_PORT;
    let payload = packet.payload().payload.get(8..).filter(|_| ours)?;
    Some((SocketAddr::new(packet.destination_addr(), TANGO_PORT), payload))
}

/// How many of a frame's bytes are passes for waypoints.
pub(super) fn pass_bytes(frame: &[u8]) -> usize {
    tunnelled(frame).map_or(0, |(_, bytes)| bytes.len() - Pass::peel(bytes).1.len())
}

/// The lab numbers a member's interfaces 02:00:00:EDGE:INTERFACE:MEMBER, with the LAN first.
pub(super) fn interpret(edge: EdgeId, site: &Site, frame: &[u8]) -> Option<What> {
    let sender = match *frame.get(6..12)? {
        [2, 0, 0, _, interface, number] => Some((Gateway { edge, number }, interface == 0)),
        _ => None,
    };
    let within =
        |prefixes: &[IpNet], address: IpAddr| prefixes.iter().any(|prefix| prefix.contains(&address));
    if let Some((gateway, true)) = sender {
        let packet = ip(frame)?;
        let plain =
            [&site.prefixes, &site.bystanders].iter().any(|known| within(known, packet.source_addr()));
        return (!plain && !is_routers_own(&packet)).then(|| What::Delivered(gateway, inner(&packet)));
    }
    let (to, bytes) = tunnelled(frame)?;
    let (passes, bytes) = Pass::peel(bytes);
    if passes.is_empty() && within(&site.bystanders, to.ip()) {
        return None;
    }
    // A machine that has booted and not yet started Tango routes the peer's packets on, as any router would.
    if sender.is_some() && !within(&site.outer, ip(frame)?.source_addr()) {
        return None;
    }
    let (header, payload) = Header::parse(bytes).ok()?;
    let carried = (header.kind == Kind::Data).then(|| LaxIpSlice::from_slice(payload).ok()).flatten();
    let packet = Packet { header, digest: digest(bytes), inner: carried.map(|(packet, _)| inner(&packet)) };
    Some(sender.map_or(What::Arrived(edge, packet), |(gateway, _)| What::Sent(gateway, packet)))
}

/// Neighbour discovery, multicast membership, and errors about the host's own packets.
fn is_routers_own(packet: &LaxIpSlice<'_>) -> bool {
    let on_link =
        matches!(packet.source_addr(), IpAddr::V6(a) if a.is_unicast_link_local() || a.is_unspecified());
    let kind = packet.payload().payload.first();
    on_link
        || matches!(
            (packet.payload().ip_number, kind),
            (IpNumber::ICMP, Some(3)) | (IpNumber::IPV6_ICMP, Some(1 | 2 | 135 | 136))
        )
}

/// Offloads fill in checksums and merge TCP segments on the way, so what they change is left out.
fn inner(packet: &LaxIpSlice<'_>) -> Inner {
    let (protocol, bytes) = (packet.payload().ip_number, packet.payload().payload);
    let part = |from: usize, to: usize| bytes.get(from..to.min(bytes.len())).unwrap_or_default();
    let parts = if protocol == IpNumber::TCP { [part(0, 12), &[]] } else { [part(0, 6), part(8, 24)] };
    Inner {
        source: packet.source_addr(),
        destination: packet.destination_addr(),
        digest: digest((protocol.0, parts)),
        mergeable: protocol == IpNumber::TCP,
    }
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;
    use tango_wire::Cursor;

    use super::*;

    #[test]
    fn a_delivery_matches_what_was_sent_and_the_sender_is_known() {
        let site = Site {
            name: "y".into(),
            prefixes: vec!["198.18.2.0/24".parse().unwrap()],
            outer: vec!["192.0.2.1/32".parse().unwrap()],
            bystanders: vec![],
        };
        let frame = |from: [u8; 6], source, ttl, port, payload: &[u8]| {
            let mut frame = Vec::new();
            let builder = PacketBuilder::ethernet2(from, [6; 6]).ipv4(source, [198, 18, 2, 10], ttl);
            builder.udp(9, port).write(&mut frame, payload).unwrap();
            frame
        };
        let (lan, wan, provider) = ([2, 0, 0, 2, 0, 3], [2, 0, 0, 2, 1, 3], [6; 6]);
        let user = |ttl, payload| frame(lan, [198, 18, 1, 10], ttl, 9, payload);
        let header = Header::new(Kind::Data, 1.into(), Cursor(5)).encode();
        let tunnel = [&header[..], &user(63, b"hello")[14..]].concat();
        let read = |frame: Vec<u8>| interpret(1, &site, &frame);

        let Some(What::Sent(gateway, sent)) = read(frame(wan, [192, 0, 2, 1], 64, 7400, &tunnel)) else {
            panic!()
        };
        assert_eq!((gateway, sent.header.cursor), (Gateway { edge: 1, number: 3 }, Cursor(5)));
        assert!(matches!(read(frame(provider, [192, 0, 2, 1], 60, 7400, &tunnel)),
            Some(What::Arrived(1, arrived)) if arrived.digest == sent.digest));
        assert!(matches!(read(user(62, b"hello")), Some(What::Delivered(_, got)) if Some(got) == sent.inner));
        assert!(matches!(read(user(62, b"jello")), Some(What::Delivered(_, got)) if Some(got) != sent.inner));
        assert!(read(frame(wan, [192, 0, 2, 2], 60, 7400, &tunnel)).is_none());
        assert!(read(frame(lan, [198, 18, 2, 2], 64, 9, b"local")).is_none());

        let beside = |third: &str| Site { bystanders: vec![third.parse().unwrap()], ..site.clone() };
        assert!(interpret(1, &beside("198.18.1.0/24"), &user(62, b"hello")).is_none());
        let to_waypoint = |bytes: &[u8]| {
            interpret(1, &beside("198.18.2.10/32"), &frame(wan, [192, 0, 2, 1], 64, 7400, bytes))
        };
        assert!(to_waypoint(&tunnel).is_none());
        assert!(matches!(to_waypoint(&[&[0x18; 20], &tunnel[..]].concat()),
            Some(What::Sent(_, relayed)) if relayed.digest == sent.digest));
    }
}
