//! Many peers for edge x, on one socket and one thread.

use std::io::IoSlice;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use tango_wire::{DEFAULT_PORT, EdgeTime, Header, Kind, PublicKey};

use super::extra::Extra;
use crate::{Family, Lab};

pub(super) const PATHS: u8 = 8;
/// As a real peer does when idle.
const PROBE_EVERY: Duration = Duration::from_millis(100);

/// Runs until it is dropped.
pub(super) struct Crowd {
    pub keys: Vec<PublicKey>,
    paused: Arc<AtomicBool>,
}

pub(super) fn endpoint(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 19, 255, 1 + number)
}

impl Crowd {
    pub(super) fn start(lab: &Lab, router: &str, size: u8) -> Result<Self> {
        let namespace = lab.namespace(router)?;
        namespace.ip(&(0..size)
            .map(|number| format!("address add {} dev lo\n", endpoint(number)))
            .collect::<String>())?;
        let socket = namespace.enter(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT))?))?;
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
        socket.set_nonblocking(true)?;
        let gateway = SocketAddr::new(lab.topology().edge("x")?.endpoint(Family::V4), DEFAULT_PORT);
        let key: PublicKey = lab.public_key("x")?.parse()?;
        let extras: Vec<_> = (0..size).map(|number| Extra::new(number, key)).collect();
        let (keys, paused) = (extras.iter().map(Extra::public_key).collect(), Arc::default());
        let watched = Arc::downgrade(&paused);
        if size > 0 {
            std::thread::spawn(move || serve(&socket, gateway, extras, &watched));
        }
        Ok(Self { keys, paused })
    }

    pub(super) fn set_paused(&self, paused: bool) {
        self.paused.store(paused, Relaxed);
    }
}

fn serve(socket: &UdpSocket, gateway: SocketAddr, mut extras: Vec<Extra>, paused: &Weak<AtomicBool>) {
    crate::process::raise_priority();
    let (start, mut buffer) = (Instant::now(), [0; 2048]);
    let now = || EdgeTime::COLD_START + start.elapsed();
    let (turn_every, mut due) = (PROBE_EVERY / extras.len() as u32, start);
    for turn in (0..extras.len()).cycle().take_while(|_| paused.strong_count() > 0) {
        while paused.upgrade().is_some_and(|paused| paused.load(Relaxed)) {
            std::thread::sleep(PROBE_EVERY / 10);
        }
        // Reading comes first: a message that waits here makes the gateway misjudge this clock.
        while let Ok((length, SocketAddr::V4(from))) = socket.recv_from(&mut buffer) {
            let Ok((header, body)) = Header::parse(&buffer[..length]) else { continue };
            let number = match header.kind {
                Kind::HandshakeInit => extras.iter().position(|extra| extra.is_hinted(header.cursor)),
                _ => Some(Extra::number_of(header.session)).filter(|&number| number < extras.len()),
            };
            let path = from.ip().octets()[3].wrapping_sub(1);
            if let Some(number) = number
                && let Some(answer) = extras[number].receive(now(), path, &header, body)
            {
                send(socket, number, gateway, &answer);
            }
        }
        extras[turn].take_turn(now()).iter().for_each(|packet| send(socket, turn, gateway, packet));
        due = (due + turn_every).max(Instant::now() - PROBE_EVERY);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}

/// Each peer sends from its own address, because the gateway limits strangers by that.
fn send(socket: &UdpSocket, number: usize, gateway: SocketAddr, packet: &[u8]) {
    let address = libc::in_addr { s_addr: u32::from_ne_bytes(endpoint(number as u8).octets()) };
    let source = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
    let (control, to) = ([ControlMessage::Ipv4PacketInfo(&source)], SockaddrStorage::from(gateway));
    // Until BGP has a route to the gateway, sending fails, and the gateway asks again.
    let _ = sendmsg(socket.as_raw_fd(), &[IoSlice::new(packet)], &control, MsgFlags::empty(), Some(&to));
}
