//! Capturing every frame that enters an edge's switch.
//!
//! One socket covers all ports, also those that come and go as gateways reboot, and a frame is recorded as it
//! leaves its sender, before anything can drop it.

use std::fs::File;
use std::io::{BufWriter, IoSliceMut};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use socket2::{Domain, Protocol, Socket, Type};
use tango_lab::Namespace;
use tango_lab::process::raise_priority;

use super::frame::{is_chatter, pass_bytes};

/// Frames up to this size are kept whole, so that they can be replayed.
const WHOLE: usize = 400;
/// What is kept of larger ones: both IP headers, ours, and the user's transport header.
const SNAP: usize = 160;
const BUFFER: usize = 256 << 20;
/// Frames are read in batches, so that the recorder doesn't wake for each.
const PAUSE: Duration = Duration::from_millis(25);

pub struct Tap {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<u32>>>,
}

impl Tap {
    pub fn start(switch: &Namespace, file: &Path) -> Result<Self> {
        let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = switch.enter(|| Ok(Socket::new(Domain::PACKET, Type::RAW, Some(everything))?))?;
        ignore_outgoing(&socket)?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let file = File::create(file).with_context(|| format!("creating {}", file.display()))?;
        let stop = Arc::<AtomicBool>::default();
        let stopped = stop.clone();
        Ok(Self { stop, thread: Some(std::thread::spawn(move || record(&socket, file, &stopped))) })
    }

    /// Returns how many frames the kernel had no room for.
    pub fn finish(mut self) -> Result<u32> {
        self.stop.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.ok_or_else(|| anyhow!("the recorder panicked"))?.context("recording")
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

fn record(socket: &Socket, file: File, stop: &AtomicBool) -> Result<u32> {
    raise_priority();
    let mut writer = PcapWriter::new(BufWriter::new(file))?;
    let (mut buffer, mut control) = ([0; 2 * WHOLE], nix::cmsg_space!(TimeSpec));
    loop {
        let last_round = stop.load(Ordering::Relaxed);
        while let Some((at, length)) = receive(socket, &mut buffer, &mut control)? {
            // A packet keeps the same bytes before and after its waypoints.
            let passes = pass_bytes(&buffer[..length.min(SNAP)]);
            let frame = &buffer[..if length <= WHOLE + passes { length } else { SNAP + passes }];
            if !is_chatter(frame) {
                writer.write_packet(&PcapPacket::new(at, length.try_into()?, frame)?)?;
            }
        }
        writer.flush()?;
        if last_round {
            return missed(socket);
        }
        std::thread::sleep(PAUSE);
    }
}

/// When the next frame came, and its whole length.
fn receive(socket: &Socket, buffer: &mut [u8], control: &mut [u8]) -> Result<Option<(Duration, usize)>> {
    let (mut parts, flags) = ([IoSliceMut::new(buffer)], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_TRUNC);
    let message = match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(control), flags) {
        Err(Errno::EAGAIN) => return Ok(None),
        other => other?,
    };
    let at = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(stamp) => Some(Duration::from(stamp)),
        _ => None,
    });
    Ok(Some((at.context("a frame has no timestamp")?, message.bytes)))
}

fn ignore_outgoing(socket: &Socket) -> Result<()> {
    let (on, name): (libc::c_int, _) = (1, libc::PACKET_IGNORE_OUTGOING);
    // SAFETY: the option is one `int`, and the pointer and length describe one.
    let outcome = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            name,
            (&raw const on).cast(),
            size_of_val(&on) as _,
        )
    };
    Errno::result(outcome).map(drop).context("setting PACKET_IGNORE_OUTGOING")
}

fn missed(socket: &Socket) -> Result<u32> {
    let mut totals = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
    let (mut length, name) = (size_of_val(&totals) as libc::socklen_t, libc::PACKET_STATISTICS);
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `totals`.
    let outcome = unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_PACKET, name, (&raw mut totals).cast(), &mut length)
    };
    Errno::result(outcome).context("reading PACKET_STATISTICS")?;
    Ok(totals.tp_drops)
}
