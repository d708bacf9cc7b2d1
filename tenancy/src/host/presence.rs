//! Makes interfaces and switches deliver the frames that are for the virtual next hops.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use crate::Mac;

const RARP: [u8; 2] = (libc::ETH_P_RARP as u16).to_be_bytes();
/// Ethernet, IPv4, their lengths, and a reverse request.
const RARP_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 3];
const SHORTEST_FRAME: usize = 60;
const SOLICITED_NODE: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

/// The kernel gives up a socket's memberships when it closes, however that comes about.
pub(super) struct Presence {
    frames: Socket,
    _groups: Option<Socket>,
    links: Vec<u32>,
}

impl Presence {
    pub(super) fn new(next_hops: &BTreeMap<u32, Vec<IpAddr>>) -> io::Result<Self> {
        let (frames, groups) = (
            Socket::new(Domain::PACKET, Type::RAW, None)?,
            Socket::new(Domain::IPV6, Type::DGRAM, None).ok(),
        );
        for (&link, hops) in next_hops {
            let request = libc::packet_mreq {
                mr_ifindex: link as i32,
                mr_type: libc::PACKET_MR_PROMISC as u16,
                mr_alen: 0,
                mr_address: [0; 8],
            };
            let (pointer, size) = ((&raw const request).cast(), size_of_val(&request) as u32);
            // SAFETY: the option is a `packet_mreq` of the size given, which outlives the call.
            let result = unsafe {
                libc::setsockopt(
                    frames.as_raw_fd(),
                    libc::SOL_PACKET,
                    libc::PACKET_ADD_MEMBERSHIP,
                    pointer,
                    size,
                )
            };
            nix::errno::Errno::result(result)?;
            for (hop, groups) in hops.iter().zip(groups.iter().cycle()) {
                if let IpAddr::V6(hop) = hop {
                    // For switches that snoop. It fails for a group that has been joined.
                    let _ = groups.join_multicast_v6(
                        &(SOLICITED_NODE.to_bits() | hop.to_bits() & 0xff_ffff).into(),
                        link,
                    );
                }
            }
        }
        Ok(Self { frames, _groups: groups, links: next_hops.keys().copied().collect() })
    }

    /// Shows the switches where a MAC address is now, as a hypervisor does for a guest that has moved. Routers
    /// need not be told: a next hop keeps its MAC address.
    pub(super) fn claim(&self, mac: Mac) {
        let mut frame = [&[0xff; 6][..], &mac, &RARP, &RARP_REQUEST, &mac, &[0; 4], &mac].concat();
        frame.resize(SHORTEST_FRAME, 0);
        for &link in &self.links {
            // SAFETY: `sockaddr_ll` holds only integers, for which zero is valid.
            let zeroed: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
            let (sll_family, sll_protocol) = (libc::AF_PACKET as u16, u16::from_ne_bytes(RARP));
            let to = libc::sockaddr_ll { sll_family, sll_protocol, sll_ifindex: link as i32, ..zeroed };
            let (socket, size) = (self.frames.as_raw_fd(), size_of_val(&to) as u32);
            // SAFETY: the frame and the address have the sizes given, and outlive the call. A claim that is lost
            // is made again.
            unsafe {
                libc::sendto(
                    socket,
                    frame.as_ptr().cast(),
                    frame.len(),
                    libc::MSG_DONTWAIT,
                    (&raw const to).cast(),
                    size,
                )
            };
        }
    }
}
