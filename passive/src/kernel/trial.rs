//! Runs the loaded bytecode on packets of the caller's making, for tests, benchmarks and captures.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use aya::{TestRun, TestRunOptions};
use ipnet::IpNet;
use tango_dataplane::Error;
use tango_dataplane::kit::Doing;

use super::{Caps, Memory, PROGRAM, Selector, abi};
use crate::{Reading, Slot};

/// Offsets in a `struct __sk_buff`, and its size.
const MARK: usize = 8;
const GSO_SIZE: usize = 176;
const CONTEXT: usize = 192;
const ETHERNET_ADDRESSES: usize = 12;

/// An Ethernet frame, which may be cut short after its TCP header.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trial<'a> {
    pub frame: &'a [u8],
    pub time: Duration,
    /// The payload of each of its segments, if it is a GSO packet.
    pub gso_size: u32,
}

impl Selector {
    /// One that watches all traffic, as if it had one next hop and no source had a cap.
    pub fn watching_everything(memory: Memory) -> Result<Self, Error> {
        let mut selector = Self::load(memory)?;
        selector.tune(1, Caps { flows: u32::MAX, losses: u32::MAX });
        let prefixes = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        selector.set_destinations(&prefixes.into(), &[])?;
        let slot = Slot { next_hop: IpAddr::V4(Ipv4Addr::UNSPECIFIED), steered: false, watched: true };
        prefixes.into_iter().for_each(|prefix| selector.set_slots(prefix, &[slot], |_| None));
        Ok(selector)
    }

    /// Returns the exit that the packet is marked for, or 0. The monitors move as for real traffic.
    pub fn try_frame(&mut self, Trial { frame, time, gso_size }: Trial) -> Result<u8, Error> {
        self.tuning.trial_time.store((time.as_nanos() as u64).max(1), SeqCst);
        // Trial frames arrive on the loopback interface, whose address is all zeros.
        let frame = [&[0; ETHERNET_ADDRESSES], frame.get(ETHERNET_ADDRESSES..).unwrap_or_default()].concat();
        let (mut before, mut after) = ([0; CONTEXT], [0; CONTEXT]);
        before[GSO_SIZE..][..4].copy_from_slice(&gso_size.to_ne_bytes());
        let (data_in, ctx_in, ctx_out) = (Some(&frame[..]), Some(&before[..]), Some(&mut after[..]));
        let options = TestRunOptions { data_in, ctx_in, ctx_out, ..Default::default() };
        self.object.program(PROGRAM)?.test_run(options).doing(format_args!("run {PROGRAM} on a packet"))?;
        Ok(after[MARK + abi::MARK_SHIFT / 8])
    }

    /// All that [`Self::read`] would give, added up.
    pub fn read_sum(&mut self) -> Reading {
        let mut sum = Reading::default();
        self.read(|_, _, reading| sum += reading);
        sum
    }
}
