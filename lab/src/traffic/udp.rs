//! Single datagrams, timed by the kernel.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::{Family, Lab};

const ECHO_LIMIT: Duration = Duration::from_secs(2);

/// A UDP socket on an edge's host. Port 0 picks a free one.
pub fn udp_socket(lab: &Lab, edge: &str, family: Family, port: u16) -> Result<UdpSocket> {
    let edge = lab.topology().edge(edge)?;
    let address = (edge.host_address(family), port);
    let socket = lab
        .namespace(&edge.host())?
        .enter(|| UdpSocket::bind(address).with_context(|| format!("binding {address:?}")))?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    Ok(socket)
}

/// Sends one datagram from one edge's host to another's, and back.
pub fn round_trip(lab: &Lab, from: &str, to: &str, family: Family) -> Result<Duration> {
    let (near, far) = (udp_socket(lab, from, family, 0)?, udp_socket(lab, to, family, 0)?);
    let delays = lab.topology().links.iter().flat_map(|link| &link.impairments).map(|lane| lane.delay);
    let patience = Duration::from_millis(300) + delays.sum::<Duration>();
    let mut total = Duration::ZERO;
    for (sender, receiver, source, target) in [(&near, &far, from, to), (&far, &near, to, from)] {
        receiver.set_read_timeout(Some(patience))?;
        let sent = Instant::now();
        sender.send_to(b"tango-lab", receiver.local_addr()?)?;
        let arrival = receive_stamped(receiver, &mut [0; 16]);
        total += arrival.with_context(|| format!("nothing from {source} reached {target}"))?.1 - sent;
    }
    Ok(total)
}

/// Sends a datagram from one socket to another, and back.
pub fn echo(near: &UdpSocket, far: &UdpSocket) -> Result<()> {
    let token: [u8; 8] = rand::random();
    for (sender, receiver) in [(near, far), (far, near)] {
        let to = receiver.local_addr()?;
        sender.send_to(&token, to).with_context(|| format!("sending to {to}"))?;
        receiver.set_read_timeout(Some(ECHO_LIMIT))?;
        let mut buffer = [0; 8];
        while buffer != token {
            receiver.recv(&mut buffer).with_context(|| format!("nothing reached {to}"))?;
        }
    }
    Ok(())
}

/// A datagram's length, and when the kernel took it in, however late this thread comes to read it.
pub(super) fn receive_stamped(socket: &UdpSocket, buffer: &mut [u8]) -> Option<(usize, Instant)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(TimeSpec));
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()).ok()?;
    let (wall, now) = (SystemTime::now(), Instant::now());
    let waited = message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(stamp) => {
            wall.duration_since(SystemTime::UNIX_EPOCH + Duration::from(stamp)).ok()
        }
        _ => None,
    });
    Some((message.bytes, now.checked_sub(waited.unwrap_or_default()).unwrap_or(now)))
}
