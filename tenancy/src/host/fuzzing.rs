//! The tenants' programs, attached to nothing and fed by hand, for `fuzz/`.

use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;

use aya::{TestRun, TestRunOptions};
use ipnet::IpNet;
use tango_dataplane::kit::{Doing, Mapped};

use super::abi::{self, Fact, Question};
use super::kernel::Kernel;
use super::plan::{Place, Program, Thing};
use crate::Error;

/// The interface that trial frames arrive on.
const LOOPBACK: u32 = 1;
const SLOT: u8 = 1;
const EXIT: u8 = 1;
const TC_ACT_REDIRECT: u32 = 7;
/// An answer is no longer than its question, or than a neighbour advertisement.
const ADVERTISEMENT_LEN: usize = 86;

/// What the programs did with a frame.
pub struct Outcome {
    /// Whether it was let out through the exit.
    pub sent: bool,
    pub answer: Option<Vec<u8>>,
}

/// One tenant with one exit, whose MAC address is 02:00:00:00:00:01.
pub struct Rig {
    kernel: Kernel,
    board: Mapped<abi::Board>,
}

impl Rig {
    pub fn new(allotted: &[IpNet], next_hops: &[IpAddr]) -> Result<Self, Error> {
        let (mut kernel, board) = Kernel::load()?;
        board.mac.store(2, SeqCst);
        [&board.answer_until, &board.forward_until].iter().for_each(|until| until.store(u64::MAX, SeqCst));
        let facts = [
            (Question::new(abi::OF_STATION, LOOPBACK), Fact::of(SLOT)),
            (Question::new(abi::OF_TENANT, SLOT), Fact { exits: [1 << EXIT, 0, 0, 0], ..Fact::of(SLOT) }),
            (Question::new(abi::OF_EXIT, EXIT), Fact::of(EXIT)),
        ];
        let hops =
            next_hops.iter().map(|&hop| (Question::new(abi::OF_HOP, LOOPBACK).at(hop), Fact::of(EXIT)));
        for (question, fact) in facts.into_iter().chain(hops) {
            kernel.put(&Place::Fact(question), Some(&Thing::Fact(fact)))?;
        }
        for &prefix in allotted {
            let holder = Place::Holder { question: abi::OF_ALLOTTED, prefix };
            kernel.put(&holder, Some(&Thing::Number(SLOT.into())))?;
        }
        Ok(Self { kernel, board })
    }

    /// Gives the frame to every program.
    pub fn try_frame(&mut self, frame: &[u8]) -> Result<Outcome, Error> {
        let mut answer = None;
        for program in Program::ALL {
            let (name, mut out) = (program.filter().0, vec![0; frame.len().max(ADVERTISEMENT_LEN)]);
            let options =
                TestRunOptions { data_in: Some(frame), data_out: Some(&mut out), ..Default::default() };
            let result = self.kernel.object.program(name)?.test_run(options);
            let result = result.doing(format_args!("run {name} on a frame"))?;
            if result.return_value == TC_ACT_REDIRECT {
                answer = Some(out[..result.data_size_out as usize].to_vec());
            }
        }
        let sent = self.board.tallies[usize::from(SLOT)].sent_bytes.swap(0, SeqCst) > 0;
        Ok(Outcome { sent, answer })
    }
}
