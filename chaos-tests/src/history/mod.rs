//! What happened in one run of two edges, as a directory.
//!
//! `EDGE.pcap` holds the frames that entered that edge's switch: from its gateways, from its providers and
//! from its host. `journal.jsonl` holds what the run did, and what it read from hosts and routers.

mod frame;
mod journal;
mod read;
mod tap;

use std::net::IpAddr;
use std::time::Duration;

pub use frame::tunnelled;
use ipnet::IpNet;
pub use journal::Journal;
pub use read::{Frames, History};
use serde::{Deserialize, Serialize};
use tango_wire::Header;
pub use tap::Tap;

/// An index into the history's two [`Site`]s.
pub type EdgeId = usize;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    pub prefixes: Vec<IpNet>,
    /// The sources of its packets on the WAN.
    pub outer: Vec<IpNet>,
    /// The addresses of third sites. What it exchanges with them is not judged, unless they only relay it.
    #[serde(default)]
    pub bystanders: Vec<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Gateway {
    pub edge: EdgeId,
    /// As in its name: 2 for `x2`.
    pub number: u8,
}

#[derive(Clone, Debug)]
pub struct Event {
    /// By the recording machine's clock.
    pub at: Duration,
    pub what: What,
}

#[derive(Clone, Debug)]
pub enum What {
    /// A gateway put this on its WAN.
    Sent(Gateway, Packet),
    /// A provider handed this to an edge. Anyone may have made it.
    Arrived(EdgeId, Packet),
    /// A gateway put this on its LAN, from a source elsewhere.
    Delivered(Gateway, Inner),
    Noted(Note),
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub header: Header,
    /// Of the header and the payload.
    pub digest: u64,
    pub inner: Option<Inner>,
}

/// A user's packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inner {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Of the parts that no router changes.
    pub digest: u64,
    /// It may reach the LAN as the tail of the packet before it.
    pub mergeable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    /// A part of the scenario begins.
    Step(String),
    /// A fault or repair, for whoever reads the history.
    Did(String),
    /// A daemon is about to start. It knows only what is on its disk.
    Started(Gateway),
    /// The limits on an edge's tenures from this one on.
    Lease { edge: EdgeId, from: u32, numbers: u64, duration: Duration },
    /// The edge's state was wiped, or replaced by a backup.
    Forgot(EdgeId),
    /// The edge has committed this path for its default class, or is about to, and then fails over.
    HeirRides { edge: EdgeId, path: u8 },
    /// A time of day was changed, and nothing else is done for the rest of the step.
    ClockChanged,
    /// Every gateway of an edge is down or a standby with no quorum, so BGP is right to withdraw its routes during this step.
    Dark,
    /// How many announcements and withdrawals a router beyond the first providers has received so far.
    Routes { router: String, changes: u64 },
    /// What an edge's daemon counted as lost during a takeover by its peer.
    CountedLoss { edge: EdgeId, packets: u64 },
    /// What the receiving host made of a stream.
    Stream { name: String, sent: usize, received: usize, duplicates: usize, corrupt: usize },
    /// The captures stop soon after this, and not at the same moment, so their later frames are not judged.
    End,
    /// The recorder fell behind, so the capture has holes.
    Missed(u32),
}
