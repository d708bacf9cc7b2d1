//! What a dataplane tells the daemon.

use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, PeerId, Timestamp};

/// Running totals of the data and probes accepted on one path. Sums wrap; use their differences.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inbound {
    pub packets: u64,
    /// Those of `packets` that were data.
    pub data_packets: u64,
    /// How many packets the sequence numbers account for. Counting restarts at the first packet of each
    /// tenure, so a skip adds nothing, and a straggler raises `packets` to meet this.
    pub expected: u64,
    /// Those of `packets` that filled a gap in the sequence numbers.
    pub stragglers: u64,
    /// The sum of the packets' ages, in ticks: one-way delay plus a constant that all paths share.
    pub age_sum: i64,
    /// The part of `age_sum` that data packets added.
    pub data_age_sum: i64,
    /// The sum of the absolute differences between successive packets' ages, in ticks.
    pub jitter_sum: u64,
    pub last_timestamp: Timestamp,
    /// `None` before the first probe.
    pub last_probe_timestamp: Option<Timestamp>,
    /// The highest sequence number accepted.
    pub highest: Cursor,
    /// The highest accepted in an earlier tenure than that of `highest`.
    pub highest_before: Option<Cursor>,
}

/// Running totals of what was sent on one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outbound {
    pub data_packets: u64,
    pub data_bytes: u64,
    /// The last sequence number used under the present grant.
    pub last: Option<Cursor>,
    /// The last one used under the grant before.
    pub last_before: Option<Cursor>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The UDP payload of a handshake or control packet. Nothing about it has been verified.
    Message(Vec<u8>),
    /// A route update verified. It has been applied, unless its class had this index or a higher one, or a
    /// switch had no pad for it. Then it takes effect with the next `set_peer` that holds it.
    RouteUpdate { peer: PeerId, class: ClassId, assignment: Assignment },
}
