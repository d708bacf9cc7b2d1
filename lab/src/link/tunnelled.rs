//! A Tango packet in an Ethernet frame, as a network on its way sees it.

use etherparse::Ipv4Header;
use tango_wire::{DEFAULT_PORT, Header, Kind};

const ETHERNET_LEN: usize = 14;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const UDP_LEN: usize = 8;
const UDP: u8 = libc::IPPROTO_UDP as u8;

#[derive(Clone, Copy)]
pub(super) struct Tunnelled<'a> {
    /// The Ethernet, IP and UDP headers.
    outer: &'a [u8],
    pub header: Header,
    pub body: &'a [u8],
}

impl<'a> Tunnelled<'a> {
    pub(super) fn find(frame: &'a [u8]) -> Option<Self> {
        let ip_len = match frame.get(ETHERNET_LEN - 2..)? {
            [0x08, 0x00, ip @ ..] if ip.first() == Some(&0x45) && ip.get(9) == Some(&UDP) => IPV4_LEN,
            [0x86, 0xdd, ip @ ..] if ip.get(6) == Some(&UDP) => IPV6_LEN,
            _ => return None,
        };
        let (outer, payload) = frame.split_at_checked(ETHERNET_LEN + ip_len + UDP_LEN)?;
        let (header, body) = Header::parse(payload).ok()?;
        (outer[ETHERNET_LEN + ip_len + 2..][..2] == DEFAULT_PORT.to_be_bytes()).then_some(Self {
            outer,
            header,
            body,
        })
    }

    pub(super) fn is_signed(&self) -> bool {
        matches!(self.header.kind, Kind::Data | Kind::Probe)
    }

    /// A frame that goes the same way with other contents.
    pub(super) fn carrying(&self, header: Header, body: &[u8]) -> Vec<u8> {
        let mut frame = [self.outer, &header.encode(), body].concat();
        let (ip, udp) = frame[ETHERNET_LEN..].split_at_mut(self.outer.len() - ETHERNET_LEN - UDP_LEN);
        let length = udp.len() as u16;
        udp[4..6].copy_from_slice(&length.to_be_bytes());
        udp[6..8].fill(0);
        match Ipv4Header::from_slice(ip) {
            Ok((mut v4, _)) => {
                v4.total_len = length.saturating_add(IPV4_LEN as u16);
                v4.header_checksum = v4.calc_header_checksum();
                ip.copy_from_slice(&v4.to_bytes());
            }
            Err(_) => ip[4..6].copy_from_slice(&length.to_be_bytes()),
        }
        frame
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
    use tango_wire::Cursor;

    use super::*;

    #[test]
    fn other_contents_make_a_well_formed_frame_in_either_family() {
        let header = Header::new(Kind::Probe, 7.into(), Cursor(9));
        let ethernet = || PacketBuilder::ethernet2([2; 6], [4; 6]);
        for ip in [ethernet().ipv4([1; 4], [2; 4], 64), ethernet().ipv6([1; 16], [2; 16], 64)] {
            let mut frame = Vec::new();
            ip.udp(1, DEFAULT_PORT).write(&mut frame, &header.encode()).unwrap();
            let longer = Tunnelled::find(&frame).unwrap().carrying(header, b"more");
            let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ethernet(&longer).unwrap().transport
            else {
                panic!("it is no longer UDP");
            };
            assert_eq!(Header::parse(udp.payload()), Ok((header, &b"more"[..])));
            assert!((0..frame.len()).all(|length| Tunnelled::find(&frame[..length]).is_none()));
        }
    }
}
