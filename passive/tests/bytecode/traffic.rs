//! Made-up TCP flows, and the monitors' accuracy on crowds of them. `examples/passive_figures.rs` uses it too.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tango_passive::kernel::{Memory, Selector, TICK, Trial};

pub(crate) const KIB: u32 = 1024;
pub(crate) const SYN: u8 = 2;
pub(crate) const ACK: u8 = 16;
const ROUND_TRIP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Flow {
    pub(crate) fn numbered(number: u32) -> Self {
        let source = Ipv4Addr::from_bits(0xc612_0000 + number / 100);
        Self {
            source: (source, 1024 + (number % 100) as u16).into(),
            destination: ([203, 0, 113, 7], 443).into(),
        }
    }

    /// As a capture has it, cut short after the TCP header.
    pub(crate) fn frame(self, flags: u8, sequence: u32, payload: usize) -> Vec<u8> {
        let ethernet = PacketBuilder::ethernet2([0; 6], [0; 6]);
        let ip = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
            mixed => panic!("{mixed:?}"),
        };
        let mut frame = Vec::new();
        let tcp = ip.tcp(self.source.port(), self.destination.port(), sequence, 1000);
        tcp.write(&mut frame, &vec![0; payload]).expect("it fits");
        let headers = frame.len() - payload;
        frame[headers - 7] = flags;
        frame.truncate(headers);
        frame
    }

    pub(crate) fn send(
        self,
        selector: &mut Selector,
        time: Duration,
        flags: u8,
        sequence: u32,
        payload: usize,
    ) -> u8 {
        let frame = self.frame(flags, sequence, payload);
        selector.try_frame(Trial { frame: &frame, time, gso_size: 0 }).expect("the program runs")
    }
}

pub(crate) fn watcher(delay: u32, loss: u32) -> Selector {
    Selector::watching_everything(Memory { delay, loss }).expect("loading eBPF needs root")
}

/// The share of answered handshakes whose delay is read rightly, with `rate` SYNs a second for `periods` resets.
/// Each takes 100 ms, so a tenth of those that are answered in a second are under way at any moment.
pub(crate) fn handshakes(memory: u32, rate: u32, answered: f64, reset: Duration, periods: u32) -> f64 {
    let (mut selector, mut random) = (watcher(memory, 16384 * KIB), ChaCha8Rng::seed_from_u64(1));
    let (period, lag) = ((reset * rate).as_secs() as u32, (ROUND_TRIP * rate).as_secs() as u32);
    let flows: Vec<(u32, bool)> =
        (0..period * periods).map(|_| (random.random(), random.random_bool(answered))).collect();
    let mut right = 0;
    for step in 0..period * periods + lag {
        let now = Duration::from_secs(u64::from(step)) / rate;
        if let Some(&(first, _)) = flows.get(step as usize) {
            Flow::numbered(step).send(&mut selector, now, SYN, first, 0);
        }
        if let Some(begun) = step.checked_sub(lag).filter(|&begun| flows[begun as usize].1) {
            Flow::numbered(begun).send(&mut selector, now, ACK, flows[begun as usize].0.wrapping_add(1), 0);
            right += u32::from(selector.read_sum().delay_sum.abs_diff(ROUND_TRIP) <= TICK);
        }
        if (step + 1) % period == 0 {
            selector.reset();
        }
    }
    f64::from(right) / flows.iter().filter(|(_, answered)| *answered).count() as f64
}

/// Flows take turns to send `rounds` segments each, and resend one in a hundred. Returns the share of those that
/// is counted, and the share of the new segments that is taken for resent.
pub(crate) fn retransmissions(memory: u32, flows: u32, rounds: u32) -> (f64, f64) {
    let (mut selector, mut random) = (watcher(256 * KIB, memory), ChaCha8Rng::seed_from_u64(1));
    let (mut resent, mut found, mut mistaken) = (0, 0, 0);
    for (round, number) in (0..rounds).flat_map(|round| (0..flows).map(move |number| (round, number))) {
        let mut counted = |segment: u32| {
            let sequence = number.wrapping_mul(0x9e37_79b9).wrapping_add(segment * 100);
            Flow::numbered(number).send(&mut selector, ROUND_TRIP, ACK, sequence, 100);
            selector.read_sum().resent as u32
        };
        mistaken += counted(round);
        if round > 0 && random.random_bool(0.01) {
            (resent, found) = (resent + 1, found + counted(round - 1));
        }
    }
    (f64::from(found) / f64::from(resent), f64::from(mistaken) / f64::from(flows * rounds))
}
