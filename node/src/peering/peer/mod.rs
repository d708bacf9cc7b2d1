//! The state of one pairing. `listen` changes it, `speak` tells the peer, and `describe` tells this edge.

mod describe;
mod detours;
pub(crate) mod fuzzing;
mod listen;
mod speak;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tango_consensus::ClusterKey;
use tango_consensus::state::{PeerState, Record};
use tango_proto::peer as pb;
use tango_wire::{Cursor, EdgeTime, PathId, SessionId, Tenure};

use super::Plan;
use super::channel::Channel;
use super::clock::PeerClock;
use super::handshakes::{Handshakes, Standing};
use super::inbound::Inbound;
use super::outbound::Outbound;
use super::profile::Profile;
use super::sessions::Sessions;
use super::updates::Updates;

/// With no word for this long, the peer is unreachable and every path to it is down.
const SILENCE: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(crate) struct Peer {
    plan: Arc<Plan>,
    handshakes: Handshakes,
    sessions: Sessions,
    channel: Channel,
    clock: PeerClock,
    outbound: Outbound,
    inbound: Inbound,
    updates: Updates,
    /// The peer's profile and its highest statement.
    profile: Profile,
    record: Option<Record>,
    heard: listen::Heard,
    said: speak::Said,
    received_elsewhere: BTreeMap<PathId, Cursor>,
    /// After a cold start, nothing is sent in a session until this edge's tenure is above this.
    tenure_floor: Tenure,
    /// The peer has a new identity and has started its tenures again.
    reborn: bool,
    /// When an operator last asked for a new session.
    rekey_asked: Option<EdgeTime>,
    last_traffic: EdgeTime,
    checkpointed: EdgeTime,
}

impl Peer {
    /// A pairing as it was committed. On a standby it is only described. An active must keep it for as long
    /// as its tenure lasts, since a second one would hand out the same nonces.
    pub(crate) fn new(now: EdgeTime, plan: Arc<Plan>, committed: &PeerState, key: &ClusterKey) -> Self {
        let anchors = committed.sessions.values().map(|session| session.anchor);
        let received = &committed.checkpoint.received;
        Self {
            handshakes: Handshakes::default(),
            sessions: Sessions::load(now, committed, key),
            channel: Channel::default(),
            clock: PeerClock::new(anchors.max_by_key(|anchor| anchor.confirmed)),
            outbound: Outbound::load(now, committed),
            inbound: Inbound::new(now, plan.tuning(), received.keys().copied()),
            updates: Updates::default(),
            profile: Profile::decode(committed.profile.clone()),
            record: committed.record,
            heard: listen::Heard::new(now),
            said: speak::Said::default(),
            received_elsewhere: received
                .iter()
                .filter(|(_, last)| last.0 > 0)
                .map(|(&k, &v)| (k, v))
                .collect(),
            tenure_floor: Tenure::NONE,
            reborn: false,
            rekey_asked: None,
            last_traffic: now,
            checkpointed: now,
            plan,
        }
    }

    /// Tells the peer, in the takeover notice, how far the last active got.
    pub(crate) fn inherit(&mut self, sent: BTreeMap<PathId, Cursor>) {
        self.outbound.inherited = sent;
    }

    pub(crate) fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    pub(crate) fn set_plan(&mut self, plan: Arc<Plan>) {
        self.inbound.scores.tune(plan.tuning());
        self.plan = plan;
        self.said.replanned = None;
    }

    pub(crate) fn rekey(&mut self, now: EdgeTime) {
        self.rekey_asked = Some(now);
    }

    /// The tenure that this edge must get above before it can talk to the peer.
    pub(crate) fn tenure_floor(&self) -> Tenure {
        self.tenure_floor
    }

    /// Whether everything known of the peer is void, so that it should be removed and added again.
    pub(crate) fn is_reborn(&self) -> bool {
        self.reborn
    }

    pub(crate) fn is_idle(&self, now: EdgeTime) -> bool {
        now - self.last_traffic > self.plan.settings.steering.idle_after
    }

    pub(crate) fn path_count(&self) -> usize {
        self.outbound.paths.len()
    }

    pub(crate) fn can_send(&self) -> bool {
        self.sessions.sending().is_some()
    }

    pub(crate) fn session_ids(&self) -> impl Iterator<Item = SessionId> {
        self.sessions.iter().map(|(id, _)| id).chain(self.handshakes.ids())
    }

    /// Whether a first handshake message names this pairing.
    pub(crate) fn is_hinted(&self, hint: Cursor) -> bool {
        self.plan.pairings.iter().any(|pairing| pairing.hint() == hint)
    }

    /// The furthest position of each of this edge's cursors.
    pub(crate) fn cursors(&self) -> impl Iterator<Item = Cursor> {
        let sent = self.outbound.paths.values().filter_map(|path| path.totals.last);
        sent.chain(self.channel.last_nonce()).chain(self.updates.last_index())
    }

    fn standing(&self) -> Standing {
        let newest = self.sessions.newest().map_or(0, |session| session.stored.generation);
        Standing {
            next_generation: newest.saturating_add(1),
            record: self.record.map(|record| record.statement),
        }
    }

    fn their_tenure(&self) -> Tenure {
        self.record.map_or(Tenure::NONE, |record| record.statement.tenure)
    }
}

type Body = pb::control::Body;
