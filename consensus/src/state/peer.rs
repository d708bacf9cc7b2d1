//! What an edge's gateways must agree on about one peer.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use tango_wire::book::Slot;
use tango_wire::update::Assignment;
use tango_wire::{ClassId, Cursor, EdgeTime, PathId, PeerId, PublicKey, SessionId, Signing, Statement};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerState {
    pub id: PeerId,
    /// By the id that the peer's packets carry.
    pub sessions: BTreeMap<SessionId, Session>,
    /// The highest tenure that the peer has stated.
    pub record: Option<Record>,
    /// The paths on which this edge sends.
    pub paths: BTreeMap<PathId, Path>,
    /// The path on which this edge sends each class.
    pub assignments: BTreeMap<ClassId, Assignment>,
    /// The peer's latest profile (its classes' objectives and its tunnel addresses), encoded as it was sent.
    pub profile: Vec<u8>,
    pub checkpoint: Checkpoint,
}

/// Bytes encrypted under the cluster key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed(pub Vec<u8>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    /// The id that our packets carry.
    pub remote: SessionId,
    /// Both edges order sessions by this, then by the initiator's public key.
    pub generation: u64,
    pub initiated_here: bool,
    pub our_key: PublicKey,
    pub their_key: PublicKey,
    pub signing: Signing,
    #[serde(default, skip_serializing_if = "Slot::is_default")]
    pub slot: Slot,
    /// The root secrets for sending and for receiving.
    pub secrets: Sealed,
    pub created: EdgeTime,
    pub anchor: Anchor,
    /// Whether the active sends in this session.
    pub sending: bool,
    /// A digest of the settings under which it was made. When they change, so does the session.
    pub terms: u64,
}

/// A bound on the peer's clock, from an answered challenge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    /// The most nanoseconds by which the peer's clock can be ahead of ours.
    pub lead: i64,
    pub confirmed: EdgeTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub statement: Statement,
    /// The identity under which the peer made it.
    pub author: PublicKey,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// Set for a static path that names its uplink.
    pub via: Option<IpAddr>,
    /// The largest outer packet known to get through, once it has been measured.
    pub mtu: Option<u16>,
    /// Whether the peer has ever reported probes on it. Until then it carries no data.
    pub confirmed: bool,
    /// The name of the circuit that it is. Its destination is then the first waypoint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub circuit: Option<String>,
}

/// The positions last reported by the active. They narrow what a failover can hide; safety rests on leases.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub sent: BTreeMap<PathId, Cursor>,
    pub received: BTreeMap<PathId, Cursor>,
    /// The index of the last route update sent.
    pub update_index: Cursor,
    /// The nonce of the last control message sent.
    pub control_nonce: Cursor,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum PeerChange {
    Sessions(BTreeMap<SessionId, Session>),
    /// Ignored if it would lower the recorded tenure.
    Record(Record),
    Paths(BTreeMap<PathId, Path>),
    /// Ignored unless its index is higher than the class's.
    Assign(ClassId, Assignment),
    Profile(Vec<u8>),
    Checkpoint(Checkpoint),
}

impl PeerState {
    pub fn new(id: PeerId) -> Self {
        Self {
            id,
            sessions: BTreeMap::new(),
            record: None,
            paths: BTreeMap::new(),
            assignments: BTreeMap::new(),
            profile: Vec::new(),
            checkpoint: Checkpoint::default(),
        }
    }

    pub fn apply(&mut self, change: PeerChange) {
        match change {
            PeerChange::Sessions(sessions) => self.sessions = sessions,
            PeerChange::Record(record) => {
                if self.record.is_none_or(|held| held.statement.tenure <= record.statement.tenure) {
                    self.record = Some(record);
                }
            }
            PeerChange::Paths(paths) => self.paths = paths,
            PeerChange::Assign(class, assignment) => {
                if self.assignments.get(&class).is_none_or(|held| held.index < assignment.index) {
                    self.assignments.insert(class, assignment);
                }
            }
            PeerChange::Profile(profile) => self.profile = profile,
            PeerChange::Checkpoint(checkpoint) => self.checkpoint = checkpoint,
        }
    }
}
