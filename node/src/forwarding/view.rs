//! A gateway's forwarding at one moment. Members pass it to each other as JSON.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tango_proto::admin as api;
use tango_wire::book::Slot;
use tango_wire::{ClassId, Cursor, PathId, Signing, Tenure};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct View {
    /// Whether this is the active's view. A standby's has the committed paths and no measurements.
    pub live: bool,
    pub peers: Vec<PeerView>,
    /// The share of the lease that is gone, from 0 to 1.
    pub lease_used: f64,
    /// The dataplane's counters and those of control messages.
    pub counters: BTreeMap<String, u64>,
    /// What is wrong, each with its remedy.
    pub alarms: Vec<String>,
    pub circuits: Vec<api::Circuit>,
    pub transit: Option<api::TransitStatus>,
    pub passive: crate::passive::Published,
    /// Only when it is asked for.
    pub atlas: Option<api::Atlas>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerView {
    pub name: String,
    /// The session in which this edge sends.
    pub session: Option<SessionView>,
    /// Whether the peer has been heard in the last seconds.
    pub reachable: bool,
    /// The highest tenure that the peer has stated.
    pub tenure: Tenure,
    pub outbound: Vec<OutboundView>,
    pub inbound: Vec<InboundView>,
    pub classes: Vec<ClassView>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionView {
    pub signing: Signing,
    #[serde(default)]
    pub book_slot: Slot,
    /// Grows with each rekey.
    pub generation: u64,
    pub age: Duration,
}

/// A path as its receiver measures it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub up: bool,
    pub held_down: bool,
    /// One way. `None` until the path has been heard.
    pub delay: Option<Duration>,
    pub jitter: Duration,
    /// From 0 to 1, over the last five seconds.
    pub loss: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutboundView {
    pub id: PathId,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub next_hop: Option<IpAddr>,
    /// Empty without BGP.
    pub as_path: Vec<u32>,
    /// The waypoints of a circuit.
    #[serde(default)]
    pub via: Vec<String>,
    /// `up` is false for a path that probes have not confirmed yet.
    pub measurement: Measurement,
    /// The largest outer packet, once it has been measured.
    pub mtu: Option<u16>,
    pub data_packets: u64,
    pub data_bytes: u64,
    pub last_sequence: Option<Cursor>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InboundView {
    pub id: PathId,
    pub measurement: Measurement,
    /// Data and probes received, and lost, since this gateway became active.
    pub packets: u64,
    pub lost: u64,
    pub late: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClassView {
    pub id: ClassId,
    pub name: String,
    /// The path that it rides. `None` when no path is up.
    pub path: Option<PathId>,
    /// The path that the peer chose, which differs while that one is down. `None` before any route update.
    pub assigned: Option<PathId>,
    #[serde(default)]
    pub barred: Vec<PathId>,
    /// The paths that it is spread over or duplicated on.
    #[serde(default)]
    pub fanout: Vec<PathId>,
}
