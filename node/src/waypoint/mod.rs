//! Circuits through other edges, and transit for theirs. `docs/waypoints.md` gives the design.
//!
//! Each leg of a circuit is a path that two peers already probe. A waypoint tells its customers of its paths
//! (the `atlas`), the `holder` of a circuit chooses and orders each leg, and the waypoint's `carrier` grants
//! it. The pairing with the destination then has one more path. Nothing here touches a socket or a clock.

mod atlas;
mod carrier;
mod describe;
pub(crate) mod fuzzing;
mod holder;
mod provision;
mod stored;
mod terms;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tango_consensus::ClusterKey;
use tango_consensus::state::{State, Write};
use tango_dataplane::waypoint::{Meter, Segment};
use tango_proto::peer::transit::Body;
use tango_wire::circuit::Label;
use tango_wire::{Cursor, EdgeTime, PeerId};

use self::atlas::Atlas;
use self::carrier::Carrier;
use self::holder::Holder;
use crate::config::Settings;
use crate::peering::{Circuit, Plan, Survey};

/// Every message is sent when it changes, and then this often.
const REPEAT: Duration = Duration::from_millis(500);
/// What a waypoint said this long ago no longer counts.
const STALE: Duration = Duration::from_secs(3);

/// The edge at one moment, and what should be done about it.
pub(crate) struct Scene {
    pub now: EdgeTime,
    pub settings: Arc<Settings>,
    pub key: ClusterKey,
    /// By name.
    pub peers: BTreeMap<String, Neighbour>,
}

pub(crate) struct Neighbour {
    pub id: PeerId,
    pub plan: Arc<Plan>,
    pub survey: Survey,
}

/// Each with the peer that it concerns.
#[derive(Debug, PartialEq)]
pub(crate) enum Output {
    Send(String, Body),
    Event(String, &'static str, String),
    /// Its paths carry a circuit's traffic.
    Wake(String),
}

impl Scene {
    fn peer_with(&self, key: &[u8]) -> Option<&String> {
        let has_key = |peer: &Neighbour| peer.plan.peer.public_keys().any(|theirs| theirs.0 == key);
        self.peers.iter().find(|(_, peer)| has_key(peer)).map(|(name, _)| name)
    }
}

#[derive(Default)]
pub(crate) struct Waypoints {
    atlas: Atlas,
    holder: Holder,
    carrier: Carrier,
    inbox: Vec<(String, Cursor, Body)>,
}

impl Waypoints {
    /// Takes the committed state. An active is `ahead` of it; any other gateway knows nothing else.
    pub(crate) fn follow(&mut self, now: EdgeTime, state: &State, ahead: bool) {
        self.holder.circuits.follow(state);
        self.carrier.ledger.follow(state);
        if !ahead {
            (self.atlas, self.inbox) = (Atlas::new(now), Vec::new());
            self.holder.start_over(now);
            self.carrier.start_over(now);
        }
    }

    /// Whether there is anything to do, even with no settings for waypoints.
    pub(crate) fn has_work(&self) -> bool {
        !self.inbox.is_empty() || !self.holder.circuits.live.is_empty() || self.carrier.has_reservations()
    }

    pub(crate) fn has_usage(&self) -> bool {
        !self.carrier.ledger.live.usage.is_empty()
    }

    pub(crate) fn hear(&mut self, peer: String, nonce: Cursor, message: Body) {
        self.inbox.push((peer, nonce, message));
    }

    /// `meters` has what each segment has carried since the last call.
    pub(crate) fn poll(&mut self, scene: &Scene, meters: &BTreeMap<Label, Meter>) -> Vec<Output> {
        let mut outputs = Vec::new();
        self.carrier.meter(scene.now, meters, &mut outputs);
        for (peer, nonce, message) in std::mem::take(&mut self.inbox) {
            match message {
                Body::Links(links) => self.atlas.hear(scene, peer, nonce, links),
                Body::Order(order) => self.carrier.take_order(scene, peer, nonce, &order, &mut outputs),
                Body::Release(id) => self.carrier.release(&peer, id, &mut outputs),
                Body::Grant(grant) => self.holder.take_grant(scene.now, peer, nonce, grant, &mut outputs),
            }
        }
        self.atlas.poll(scene, &mut outputs);
        self.carrier.poll(scene, &mut outputs);
        self.holder.poll(scene, &self.atlas, &mut outputs);
        outputs
    }

    /// What it takes to bring the committed state up to date.
    pub(crate) fn writes(&self) -> Vec<Write> {
        self.holder.circuits.write().into_iter().chain(self.carrier.ledger.write()).collect()
    }

    pub(crate) fn circuits_to(&self, scene: &Scene, peer: &str) -> BTreeMap<String, Circuit> {
        self.holder.granted(scene, peer)
    }

    pub(crate) fn segments(&self, scene: &Scene) -> BTreeMap<Label, Segment> {
        self.carrier.segments(scene)
    }
}
