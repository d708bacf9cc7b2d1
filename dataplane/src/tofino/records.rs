//! The frames of the CPU port: records to the chip, and reports from it. `p4/abi.p4` has their headers.

use super::abi;

pub(super) const PAGE_LEN: usize = 16;
/// As many as fit in 1,500 bytes.
pub(super) const RECORDS_PER_FRAME: usize = 52;
const SHORTEST_FRAME: usize = 60;
/// Keeps a frame of legal length when only its last record is left.
const TRAILER: usize = 34;
/// Both addresses are local ones. A ticket ends the source address.
const ADDRESSES: [u8; 8] = [2, b't', b'a', b'n', b'g', b'o', 2, 0];
pub(super) const REPORT_LEN: usize = 14 + 44 + 16;

/// Names a frame in the report that answers it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Record {
    /// `op` says which book.
    Page {
        op: u8,
        track: u8,
        index: u32,
        label: u32,
        words: [u32; 4],
    },
    Gate {
        opens: u32,
        shuts: u32,
        lease_ends: u32,
        clock_offset: u32,
    },
    Assign {
        class_index: u8,
        choice: u32,
    },
    /// Asks only for a report.
    Peek {
        track: u8,
    },
    /// It must be alone in its frame, and draws no report.
    Probe {
        owner: u8,
        path: u8,
    },
}

pub(super) fn frame(ticket: Ticket, records: &[Record]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(SHORTEST_FRAME + records.len() * (12 + PAGE_LEN));
    frame.extend(ADDRESSES);
    frame.extend(ticket.0.to_be_bytes());
    frame.extend(abi::ETHERTYPE_RECORDS.to_be_bytes());
    for (position, &record) in records.iter().enumerate() {
        let more = u8::from(position + 1 < records.len());
        let (head, index, label, body) = match record {
            Record::Page { op, track, index, label, words } => {
                ([op, more, 0, track], index, label, Some(words))
            }
            Record::Gate { opens, shuts, lease_ends, clock_offset } => {
                ([abi::OP_GATE, more, 0, 0], 0, 0, Some([opens, shuts, lease_ends, clock_offset]))
            }
            Record::Assign { class_index, choice } => {
                ([abi::OP_ASSIGN, more, 0, class_index], choice | 31, choice, None)
            }
            Record::Peek { track } => ([abi::OP_PEEK, more, 0, track], 0, 0, None),
            Record::Probe { owner, path } => ([abi::OP_SEND_PROBE, 0, owner, 0], 0, path.into(), None),
        };
        frame.extend(head);
        frame.extend([index, label].into_iter().chain(body.into_iter().flatten()).flat_map(u32::to_be_bytes));
    }
    frame.extend([0; TRAILER]);
    frame
}

/// A track's totals on the chip, which wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    /// One more than the highest number, not counting the probe that is reported.
    pub next: u32,
    pub packets: u32,
    /// Of biased ages if the track is inbound, and of lengths if it is outbound.
    pub sum: u32,
    pub stragglers: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Probe {
    pub outcome: u8,
    /// The low halves of its timestamp and its cursor.
    pub stamp: u32,
    pub number: u32,
    /// With the bias.
    pub age: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Report {
    /// A frame's last record has run, at bits 16 to 47 of the chip's clock. The totals are for pages and peeks.
    Done { ticket: Ticket, moment: u32, totals: Option<(u8, Totals)> },
    /// A probe's timestamp has verified.
    Probe { track: u8, probe: Probe, totals: Totals },
}

impl Report {
    pub(super) fn parse(frame: &[u8]) -> Option<Self> {
        let frame: &[u8; REPORT_LEN] = frame.first_chunk()?;
        let word = |at: usize| u32::from_be_bytes(std::array::from_fn(|byte| frame[at + byte]));
        let [op, outcome, track, _] = word(14).to_be_bytes();
        let (ticket, stamp) = (Ticket(word(8)), word(26));
        let totals = Totals { next: word(58), packets: word(62), sum: word(66), stragglers: word(70) };
        match op {
            abi::OP_RECEIVE_PROBE => Some(Self::Probe {
                track,
                probe: Probe { outcome, stamp, number: word(30), age: word(34) },
                totals,
            }),
            abi::OP_LOAD_TIME | abi::OP_LOAD_SEQUENCE | abi::OP_PEEK => {
                Some(Self::Done { ticket, moment: stamp, totals: Some((track, totals)) })
            }
            abi::OP_GATE | abi::OP_ASSIGN => Some(Self::Done { ticket, moment: stamp, totals: None }),
            _ => None,
        }
    }
}
