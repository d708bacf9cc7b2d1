//! One pairing with another edge: its sessions, its paths in both directions and the messages about them.
//!
//! Nothing here touches a socket, a clock or the cluster. A [`Peer`] takes packets, readings and the time,
//! and says what to send, what the dataplane should hold and what should be committed. The two edges
//! exchange their whole standing, again and again, so a lost message or a failover needs no special care.

mod channel;
mod clock;
mod detours;
mod handshakes;
mod inbound;
mod messages;
mod mtu;
mod outbound;
mod peer;
mod plan;
mod ports;
mod profile;
mod repeater;
mod sessions;
#[cfg(test)]
mod tests;
mod updates;

use std::collections::BTreeMap;

pub(crate) use detours::{Circuit, Link, Service, Survey};
pub(crate) use messages::{from_ppm, read_address, to_micros, to_ppm, write_address};
pub(crate) use peer::{Peer, fuzzing};
pub(crate) use plan::Plan;
pub(crate) use repeater::Repeater;
use tango_consensus::ClusterKey;
use tango_consensus::lease::Lease;
use tango_consensus::state::PeerState;
use tango_proto::peer::{Discovery, transit};
use tango_wire::{Cursor, EdgeTime, PathId, PeerId, SessionId, Tenure};

/// What the active lends a peer for one call.
pub(crate) struct Context<'a> {
    pub now: EdgeTime,
    pub lease: &'a Lease,
    /// The tenure with which this gateway became active.
    pub since: Tenure,
    pub quorum: bool,
    pub committed: &'a PeerState,
    pub key: &'a ClusterKey,
    pub session_ids: &'a mut SessionIds,
    pub outputs: &'a mut Vec<Output>,
}

impl Context<'_> {
    fn emit(&mut self, kind: &'static str, message: String) {
        self.outputs.push(Output::Event { kind, message });
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Output {
    OnAllPaths(Vec<u8>),
    OnPath(PathId, Vec<u8>),
    Discovery(Discovery),
    /// A message about waypoints, with its nonce.
    Transit(Cursor, transit::Body),
    Event {
        kind: &'static str,
        message: String,
    },
}

/// Why a handshake or control packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Malformed,
    UnknownSession,
    Forged,
    /// Usual: each message is sent on every path.
    Duplicate,
    Late,
    HandshakeJunk,
    HandshakeRefused,
    HandshakeLimited,
}

impl Refusal {
    pub(crate) const ALL: [Self; 8] = [
        Self::Malformed,
        Self::UnknownSession,
        Self::Forged,
        Self::Duplicate,
        Self::Late,
        Self::HandshakeJunk,
        Self::HandshakeRefused,
        Self::HandshakeLimited,
    ];

    pub(crate) fn counter(self) -> &'static str {
        match self {
            Self::Malformed => "control_malformed",
            Self::UnknownSession => "control_unknown_session",
            Self::Forged => "control_forged",
            Self::Duplicate => "control_duplicate",
            Self::Late => "control_late",
            Self::HandshakeJunk => "handshake_junk",
            Self::HandshakeRefused => "handshake_refused",
            Self::HandshakeLimited => "handshake_limited",
        }
    }
}

/// Which peer each of this edge's session ids belongs to.
#[derive(Debug, Default)]
pub(crate) struct SessionIds(pub BTreeMap<SessionId, PeerId>);

impl SessionIds {
    fn allocate(&mut self, peer: PeerId) -> SessionId {
        loop {
            let id = SessionId::from(rand::random::<u32>());
            if id != SessionId::default() && !self.0.contains_key(&id) {
                self.0.insert(id, peer);
                return id;
            }
        }
    }
}
