//! What the daemon wants of a dataplane.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use tango_wire::book::Slot;
use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, EdgeTime, PathId, SessionId, SessionKeys, Signing, Tenure};

use crate::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EdgeSetup {
    /// The inner addresses behind this edge.
    pub prefixes: Vec<IpNet>,
    /// The outer addresses that peers send to. They need not be assigned to an interface.
    pub addresses: Vec<IpAddr>,
    pub port: u16,
    /// The addresses whose ARP and neighbour discovery the gate governs.
    pub floating: Vec<IpAddr>,
    /// The edge's committed tenure. A standby prepares to send under the next one.
    pub tenure: Tenure,
    /// An elective move waits until a flow has paused this long, unless `flowlet_limit` passes first.
    pub flowlet_gap: Duration,
    pub flowlet_limit: Duration,
}

/// A committed lease, as the packet path enforces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub tenure: Tenure,
    /// Each path may use the offsets below this.
    pub sequence_numbers: u64,
    /// No timestamp reaches this.
    pub until: EdgeTime,
}

impl Grant {
    /// False if it is the present one again, and an error if it would go back.
    pub(crate) fn replaces(self, present: Option<Self>) -> Result<bool, Error> {
        match present.map(|present| present.tenure) {
            Some(present) if self.tenure < present => {
                Err(Error(format!("tenure {} is below {present}, which is in use", self.tenure)))
            }
            _ if self.tenure == Tenure::NONE => Err(Error("tenure 0 can't be granted".into())),
            present => Ok(present != Some(self.tenure)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerSetup {
    /// The inner addresses behind the peer.
    pub prefixes: Vec<IpNet>,
    /// The first rule that matches gives the class; with none it is the default class.
    pub rules: Vec<Rule>,
    pub paths: BTreeMap<PathId, PathSetup>,
    /// Never replaces an assignment of a higher index that a route update has installed. A class with no
    /// assignment, or whose path is missing or not usable, rides the lowest usable path.
    pub assignments: BTreeMap<ClassId, Assignment>,
    /// What happens to traffic when no path is usable or there is no session to send in.
    pub no_path: NoPath,
    /// At most [`SessionSetup::MOST`], by the id that the peer's packets carry.
    pub sessions: BTreeMap<SessionId, SessionSetup>,
    /// The key of `sessions` to send in.
    pub sending: Option<SessionId>,
    /// The highest tenure that the peer is known to have reached.
    pub tenure: Tenure,
    /// The paths on which the peer sends, for which books are held ready. Others are loaded on first use.
    pub inbound_paths: BTreeSet<PathId>,
    /// For each inbound path, a number up to which another gateway has already received.
    pub received_elsewhere: BTreeMap<PathId, Cursor>,
    /// Route updates below this index are refused, and all of them while it is `None`.
    pub update_floor: Option<Cursor>,
    pub detours: crate::waypoint::Detours,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionSetup {
    /// The id that our packets carry.
    pub remote: SessionId,
    pub signing: Signing,
    /// How long a time signature lasts, in both directions. Only `book` signing has them.
    pub slot: Slot,
    pub keys: SessionKeys,
    /// The most nanoseconds by which the peer's clock can be ahead of ours. A packet's age is our clock plus
    /// this, less its timestamp. Data and probes are refused from an age of a second, and while this is `None`.
    pub anchor: Option<i64>,
}

impl SessionSetup {
    pub const MOST: usize = 4;
}

/// The outer headers of a packet. Both addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Route {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The neighbour to hand it to. With `None`, the host's routing rules and tables choose.
    pub next_hop: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathSetup {
    pub route: Route,
    /// The largest outer IP packet that gets through.
    pub mtu: u16,
    /// A path that is not usable carries only probes.
    pub usable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoPath {
    /// Answer with ICMP unreachable.
    Unreachable,
    /// Leave the packet to the host's ordinary routes, outside the tunnel.
    Plain,
}

/// Matches when every field that is set matches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub class: ClassId,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub protocol: Option<u8>,
    pub source_ports: Option<PortRange>,
    pub destination_ports: Option<PortRange>,
    pub dscp: Option<u8>,
}

pub type PortRange = std::ops::RangeInclusive<u16>;
