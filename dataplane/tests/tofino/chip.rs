//! A stand-in for the chip on the CPU link. It answers frames of records, by `p4/abi.p4`, and moves no packet.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::fixtures::tap::Tap;
use crate::server::{Server, Tables};

const ETHERTYPE_RECORDS: [u8; 2] = [0x88, 0xb5];
const OP_SEND_PROBE: u8 = 0x11;
const OP_LOAD_TIME: u8 = 0x40;
const OP_LOAD_SEQUENCE: u8 = 0x42;
const OP_GATE: u8 = 0x44;
const PAGES: u32 = 1 << 15;

pub(crate) struct Chip {
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Chip {
    pub(crate) fn start(tap: Tap, server: Server) -> Self {
        let (stopping, started) = (Arc::new(AtomicBool::new(false)), Instant::now());
        let stop = stopping.clone();
        let thread = thread::spawn(move || {
            while !stop.load(Relaxed) {
                for frame in tap.frames().iter().filter(|frame| frame[12..14] == ETHERTYPE_RECORDS) {
                    let moment = (started.elapsed().as_nanos() >> 16) as u32;
                    if let Some(report) = server.with(|tables| run(tables, frame, moment)) {
                        tap.send(&report);
                    }
                }
                thread::sleep(Duration::from_millis(2));
            }
        });
        Self { stopping, thread: Some(thread) }
    }
}

impl Drop for Chip {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "the chip couldn't read a frame");
    }
}

/// Whether a lane's sequence book has the page for this number, without which the chip can't send it.
pub(crate) fn can_sign(tables: &Tables, (salt, ring_mask): (u32, u32), number: u32) -> bool {
    let page = number >> 7;
    tables.labels.get(&((page & ring_mask ^ salt) % PAGES)) == Some(&(page ^ salt))
}

/// Runs a frame's records, and returns the report on the last. A chip with no exits has no way to answer.
fn run(tables: &mut Tables, frame: &[u8], moment: u32) -> Option<Vec<u8>> {
    let host = tables.rows("exits").into_values().next()?.fields["address"];
    let word = |at: usize| u32::from_be_bytes(frame[at..at + 4].try_into().unwrap());
    let mut at = 14;
    let (op, track) = loop {
        let [op, more, _, item] = word(at).to_be_bytes();
        if op == OP_LOAD_SEQUENCE {
            tables.labels.insert(word(at + 4) % PAGES, word(at + 8));
        }
        if more == 0 {
            break (op, item);
        }
        at += if matches!(op, OP_LOAD_TIME | OP_LOAD_SEQUENCE | OP_GATE) { 28 } else { 12 };
    };
    let mut work = [0; 44];
    (work[0], work[2]) = (op, track);
    work[12..16].copy_from_slice(&moment.to_be_bytes());
    let totals =
        ["nexts", "packets", "sums", "stragglers"].map(|total| tables.cell(total, track).to_be_bytes());
    (op != OP_SEND_PROBE)
        .then(|| [&host.to_be_bytes()[10..], &frame[6..14], &work, totals.as_flattened()].concat())
}
