//! A pairing's sessions: which to send in, and when each may go.
//!
//! An edge sends in a new session only once the peer is ready for it and, if the peer can commit, has
//! committed it. An old session goes only once both edges have committed a newer one. So neither a rekey
//! nor a failover in the middle of one leaves an edge with packets that it can't verify.

use std::collections::BTreeMap;
use std::time::Duration;

use tango_consensus::ClusterKey;
use tango_consensus::state::{self, Anchor, PeerState};
use tango_dataplane::SessionSetup;
use tango_proto::peer::SessionState;
use tango_wire::{DirectionKeys, EdgeTime, PublicKey, Secret, SessionId, SessionKeys};
use zeroize::Zeroizing;

use super::handshakes::Agreed;
use super::{Context, Plan};

/// Longer than any packet that is still accepted can be on its way.
const STRAGGLERS: Duration = Duration::from_secs(2);
/// How long a new session has to be confirmed, and a revoked one to be replaced.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Session {
    pub stored: state::Session,
    pub keys: SessionKeys,
    /// The peer has answered a challenge in it, so the anchor on its clock applies.
    pub anchored: bool,
    /// What the peer last said of it.
    theirs: Option<SessionState>,
    /// Since when both edges have sent in it.
    shared_since: Option<EdgeTime>,
    /// When it was last anchored and under a key that the settings list.
    sound: EdgeTime,
}

impl Session {
    /// What it takes to send in it.
    pub(super) fn sender(&self) -> (&DirectionKeys, SessionId) {
        (&self.keys.send, self.stored.remote)
    }

    /// The same on both edges, also for handshakes that crossed.
    fn order(&self) -> (u64, PublicKey) {
        let state::Session { generation, initiated_here, our_key, their_key, .. } = self.stored;
        (generation, if initiated_here { our_key } else { their_key })
    }
}

#[derive(Debug, Default)]
pub(super) struct Sessions {
    held: BTreeMap<SessionId, Session>,
    peer_has_quorum: bool,
}

impl Sessions {
    pub(super) fn load(now: EdgeTime, committed: &PeerState, key: &ClusterKey) -> Self {
        let open = |(&id, stored): (&SessionId, &state::Session)| {
            let secrets = key.open(&stored.secrets).ok()?;
            let ([send, receive], []) = secrets.as_chunks() else { return None };
            let keys = SessionKeys::derive(Secret::new(*send), Secret::new(*receive));
            let stored = stored.clone();
            Some((id, Session { stored, keys, anchored: true, theirs: None, shared_since: None, sound: now }))
        };
        Self { held: committed.sessions.iter().filter_map(open).collect(), peer_has_quorum: true }
    }

    pub(super) fn add(&mut self, context: &Context<'_>, agreed: Agreed) {
        if self.held.len() >= SessionSetup::MOST {
            let fallback = self.fallback(context.committed);
            let spare = self.held.iter().filter(|&(&id, held)| !held.stored.sending && Some(id) != fallback);
            let oldest = spare.min_by_key(|(_, held)| held.order()).map(|(&id, _)| id);
            self.held.retain(|&id, _| Some(id) != oldest);
        }
        let Agreed {
            id, remote, keys, generation, initiated_here, our_key, their_key, signing, slot, ..
        } = agreed;
        let secrets = Zeroizing::new([*keys.send.root().expose(), *keys.receive.root().expose()]);
        let now = context.now;
        let stored = state::Session {
            remote,
            generation,
            initiated_here,
            our_key,
            their_key,
            signing,
            slot,
            secrets: context.key.seal(secrets.as_flattened()),
            created: now,
            anchor: Anchor { lead: 0, confirmed: EdgeTime::default() },
            sending: false,
            terms: agreed.terms,
        };
        self.held.insert(
            id,
            Session { stored, keys, anchored: false, theirs: None, shared_since: None, sound: now },
        );
    }

    pub(super) fn get(&self, id: SessionId) -> Option<&Session> {
        self.held.get(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        self.held.iter().map(|(&id, session)| (id, session))
    }

    pub(super) fn newest(&self) -> Option<&Session> {
        self.held.values().max_by_key(|session| session.order())
    }

    pub(super) fn sending(&self) -> Option<(SessionId, &Session)> {
        self.iter().find(|(_, session)| session.stored.sending)
    }

    /// Notes an answered challenge in one session. If the peer's clock jumped, it vouches for no other.
    pub(super) fn anchor(&mut self, id: SessionId, jumped: bool) {
        for (&held, session) in &mut self.held {
            session.anchored = held == id || (session.anchored && !jumped);
        }
    }

    /// Takes the peer's list of sessions, and drops those that it no longer holds.
    pub(super) fn hear(&mut self, listed: &[SessionState], quorum: bool) {
        self.peer_has_quorum = quorum;
        self.held.retain(|id, session| {
            let was_known = session.anchored || session.theirs.is_some();
            session.theirs = listed.iter().find(|theirs| theirs.id == id.get()).copied();
            session.theirs.is_some() || !was_known
        });
    }

    /// Switches to the best session and retires those that have served. A first session also waits until the
    /// peer has `recorded` this edge's tenure, or a second restore could land on the same one.
    pub(super) fn settle(&mut self, context: &mut Context<'_>, plan: &Plan, recorded: bool) {
        let now = context.now;
        self.held.retain(|_, session| {
            if session.anchored && plan.peer.public_keys().any(|key| key == session.stored.their_key) {
                session.sound = now;
            }
            now - session.sound < PATIENCE
        });
        if recorded || !self.peer_has_quorum || self.sending().is_some() {
            self.switch(context);
        }
        for session in self.held.values_mut() {
            let shared = session.stored.sending && session.theirs.is_some_and(|theirs| theirs.sending);
            session.shared_since = shared.then(|| session.shared_since.unwrap_or(now));
        }
        let settled =
            self.held.values().find(|held| held.shared_since.is_some_and(|since| now - since > STRAGGLERS));
        if let Some(order) = settled.map(Session::order) {
            let fallback = self.fallback(context.committed);
            self.held.retain(|&id, session| session.order() >= order || Some(id) == fallback);
        }
    }

    fn switch(&mut self, context: &mut Context<'_>) {
        let present = self.sending().map(|(_, session)| session.order());
        let safe = |theirs: SessionState| theirs.committed || !self.peer_has_quorum || present.is_none();
        let usable =
            |session: &Session| session.anchored && session.theirs.is_some_and(|t| t.ready && safe(t));
        let best =
            self.iter().filter(|(_, session)| usable(session)).max_by_key(|(_, session)| session.order());
        let Some((best, session)) = best.filter(|(_, session)| Some(session.order()) > present) else {
            return;
        };
        let state::Session { generation, signing, slot, .. } = session.stored;
        let slots = if slot.is_default() { String::new() } else { format!(" and slots of {slot}") };
        context.emit("session", format!("sending in session {generation}, with {signing} signing{slots}"));
        for (&id, session) in &mut self.held {
            session.stored.sending = id == best;
        }
    }

    /// The newest session that would survive a failover on either edge.
    fn fallback(&self, committed: &PeerState) -> Option<SessionId> {
        let durable = |&(id, session): &(SessionId, &Session)| {
            committed.sessions.contains_key(&id) && session.theirs.is_some_and(|theirs| theirs.committed)
        };
        self.iter().filter(durable).max_by_key(|(_, session)| session.order()).map(|(id, _)| id)
    }

    /// This edge's list, for its heartbeat.
    pub(super) fn listing(&self, committed: &PeerState, anchor_is_fresh: bool) -> Vec<SessionState> {
        let state = |(id, session): (SessionId, &Session)| SessionState {
            id: session.stored.remote.get(),
            ready: session.anchored && anchor_is_fresh,
            committed: committed.sessions.contains_key(&id),
            sending: session.stored.sending,
        };
        self.iter().map(state).collect()
    }

    pub(super) fn stored(&self, anchor: Option<Anchor>) -> BTreeMap<SessionId, state::Session> {
        let anchored = self.iter().filter(|(_, session)| session.anchored);
        anchored
            .filter_map(|(id, held)| Some((id, state::Session { anchor: anchor?, ..held.stored.clone() })))
            .collect()
    }

    pub(super) fn setups(&self, lead: Option<i64>) -> BTreeMap<SessionId, SessionSetup> {
        let setup = |session: &Session| SessionSetup {
            remote: session.stored.remote,
            signing: session.stored.signing,
            slot: session.stored.slot,
            keys: session.keys.clone(),
            anchor: lead.filter(|_| session.anchored),
        };
        self.iter().map(|(id, session)| (id, setup(session))).collect()
    }
}
