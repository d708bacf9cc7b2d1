//! The sockets for hellos, for announcing the floating addresses and for hearing others claim them.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use anyhow::Context;
use etherparse::EtherType;
use etherparse::icmpv6::{TYPE_NEIGHBOR_ADVERTISEMENT, TYPE_NEIGHBOR_SOLICITATION};
use nix::sys::socket::{SockaddrStorage, recvfrom, setsockopt, sockopt};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, SockFilter, Socket, Type};
use tokio::io::unix::AsyncFd;
use tokio::io::{Interest, Ready};

use super::frames::{CLAIM, Frame};

/// More than a receive buffer holds, yet a bound, so that a flood can't hold up the gate.
const BATCH: usize = 1024;
/// DSCP CS6, network control.
const TRAFFIC_CLASS: u32 = 0xc0;
/// Hellos to a dead member wait in the kernel's neighbour queue and count against the send buffer. The
/// default buffer is no larger than one such queue, so they would block hellos to the living.
const SEND_BUFFER: usize = 4 << 20;

/// A socket that is emptied before each decision.
pub(super) struct Inlet(AsyncFd<Socket>);

impl Inlet {
    fn new(socket: Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // SAFETY: a `Socket` owns its descriptor, and keeps it open and unchanged until it is dropped.
        Ok(Self(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?))
    }

    pub(super) fn hellos(address: SocketAddr) -> anyhow::Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
            socket.bind(&address.into())?;
            match address {
                SocketAddr::V4(_) => socket.set_tos_v4(TRAFFIC_CLASS)?,
                SocketAddr::V6(_) => socket.set_tclass_v6(TRAFFIC_CLASS)?,
            }
            if setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER).is_err() {
                socket.set_send_buffer_size(SEND_BUFFER)?;
            }
            Self::new(socket)
        };
        open().with_context(|| {
            format!("can't listen for hellos on UDP {address}: check this member's address under [cluster]")
        })
    }

    /// Bound to a protocol rather than tapping all of them, so that it costs forwarded packets nothing.
    fn frames(ether_type: EtherType) -> io::Result<Self> {
        let protocol = Protocol::from(i32::from(ether_type.0.to_be()));
        Self::new(Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol))?)
    }

    fn neighbour_discovery() -> io::Result<Self> {
        const LOAD_BYTE: u16 = (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16;
        const JUMP_IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
        const RETURN: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
        let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?;
        socket.attach_filter(&[
            SockFilter::new(LOAD_BYTE, 0, 0, 0),
            SockFilter::new(JUMP_IF_EQUAL, 2, 0, TYPE_NEIGHBOR_SOLICITATION.into()),
            SockFilter::new(JUMP_IF_EQUAL, 1, 0, TYPE_NEIGHBOR_ADVERTISEMENT.into()),
            SockFilter::new(RETURN, 0, 0, 0),
            SockFilter::new(RETURN, 0, 0, u32::MAX),
        ])?;
        Self::new(socket)
    }

    /// Returns when there may be something to drain. An absent socket never has anything.
    pub(super) async fn readable(inlet: Option<&Self>) {
        match inlet {
            Some(Self(socket)) if let Ok(mut guard) = socket.readable().await => {
                guard.clear_ready_matching(Ready::READABLE);
            }
            _ => std::future::pending().await,
        }
    }

    /// Asks the kernel itself, since after a stall the runtime's idea of readiness is out of date.
    pub(super) fn drain(&self, mut take: impl FnMut(&[u8], Option<SockaddrStorage>)) {
        let mut buffer = [0; 2048];
        for _ in 0..BATCH {
            match recvfrom(self.0.as_raw_fd(), &mut buffer) {
                Ok((length, from)) => take(&buffer[..length], from),
                Err(_) => return,
            }
        }
    }

    pub(super) fn send_to(&self, message: &[u8], to: SocketAddr) -> io::Result<()> {
        self.0.get_ref().send_to(message, &to.into()).map(drop)
    }
}

/// They cover every interface, so that one that is removed and made again needs no new socket.
pub(super) struct Neighbours {
    pub(super) claims: Inlet,
    pub(super) arp: Inlet,
    /// `None` on a kernel without IPv6.
    pub(super) discovery: Option<Inlet>,
}

impl Neighbours {
    pub(super) fn open() -> anyhow::Result<Self> {
        let open = || {
            let discovery = match Inlet::neighbour_discovery() {
                Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
                other => Some(other?),
            };
            io::Result::Ok(Self {
                claims: Inlet::frames(CLAIM)?,
                arp: Inlet::frames(EtherType::ARP)?,
                discovery,
            })
        };
        open().context("can't open the sockets that announce floating addresses: they need CAP_NET_RAW")
    }

    pub(super) fn send(&self, interface: u32, frame: &Frame) -> io::Result<()> {
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of this platform's socket addresses, and all zeroes is a valid one.
        let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
        link.sll_family = libc::AF_PACKET as u16;
        link.sll_protocol = frame.ether_type.0.to_be();
        link.sll_ifindex = interface.cast_signed();
        link.sll_halen = 6;
        link.sll_addr[..6].copy_from_slice(&frame.destination);
        // SAFETY: the storage holds an initialised `sockaddr_ll`, which matches its family and this length.
        let address = unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t) };
        self.claims.0.get_ref().send_to(&frame.payload, &address).map(drop)
    }
}
