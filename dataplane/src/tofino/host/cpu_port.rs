//! The socket by which records go to the chip and reports come back.

use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{LinkAddr, SockaddrLike, bind, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::Error;
use crate::kit::{Doing, ethernet_index};

const ETHERTYPE: u16 = 0x88b5;
/// Pages of books go in bursts, and reports come in them.
const BUFFER_BYTES: usize = 8 << 20;

pub(in crate::tofino) struct CpuPort(Socket);

impl CpuPort {
    /// Opens it in the calling thread's network namespace.
    pub(in crate::tofino) fn open(interface: &str) -> Result<Self, Error> {
        let action = format_args!("open a packet socket on {interface}");
        let link = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            // A socket for one ethertype, unlike one for all, doesn't hear what the host sends.
            sll_protocol: ETHERTYPE.to_be(),
            sll_ifindex: ethernet_index(interface)?.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: the pointer is to a whole `sockaddr_ll`, which is copied.
        let link = unsafe { LinkAddr::from_raw((&raw const link).cast(), None) };
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).doing(action)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).doing(action)?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).doing(action)?;
        link.ok_or(Errno::EINVAL).and_then(|link| bind(socket.as_raw_fd(), &link)).doing(action)?;
        Ok(Self(socket))
    }

    /// Sends a whole Ethernet frame. It never blocks: a full queue is an error.
    pub(in crate::tofino) fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// The length of the next frame of Tango's ethertype, cut to fit `buffer`, or `None` if none came in `wait`.
    pub(in crate::tofino) fn receive(&self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>> {
        let start = Instant::now();
        loop {
            match (&self.0).read(buffer) {
                Ok(length) => return Ok(Some(length)),
                // The kernel says once that the interface went down, and the socket works when it is back.
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NetworkDown) => {}
                Err(error) => return Err(error),
            }
            let left = wait.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Ok(None);
            }
            let timeout = PollTimeout::try_from(left.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX);
            match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
