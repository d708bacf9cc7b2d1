//! Probes and messages, handed to the kernel as frames for `tango_request` to finish.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::SeqCst;

use bytemuck::Zeroable;
use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrLike, sendto, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use tango_wire::PathId;

use super::abi;
use super::failure::Doing;
use crate::{Error, Route};

/// Frames that wait for an absent neighbour count against the socket, and must not hold up other paths.
const SEND_BUFFER: usize = 64 << 20;
const UNANSWERED: u64 = u64::MAX;

pub(super) struct Requests {
    socket: Socket,
    far_end: LinkAddr,
}

impl Requests {
    pub(super) fn open(far_ifindex: u32) -> Result<Self, Error> {
        let socket =
            Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).doing("open a packet socket")?;
        socket.set_mark(abi::REQUEST_MARK as u32).doing("mark the packet socket")?;
        setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER).doing("size the packet socket's buffer")?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_IP as u16).to_be(),
            sll_ifindex: far_ifindex.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the pointer is to a whole `sockaddr_ll`, which is copied.
        let far_end = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
        Ok(Self { socket, far_end: far_end.ok_or_else(|| Error("cannot form a packet address".into()))? })
    }

    /// A probe that the kernel refuses is counted there, like data.
    pub(super) fn probe(&mut self, edge: &abi::Edge, slot: u32, path: PathId) -> Result<(), Error> {
        let request =
            abi::Request { kind: abi::REQUEST_PROBE, slot, path: path.get().into(), ..Zeroable::zeroed() };
        self.submit(edge, &request, &[]).map(drop).doing("send a probe")
    }

    pub(super) fn message(&mut self, edge: &abi::Edge, route: &Route, message: &[u8]) -> Result<(), Error> {
        self.message_as(edge, Zeroable::zeroed(), route, message)
    }

    /// `request` names a circuit, or nothing.
    pub(super) fn message_as(
        &mut self,
        edge: &abi::Edge,
        request: abi::Request,
        route: &Route,
        message: &[u8],
    ) -> Result<(), Error> {
        let request = abi::Request { kind: abi::REQUEST_MESSAGE, route: route.try_into()?, ..request };
        let action = format_args!("send {} bytes to {}", message.len(), route.destination);
        let outcome = match message.len() {
            ..=abi::MAX_PAYLOAD => self.submit(edge, &request, message).doing(action)?,
            _ => abi::DROP_MESSAGE_TOO_BIG,
        };
        let reason = match outcome {
            abi::SENT_MESSAGE => return Ok(()),
            abi::DROP_MESSAGE_TOO_BIG => "that is too big for the first link".into(),
            abi::DROP_NO_ROUTE => {
                format!("the host has no route to {}", route.next_hop.unwrap_or(route.destination.ip()))
            }
            abi::DROP_FORWARDING_OFF if route.next_hop.unwrap_or(route.destination.ip()).is_ipv4() => {
                "forwarding is off. Set net.ipv4.ip_forward=1".into()
            }
            abi::DROP_FORWARDING_OFF => "forwarding is off. Set net.ipv6.conf.all.forwarding=1".into(),
            abi::DROP_NO_GRANT | abi::DROP_LEASE_END => "the lease has no number for a pass".into(),
            _ => "the kernel is out of memory".into(),
        };
        Err(Error(format!("cannot {action}: {reason}")))
    }

    fn submit(&mut self, edge: &abi::Edge, request: &abi::Request, payload: &[u8]) -> io::Result<u32> {
        let address = abi::veth_address();
        let ethertype = (libc::ETH_P_IP as u16).to_be_bytes();
        let frame = [&address[..], &address, &ethertype, bytemuck::bytes_of(request), payload].concat();
        edge.answer.store(UNANSWERED, SeqCst);
        let sent = sendto(self.socket.as_raw_fd(), &frame, &self.far_end, MsgFlags::empty());
        u32::try_from(edge.answer.load(SeqCst)).map_err(|_| match sent {
            Err(errno) => errno.into(),
            Ok(_) => io::Error::other("Tango's tc filter has been removed. Restart the daemon"),
        })
    }
}
