//! The packet path: the [`Dataplane`] trait and its eBPF and Tofino implementations.
//!
//! The daemon describes what it wants ([`EdgeSetup`], [`PeerSetup`], a [`Grant`]) and reads back what
//! happened ([`Inbound`], [`Outbound`], [`Event`]). No user packet crosses this interface.

pub mod ebpf;
mod readings;
mod setup;
pub mod tofino;
pub mod waypoint;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use ebpf::kit;
pub use readings::{Event, Inbound, Outbound};
pub use setup::{EdgeSetup, Grant, NoPath, PathSetup, PeerSetup, PortRange, Route, Rule, SessionSetup};
use tango_wire::{PathId, PeerId};

/// What failed, on what, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

/// A packet path. Each `set_` call compares what is wanted with what is installed and applies the
/// difference, without disturbing traffic that the difference doesn't concern.
pub trait Dataplane: Send {
    fn set_edge(&mut self, edge: &EdgeSetup) -> Result<(), Error>;

    fn set_peer(&mut self, id: PeerId, peer: &PeerSetup) -> Result<(), Error>;

    fn remove_peer(&mut self, id: PeerId) -> Result<(), Error>;

    /// Sets the offset from `CLOCK_BOOTTIME` to the edge's clock. Until then nothing is sent or accepted.
    fn set_clock(&mut self, offset_nanos: i64) -> Result<(), Error>;

    /// Starts sending under a committed lease, at offset zero of every path and without losing a packet.
    /// The same tenure again changes nothing; a lower one is an error.
    fn set_grant(&mut self, grant: Grant) -> Result<(), Error>;

    /// Gives up a path's sequence numbers below `offset` in the present tenure. Only tests have a use for it.
    fn skip_numbers(&mut self, _id: PeerId, _path: PathId, _offset: u64) -> Result<(), Error> {
        Err(Error("this dataplane can't skip sequence numbers".into()))
    }

    /// The switch that lets this gateway act as the active. It starts shut.
    fn gate(&self) -> Arc<dyn Gate>;

    /// Sends one probe on each of the peer's paths, whether or not they carry data.
    fn probe(&mut self, id: PeerId) -> Result<(), Error>;

    /// Sends a handshake, control message or route update as one UDP payload that may not be fragmented.
    /// It needs no peer, grant or open gate, and never blocks.
    fn send(&mut self, route: &Route, message: &[u8]) -> Result<(), Error>;

    /// The totals of each path on which the peer has been heard.
    fn inbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Inbound>, Error>;

    /// The totals of each path to the peer.
    fn outbound(&mut self, id: PeerId) -> Result<BTreeMap<PathId, Outbound>, Error>;

    /// Every named counter, one for each reason to drop a packet among them.
    fn counters(&mut self) -> Result<BTreeMap<&'static str, u64>, Error>;

    /// Trouble that no call has returned, for as long as it lasts.
    fn fault(&self) -> Option<String> {
        None
    }

    /// `None` for a dataplane that can neither use waypoints nor be one.
    fn waypoint(&mut self) -> Option<&mut dyn waypoint::Waypoint> {
        None
    }
}

/// Deadlines that the packet path enforces by itself, so that a dead or frozen daemon falls silent.
pub trait Gate: Send + Sync {
    /// From now, answers ARP and neighbour solicitations for the floating addresses for `answer`, and
    /// forwards tunnel traffic for `forward`. Zero shuts either at once.
    fn open(&self, answer: Duration, forward: Duration) -> Result<(), Error>;

    /// Whether the switch that carries the packets is out of reach, so that opening would forward nothing.
    fn has_lost_switch(&self) -> bool {
        false
    }
}
