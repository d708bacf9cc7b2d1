//! A new pairing that takes whatever its peer might send.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use prost::Message;
use tango_consensus::ClusterKey;
use tango_consensus::lease::Lease;
use tango_consensus::state::{Cause, Command, Holder, State};
use tango_proto::peer::Control;
use tango_wire::handshake::Pairing;
use tango_wire::{Cursor, EdgeTime, Header, Identity, Kind, Secret};

use super::Peer;
use crate::config::Settings;
use crate::daemon::Routing;
use crate::peering::{Context, Output, Plan, SessionIds};

const BETWEEN_MESSAGES: Duration = Duration::from_millis(200);

struct Fixture {
    plan: Arc<Plan>,
    /// The peer's side.
    theirs: Pairing,
    state: State,
    lease: Lease,
    key: ClusterKey,
}

static FIXTURE: LazyLock<Fixture> = LazyLock::new(|| Fixture::new().expect("the fixture is valid"));

impl Fixture {
    fn new() -> Option<Self> {
        let [ours, theirs] = [1, 2].map(|seed| Identity::new(Secret::new([seed; 32])));
        let settings = serde_json::json!({
            "edge": { "name": "x", "prefixes": ["198.18.1.0/24"], "endpoints": ["192.0.2.1"] },
            "peer": [{
                "name": "y",
                "public_key": theirs.public(),
                "prefixes": ["198.18.2.0/24"],
                "endpoints": ["192.0.2.2"],
                "path": [{ "local": "192.0.2.1", "remote": "203.0.113.2" }],
            }],
        });
        let settings: Arc<Settings> = Arc::new(serde_json::from_value(settings).ok()?);
        let (mut state, holder) = (State::default(), Holder { gateway: "x1".into(), incarnation: 1 });
        let after = state.tenure();
        state
            .apply(Command::Appoint { after, holder: holder.clone(), cold: true, cause: Cause::Silence })
            .ok()?;
        state.apply(Command::AddPeer { name: "y".into() }).ok()?;
        let peer = settings.peers.first()?.clone();
        Some(Self {
            lease: Lease::granted(&state, &holder, settings.failover.terms(), EdgeTime::COLD_START)?,
            theirs: Pairing::new(theirs, ours.public(), None),
            plan: Arc::new(Plan::new(settings, peer, &[ours], Ok(None))),
            key: ClusterKey::new(Secret::new([3; 32])),
            state,
        })
    }
}

pub(crate) struct Rig {
    peer: Peer,
    now: EdgeTime,
    session_ids: SessionIds,
    outputs: Vec<Output>,
}

impl Rig {
    pub(crate) fn new() -> Self {
        let now = EdgeTime::COLD_START;
        let mut peer = Peer::new(now, FIXTURE.plan.clone(), &FIXTURE.state.peers["y"], &FIXTURE.key);
        peer.outbound.replan(now, &FIXTURE.plan, &[]);
        Self { peer, now, session_ids: SessionIds::default(), outputs: Vec::new() }
    }

    fn call<T>(&mut self, act: impl FnOnce(&mut Peer, &mut Context<'_>) -> T) -> T {
        self.now = self.now + BETWEEN_MESSAGES;
        let mut context = Context {
            now: self.now,
            lease: &FIXTURE.lease,
            since: FIXTURE.lease.tenure(),
            quorum: true,
            committed: &FIXTURE.state.peers["y"],
            key: &FIXTURE.key,
            session_ids: &mut self.session_ids,
            outputs: &mut self.outputs,
        };
        act(&mut self.peer, &mut context)
    }

    pub(crate) fn packet(mut self, bytes: &[u8]) {
        let Some((header, body)) = self.receive(bytes) else { return };
        if header.kind == Kind::HandshakeInit
            && let Ok((_, genuine)) = FIXTURE.theirs.initiate(Secret::new([4; 32]), body)
        {
            self.receive(&genuine);
        }
    }

    fn receive<'a>(&mut self, bytes: &'a [u8]) -> Option<(Header, &'a [u8])> {
        let (header, body) = Header::parse(bytes).ok()?;
        let _ = self.call(|peer, context| peer.receive(context, &header, body));
        Some((header, body))
    }

    /// Skips the cipher and the handshake, and runs what would act on each message.
    pub(crate) fn controls(mut self, mut bytes: &[u8]) -> Vec<Output> {
        let mut nonce = FIXTURE.lease.tenure().start();
        while let Ok(Control { body: Some(body), .. }) = Control::decode_length_delimited(&mut bytes) {
            nonce = Cursor(nonce.0 + 1);
            self.call(|peer, context| {
                peer.take(context, peer.plan.peer.public_key, nonce, body);
                peer.outbound.replan(context.now, &peer.plan, &peer.profile.addresses);
                peer.measure(context, &BTreeMap::new(), &BTreeMap::new());
                peer.changes(context.committed);
                peer.setup(Some(context.now), &Routing::default());
                peer.view(context.now, &Routing::default());
            });
        }
        self.outputs
    }
}
