//! The veth pair between the host's routing and the tunnel.
//!
//! The near end has no transmit offloads, so the kernel segments and checksums packets before the far end
//! numbers and signs them. In the other direction, GRO merges the packets that come out of the tunnel.

use std::io;
use std::os::fd::AsRawFd;

use nix::net::if_::if_nametoindex;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};
use socket2::{Domain, Socket, Type};

use super::netlink::Netlink;
use crate::Error;
use crate::ebpf::abi;
use crate::ebpf::failure::Doing;

pub(super) const NEAR: &str = "tango0";
pub(crate) const FAR: &str = "tango1";
/// Routes carry the real limit. This leaves room for a request and the largest message.
const MTU: u32 = (abi::MAX_PAYLOAD + size_of::<abi::Request>()) as u32;
pub(super) const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_STSO: u32 = 0x1f;
const ETHTOOL_SGRO: u32 = 0x2c;
/// A veth merges what it receives only if its peer can't segment.
const OFFLOADS: [(&str, u32, bool); 3] =
    [(NEAR, ETHTOOL_STXCSUM, false), (NEAR, ETHTOOL_SGRO, true), (FAR, ETHTOOL_STSO, false)];

#[derive(Clone, Copy)]
pub(super) struct Veth {
    pub(super) near: u32,
    pub(super) far: u32,
}

impl Veth {
    /// Replaces any pair that is there.
    pub(super) fn create(netlink: &mut Netlink) -> Result<Self, Error> {
        remove(netlink)?;
        // GRO runs on one core at a time for each queue. The way out has no GRO, and one queue saves choosing.
        let inward = aya::util::online_cpus().map_or(1, |cores| cores.len() as u32);
        let far = either_end(LinkUnspec::new_with_name(FAR), inward, 1).build();
        let pair = either_end(LinkVeth::new(NEAR, FAR), 1, inward)
            .set_info_data(InfoData::Veth(InfoVeth::Peer(far)))
            // Segments every kind of packet, whatever becomes of the offload settings.
            .append_extra_attribute(LinkAttribute::GsoMaxSegs(1));
        netlink
            .create(Message::NewLink(pair.build()))
            .doing(format_args!("create the veth pair {NEAR} and {FAR}"))?;
        let index = |name| if_nametoindex(name).doing(format_args!("find {name}"));
        let veth = Self { near: index(NEAR)?, far: index(FAR)? };
        veth.configure(netlink)?;
        Ok(veth)
    }

    pub(super) fn configure(self, netlink: &mut Netlink) -> Result<(), Error> {
        for (name, command, on) in OFFLOADS {
            set_offload(name, command, on).doing(format_args!("set the offloads of {name}"))?;
        }
        for index in [self.far, self.near] {
            let up = LinkUnspec::new_with_index(index).up().build();
            netlink.change(Message::SetLink(up)).doing(format_args!("bring up {NEAR}"))?;
        }
        Ok(())
    }
}

fn either_end<T>(link: LinkMessageBuilder<T>, tx_queues: u32, rx_queues: u32) -> LinkMessageBuilder<T> {
    link.address(abi::veth_address().to_vec())
        .mtu(MTU)
        .arp(false)
        .append_extra_attribute(LinkAttribute::NumTxQueues(tx_queues))
        .append_extra_attribute(LinkAttribute::NumRxQueues(rx_queues))
}

pub(super) fn remove(netlink: &mut Netlink) -> Result<(), Error> {
    netlink
        .delete(Message::DelLink(LinkUnspec::new_with_name(NEAR).build()))
        .doing(format_args!("remove {NEAR}"))
}

pub(super) fn set_offload(interface: &str, command: u32, on: bool) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut value = [command, on.into()];
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|at| {
            interface.as_bytes().get(at).map_or(0, |&byte| byte as libc::c_char)
        }),
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    // SAFETY: `request` names an interface and points to a `struct ethtool_value`; both outlive the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
