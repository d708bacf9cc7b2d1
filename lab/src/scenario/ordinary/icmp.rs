//! Sends one datagram from x's host to y's, and tells what became of it.

use std::io::Read;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Result, bail};
use nix::errno::Errno;
use socket2::{Domain, Protocol, Socket, Type};

use crate::traffic::udp_socket;
use crate::{Family, Lab, wait};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Arrived,
    TooBig { mtu: usize },
    Unreachable,
}

pub(super) struct Sender {
    family: Family,
    near: UdpSocket,
    far: UdpSocket,
    errors: Socket,
}

impl Sender {
    pub(super) fn new(lab: &Lab, family: Family) -> Result<Self> {
        let (near, far) = (udp_socket(lab, "x", family, 0)?, udp_socket(lab, "y", family, 0)?);
        // The host sets DF and ignores the MTU that it has learnt, so that the gateway judges every size.
        let (domain, protocol, level, option, value) = match family {
            Family::V4 => (
                Domain::IPV4,
                Protocol::ICMPV4,
                libc::IPPROTO_IP,
                libc::IP_MTU_DISCOVER,
                libc::IP_PMTUDISC_PROBE,
            ),
            Family::V6 => (
                Domain::IPV6,
                Protocol::ICMPV6,
                libc::IPPROTO_IPV6,
                libc::IPV6_MTU_DISCOVER,
                libc::IPV6_PMTUDISC_PROBE,
            ),
        };
        // SAFETY: the pointer and the length are those of a live `c_int`, which the call only reads.
        Errno::result(unsafe {
            libc::setsockopt(
                near.as_raw_fd(),
                level,
                option,
                (&raw const value).cast(),
                size_of_val(&value) as _,
            )
        })?;
        let errors =
            lab.namespace("x-host")?.enter(|| Ok(Socket::new(domain, Type::RAW, Some(protocol))?))?;
        errors.set_nonblocking(true)?;
        far.set_nonblocking(true)?;
        Ok(Self { family, near, far, errors })
    }

    /// `size` is that of the IP packet.
    pub(super) fn send(&self, size: usize) -> Result<Fate> {
        let payload = size - if self.family == Family::V4 { 28 } else { 48 };
        self.near.send_to(&vec![7; payload], self.far.local_addr()?)?;
        let mut buffer = [0; 2048];
        wait::until("the datagram or an error", Duration::from_secs(3), || {
            if self.far.recv(&mut buffer).is_ok_and(|length| length == payload) {
                return Ok(Fate::Arrived);
            }
            while let Ok(length) = (&self.errors).read(&mut buffer) {
                // An IPv4 raw socket gives the IP header too.
                let message = buffer[..length].get(if self.family == Family::V4 { 20.. } else { 0.. });
                match (self.family, message.unwrap_or_default()) {
                    (Family::V4, &[3, 4, _, _, _, _, high, low, ..])
                    | (Family::V6, &[2, 0, _, _, 0, 0, high, low, ..]) => {
                        return Ok(Fate::TooBig { mtu: u16::from_be_bytes([high, low]).into() });
                    }
                    (Family::V4, [3, ..]) | (Family::V6, [1, ..]) => return Ok(Fate::Unreachable),
                    _ => {}
                }
            }
            bail!("{size} bytes vanished")
        })
    }
}
