//! Runs the loaded bytecode on packets of the caller's making, for tests and benchmarks.

use std::time::Duration;

use aya::{TestRun, TestRunOptions};
use tango_wire::{PathId, PeerId};

use super::failure::Doing;
use super::{Ebpf, object};
use crate::Error;

const ETHERNET_LEN: usize = 14;
const MOST_GROWTH: usize = 256;
const TC_ACT_UNSPEC: u32 = u32::MAX;
const TC_ACT_REDIRECT: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// Takes a user's packet.
    Send,
    /// Takes a packet from the WAN.
    Receive,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// This IP packet would go on: to the WAN, or to the host.
    Forwarded(Vec<u8>),
    /// Dropped or consumed. A counter says which.
    Ended,
    /// Not Tango's, and left for the host.
    Ignored,
}

#[derive(Clone, Debug)]
pub struct Trial {
    pub verdict: Verdict,
    /// As the kernel timed it, which includes one reading of its clock.
    pub duration: Duration,
}

impl Ebpf {
    /// Runs `program` on each IP packet in turn by `BPF_PROG_TEST_RUN`, which takes up to about 3,500 bytes.
    /// Counters, sequence numbers and windows move as for real traffic, but nothing is transmitted.
    pub fn try_packets(&self, program: Program, packets: Vec<Vec<u8>>) -> Result<Vec<Trial>, Error> {
        let name = match program {
            Program::Send => object::SEND,
            Program::Receive => object::RECEIVE,
        };
        self.host.with_object(move |object| {
            let program = object.program(name)?;
            let run = |packet: &Vec<u8>| {
                let frame = framed(packet);
                let mut out = vec![0; frame.len() + MOST_GROWTH];
                let options =
                    TestRunOptions { data_in: Some(&frame), data_out: Some(&mut out), ..Default::default() };
                let result = program.test_run(options).doing(format_args!("run {name} on a packet"))?;
                let verdict = match result.return_value {
                    TC_ACT_REDIRECT => {
                        Verdict::Forwarded(out[ETHERNET_LEN..result.data_size_out as usize].to_vec())
                    }
                    TC_ACT_UNSPEC => Verdict::Ignored,
                    _ => Verdict::Ended,
                };
                Ok(Trial { verdict, duration: result.duration })
            };
            packets.iter().map(run).collect()
        })
    }

    /// Gives up the path's sequence numbers below `offset` in the present tenure. It never goes back.
    pub fn skip_to(&self, peer: PeerId, path: PathId, offset: u64) -> Result<(), Error> {
        self.peers.skip(peer, path, offset)
    }

    /// The bytes of kernel memory that the maps take.
    pub fn map_memory(&self) -> Result<u64, Error> {
        self.host.with_object(|object| object.memory())
    }
}

/// Trial frames arrive on the loopback interface, whose address is all zeros.
fn framed(packet: &[u8]) -> Vec<u8> {
    let ethertype =
        if packet.first().is_some_and(|byte| byte >> 4 == 6) { libc::ETH_P_IPV6 } else { libc::ETH_P_IP };
    [&[0; 12][..], &(ethertype as u16).to_be_bytes(), packet].concat()
}
